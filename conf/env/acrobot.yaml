# @package _global_
defaults:
  - gym
  - /tuned_gym@_global_
  - _self_
  - override /net: tiny
env:
  id: Acrobot-v1
beta: 2.0
gamma: 0.997
steps: 6240  # 100k environment steps
net:
  depth: 3
  residual: true
optim:
  lr: 0.012
learn:
  unroll: 16
  replay: 40000
  updates: 16
  trace: 0.6
explore:
  epsilon: 0.05
  final_epsilon: 0.01
