# @package _global_
defaults:
  - override /net: large
env:
  name: puzzle
  size: 4
  scramble: 300
  seed: 0
  start: null
head: state
beta: 1.5
steps: 4000
learn:
  envs: 1024
  unroll: 8
  replay: 0
  updates: 8
  batch: 1024
  trace: 0.6
  sweeps: 0
explore:
  epsilon: 0.0
  final_epsilon: 0.0
  restart: 8
optim:
  lr: 0.007
  precondition_every: 100
