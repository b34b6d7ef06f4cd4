lr: 0.003
betas: [0.9, 0.99]
precondition_every: 0
