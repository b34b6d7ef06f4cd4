# @package _global_
# Report with x=steps.
defaults:
  - override /env: lattice
learn:
  sweeps: 0  # no table answers for the network
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      steps: 250,1000,4000
      seed: 0,1,2
