# @package _global_
# Lattice paths, from 256 to 3 x 10^20 states, beside the baselines.
defaults:
  - override /env: lattice
minutes: 0.25
learn:
  sweeps: 0  # no table answers for the network
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      env.dims: 2,4,7,11,17
      algorithm: zdeep,soft_q,trajectory_balance,dqn
      seed: 0,1,2
