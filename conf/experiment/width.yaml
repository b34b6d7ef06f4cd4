# @package _global_
# Report with x=net.width.
defaults:
  - override /env: lattice
steps: 2000
learn:
  sweeps: 0  # no table answers for the network
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      net.width: 16,32,64,128
      seed: 0,1,2
