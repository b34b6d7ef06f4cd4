# @package _global_
env:
  name: lattice
  dims: 4
  size: 15
steps: 10000
learn:
  envs: 256
  unroll: 16
  replay: 0
  updates: 16
  batch: 256
  sweeps: 0
explore:
  epsilon: 0.1
  final_epsilon: 0.1
  restart: 32
optim:
  lr: 0.005
