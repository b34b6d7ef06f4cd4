# docs/configuration.md explains every key.
defaults:
  - problem
  - quiet_hydra
  - _self_
  - net: small
  - optim: soap
  - env: maze
  - experiment: null
  - cluster: null

head: state_action
beta_range: null
steps: auto
minutes: null
device: auto
threads: auto
resume: null
trust: false
checkpoint_every: 2000

net:
  encoder: null

learn:
  envs: auto
  unroll: 12
  replay: 40000
  replayed: 30000
  updates: 24
  batch: auto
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
  samples: 2048
  episodes: 100
  tolerance: 0.5
