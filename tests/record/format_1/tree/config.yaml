env:
  name: tree
backup: variational
beta: 1.0
mu: 0.0
gamma: 1.0
horizon: null
prior: null
seed: 0
head: state_action
beta_range: null
steps: 48
minutes: null
device: auto
threads: 1
resume: null
trust: false
checkpoint_every: 2000
net:
  width: 4
  depth: 2
  residual: false
  precision: float32
optim:
  lr: 0.01
  betas:
  - 0.9
  - 0.99
  precondition_every: 40
learn:
  envs: 8
  unroll: 4
  replay: 100
  replayed: 50
  updates: 8
  batch: 256
  trace: 1.0
  sweeps: 24
  final_alpha: 0.2
  loss: log
explore:
  rule: proportional
  epsilon: 0.3
  final_epsilon: 0.3
  hold: 1
  scouts: 0.25
  restart: 12
belief:
  family: product
  components: 32
  support: 16
grade:
  max_states: 1000000
  samples: 16
  episodes: 2
