# @package _global_
# Geometric against arithmetic Z-learning, with either head. Report with x=learn.power.
defaults:
  - override /env: lattice
minutes: 0.25
learn:
  sweeps: 0  # no table answers for the network
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      head: state_action,state
      learn.power: 0,0.5,1
      seed: 0,1,2
