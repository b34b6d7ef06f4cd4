# @package _global_
# The Ising model near its critical point, from 223 to 2 x 10^20 states, beside the baselines.
defaults:
  - override /env: ising
minutes: 0.25
learn:
  sweeps: 0  # no table answers for the network
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      env.size: 4,8,16,32,56
      algorithm: zdeep,soft_q,trajectory_balance,dqn
      seed: 0,1,2
