# What "auto" stands for under each recipe. zdeep/config/automatic.py adds the numbers that follow the problem's size.
standard: &standard
  belief.components: 32
  net.width: 128
  net.depth: 2
  net.residual: false
  optim.lr: 0.01
  optim.precondition_every: 40
  learn.unroll: 12
  learn.updates: 24
  learn.trace: 1.0
  learn.sweeps: 24
  explore.epsilon: 0.3
  explore.final_epsilon: 0.3

# Not a recipe: what the standard one changes for long episodes without loops or chance, under beta_range.
long_episodes:
  steps: 10000
  net.depth: 3
  net.residual: true
  optim.lr: 0.005
  learn.envs: 512
  learn.unroll: 16
  learn.updates: 16
  learn.batch: 512
  learn.trace: 0.95

control:
  <<: *standard
  learn.updates: 16
  learn.trace: 0.97
  explore.epsilon: 0.15
  explore.final_epsilon: 0.02

map:
  <<: *standard
  learn.updates: 400
  learn.sweeps: 300

general:
  belief.components: 32
  net.width: 64
  net.depth: 3
  net.residual: true
  optim.precondition_every: 20
  learn.sweeps: 10000

chance:
  belief.components: 32
  net.width: 64
  net.depth: 3
  net.residual: true
  optim.lr: 0.03
  optim.precondition_every: 40
  learn.batch: 256
  learn.trace: 0.7
  learn.sweeps: 0
  explore.epsilon: 0.1
  explore.final_epsilon: 0.1

walks:
  belief.components: 32
  net.depth: 4
  net.residual: true
  optim.lr: 0.004
  optim.precondition_every: 50
  learn.unroll: 8
  learn.updates: 16
  learn.trace: 0.0
  learn.sweeps: 0
  explore.epsilon: 0.02
  explore.final_epsilon: 0.02

vectors:
  <<: *standard
  learn.envs: 32
  learn.unroll: 32
  learn.updates: 32
  learn.batch: 32
  learn.sweeps: 0
  explore.epsilon: 0.3
  explore.final_epsilon: 0.05

delta:
  <<: *standard
  learn.sweeps: 0
