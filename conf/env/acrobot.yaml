# @package _global_
defaults:
  - gym
  - _self_
env:
  id: Acrobot-v1
beta: 3.0
steps: 6240  # 100k environment steps
learn:
  updates: 32
explore:
  epsilon: 0.15
