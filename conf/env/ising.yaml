# @package _global_
defaults:
  - override /net: medium
env:
  name: ising
  size: null  # 16, or what the file holds
  file: null
beta: 0.4407
steps: 10000
recipe: standard
learn:
  envs: 512
  unroll: 16
  replay: 0
  updates: 16
  batch: 512
  trace: 0.95
  sweeps: 0
explore:
  epsilon: 0.003  # a held action lays down a domain wall, which the policy alone rarely does in the cold
  final_epsilon: 0.003
  hold: 64
  scouts: 0.0
optim:
  lr: 0.005
