# What is summed over. Shared by zdeep.train and zdeep.solve; each environment's file may change it.
backup: variational
beta: 1.0
mu: auto
gamma: 1.0
horizon: null
prior: null
seed: 0
