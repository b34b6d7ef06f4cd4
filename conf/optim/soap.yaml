lr: 0.01
betas: [0.9, 0.99]
precondition_every: 40
