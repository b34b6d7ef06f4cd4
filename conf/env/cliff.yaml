# @package _global_
defaults:
  - gym
  - /tuned_gym@_global_
  - _self_
  - override /net: tiny
env:
  id: CliffWalking-v1
beta: 1.0
gamma: 1.0
steps: 2400
learn:
  trace: 1.0
  final_alpha: 0.1
explore:
  final_epsilon: 0.2
  hold: 1
