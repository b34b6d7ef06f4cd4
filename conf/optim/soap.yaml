lr: auto
betas: [0.9, 0.99]
precondition_every: auto
