# @package _global_
defaults:
  - override /net: small
env:
  name: gym
  id: null
  kwargs: {}
  action_mask: true
  bins: 5
  wrappers: []
  processes: null
# With mu=auto this is KL control against a uniform policy, so an agent gains nothing by merely ending or surviving.
beta: 10.0
gamma: 0.99
steps: 6400  # about 200k environment steps
learn:
  unroll: 32
  replay: 100000
  replayed: 5000
  batch: 256
explore:
  hold: 100
