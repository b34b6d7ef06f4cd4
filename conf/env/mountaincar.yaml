# @package _global_
defaults:
  - gym
  - _self_
env:
  id: MountainCar-v0
steps: 5616  # 120k environment steps
explore:
  epsilon: 0.5
  hold: 100
