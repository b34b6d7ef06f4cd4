# docs/rewards.md explains these keys.
defaults:
  - quiet_hydra
  - _self_
  - net: small  # unused here, but environments' files choose among these groups
  - optim: soap
  - env: graph

paths: null
features: null
turns: null
fixed: null
gamma: 1.0
horizon: null
errors: robust
