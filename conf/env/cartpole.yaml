# @package _global_
defaults:
  - gym
  - _self_
env:
  id: CartPole-v1
steps: 1552  # 50k environment steps
learn:
  updates: 16
