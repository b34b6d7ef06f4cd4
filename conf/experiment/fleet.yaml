# @package _global_
# Machines that break by chance, from 117 to 2 x 10^21 states, beside the baselines that allow chance.
defaults:
  - override /env: fleet
minutes: 0.25
learn:
  sweeps: 0  # no table answers for the network
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      env.machines: 2,4,8,16,32
      algorithm: zdeep,soft_q,dqn
      seed: 0,1,2
