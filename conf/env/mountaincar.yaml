# @package _global_
defaults:
  - gym
  - /tuned_gym@_global_
  - _self_
  - override /net: tiny
env:
  id: MountainCar-v0
steps: 5616  # 120k environment steps
explore:
  epsilon: 0.5
  hold: 100
