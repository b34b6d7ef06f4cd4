# @package _global_
# Joins the cluster that RAY_ADDRESS names, or starts one on this machine. Needs the ray extra.
defaults:
  - override /hydra/launcher: ray
hydra:
  mode: MULTIRUN
  sweep:
    dir: ${hydra.runtime.cwd}/runs/sweep-${now:%Y%m%d-%H%M%S-%f}  # a worker has a working folder of its own
  launcher:
    ray:
      init:
        include_dashboard: false
        object_store_memory: null  # else the launcher sets one, which Ray refuses when it joins a cluster
      remote:
        num_cpus: 1
