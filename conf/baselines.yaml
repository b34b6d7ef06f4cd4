# What "auto" stands for under each baseline, where that is not as in recipes.yaml.
soft_q: &soft_q
  optim.lr: 0.005
  learn.envs: 128
  learn.unroll: 4
  learn.updates: 4  # the target network's period. A value travels one step of an episode in each
  explore.epsilon: 0.1
  explore.final_epsilon: 0.05

dqn:
  <<: *soft_q
  explore.epsilon: 1.0

trajectory_balance:
  optim.lr: 0.005
  learn.envs: 128
  learn.unroll: 8
  learn.updates: 8  # of 16 episodes each, as in the paper
  explore.epsilon: 0.02
  explore.final_epsilon: 0.0

tabular_z:
  learn.envs: 512
  learn.unroll: 8
  learn.updates: 8
  explore.epsilon: 0.3
  explore.final_epsilon: 0.3
