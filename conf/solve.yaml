# docs/solving.md explains these keys.
defaults:
  - problem
  - quiet_hydra
  - _self_
  - net: small  # unused here, but environments' files choose among these groups
  - optim: soap
  - env: maze
  - cluster: null

method: z
solver: auto
tol: 1.0e-9
betas: null
paths: 10
