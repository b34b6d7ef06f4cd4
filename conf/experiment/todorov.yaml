# @package _global_
# Z-learning against Q-learning, each with random and with nearly greedy actions (Todorov, 2009, Fig. 4).
# Report with x=env_steps y=oracle.rmse.
defaults:
  - override /env: maze
env:
  size: 11
beta: 5.0  # so cold, and with no mu, that log Z is nearly beta times the best return, which DQN learns
mu: 0.0
env_steps: 50000
optim:  # as the Q-learners have it. With more momentum, values swing when a round has so few updates
  lr: 0.005
  betas: [0.75, 0.99]
learn:
  envs: 32
  unroll: 12
  updates: 8
  replayed: 2048
  sweeps: 0
explore:
  final_epsilon: ${explore.epsilon}
  scouts: 0.0
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      algorithm: zdeep,tabular_z,soft_q,dqn
      explore.epsilon: 1.0,0.1
      seed: 0,1,2
