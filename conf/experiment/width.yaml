# @package _global_
# Report with x=net.width.
defaults:
  - override /env: lattice
steps: 2000
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      net.width: 16,32,64,128
      seed: 0,1,2
