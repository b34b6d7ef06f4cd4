# @package _global_
# Joins the cluster that RAY_ADDRESS names, or starts one on this machine. Needs the ray extra.
defaults:
  - override /hydra/launcher: ray
hydra:
  mode: MULTIRUN
  launcher:
    ray:
      init:
        include_dashboard: false
      remote:
        num_cpus: 1
