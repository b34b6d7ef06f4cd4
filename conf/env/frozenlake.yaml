# @package _global_
defaults:
  - gym
  - /tuned_gym@_global_
  - _self_
  - override /net: tiny
env:
  id: FrozenLake-v1
beta: 200.0  # the goal must outweigh the mu of a long, careful walk
gamma: 1.0
steps: 3000
learn:
  envs: 64
  replayed: 20000
  final_alpha: 0.1
explore:
  final_epsilon: 0.1
  hold: 1
