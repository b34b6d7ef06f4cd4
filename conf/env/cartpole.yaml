# @package _global_
defaults:
  - gym
  - /tuned_gym@_global_
  - _self_
  - override /net: tiny
env:
  id: CartPole-v1
beta: 1.0
gamma: 0.995  # far enough ahead to see the cart drift off the track
steps: 1552  # 50k environment steps
learn:
  envs: 32
  unroll: 16
  updates: 16
  trace: 0.9
