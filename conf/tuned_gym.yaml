# What the presets for single Gymnasium ids were tuned from.
learn:
  envs: 16
  replayed: 3584
  updates: 24
  trace: 0.8
explore:
  epsilon: 0.3
  final_epsilon: 0.005
  hold: 30
optim:
  lr: 0.005
