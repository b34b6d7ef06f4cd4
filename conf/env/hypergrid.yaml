# @package _global_
defaults:
  - override /net: medium
env:
  name: hypergrid
  dims: 2
  size: 16
  r0: 0.1
head: state  # stopping then has its known reward as its log Z
recipe: standard
learn:
  envs: 256
  unroll: 16
  replay: 0
  updates: 16
  batch: 256
  sweeps: 0
explore:
  epsilon: 0.05  # a uniform action may be the stop, so more would keep episodes from the far corners
  final_epsilon: 0.05
  scouts: 0.0
optim:
  lr: 0.005
