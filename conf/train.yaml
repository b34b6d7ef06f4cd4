# docs/configuration.md explains every key. recipes.yaml has what "auto" stands for.
defaults:
  - problem
  - quiet_hydra
  - _self_
  - net: auto
  - optim: soap
  - env: maze
  - experiment: null
  - cluster: null

algorithm: zdeep
head: state_action
beta_range: null
recipe: auto
steps: auto
early_stop: auto
minutes: null
env_steps: null
device: auto
threads: auto
resume: null
trust: false
checkpoint_every: 2000

net:
  encoder: null

learn:
  envs: auto
  unroll: auto
  replay: 40000
  replayed: 30000
  updates: auto
  batch: auto
  trace: auto
  sweeps: auto
  final_alpha: 0.2
  power: auto
  loss: log

explore:
  rule: proportional
  epsilon: auto
  final_epsilon: auto
  hold: 1
  scouts: 0.25
  restart: 12

belief:
  family: product
  components: auto
  support: 16

grade:
  max_states: 1000000
  samples: 2048
  episodes: 100
  tolerance: 0.5
