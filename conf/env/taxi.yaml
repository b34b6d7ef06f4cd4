# @package _global_
defaults:
  - gym
  - /tuned_gym@_global_
  - _self_
  - override /net: tiny
env:
  id: Taxi-v4
  action_mask: false  # Taxi's mask marks actions that change nothing; they are legal
beta: 1.0
gamma: 1.0
steps: 3000
learn:
  trace: 1.0
  replayed: 20000
explore:
  final_epsilon: 0.2
  hold: 1
