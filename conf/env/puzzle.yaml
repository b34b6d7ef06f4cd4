# @package _global_
defaults:
  - override /net: large
env:
  name: puzzle
  size: 4
  scramble: 200
  seed: 0
  start: null
head: state
beta: 1.5
steps: 10000
learn:
  envs: 2048
  unroll: 4
  replay: 0
  updates: 8
  batch: 1024
  sweeps: 0
explore:
  epsilon: 0.0
  final_epsilon: 0.0
  restart: 4
optim:
  lr: 0.003
  precondition_every: 100
