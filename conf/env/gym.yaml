# @package _global_
defaults:
  - override /net: tiny
env:
  name: gym
  id: null
  kwargs: {}
  action_mask: true
# With mu=auto this is KL control against a uniform policy, so an agent gains nothing by merely ending or surviving.
beta: 10.0
gamma: 0.99
steps: 4500
learn:
  envs: 16
  unroll: 32
  replay: 100000
  replayed: 3584
  updates: 24
  batch: 256
  trace: 0.8
explore:
  epsilon: 0.3
  final_epsilon: 0.005
  hold: 30
optim:
  lr: 0.005
