# @package _global_
env:
  name: ising
  size: null  # 16, or what the file holds
  file: null
beta: 0.4407
steps: 10000
learn:
  envs: 128
  unroll: 32
  replay: 0
  updates: 8
  batch: 512
  sweeps: 0
explore:
  epsilon: 0.0
  final_epsilon: 0.0
  scouts: 0.0
optim:
  lr: 0.003
