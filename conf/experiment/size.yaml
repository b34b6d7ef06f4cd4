# @package _global_
# Lattices from 10^2 to 10^13 states, at one budget.
defaults:
  - override /env: lattice
steps: 3000
learn:
  sweeps: 0  # no table answers for the network
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      env.dims: 2,3,4,6,8,11
      seed: 0,1,2
