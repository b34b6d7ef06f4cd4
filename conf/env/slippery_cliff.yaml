# @package _global_
defaults:
  - cliff
  - _self_
env:
  id: CliffWalkingSlippery-v1
steps: 4800
optim:
  lr: 0.003
learn:  # a fall costs 100 nats, so the means need many samples
  envs: 256
  replay: 400000
  replayed: 60000
  final_alpha: 0.3
