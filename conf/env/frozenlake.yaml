# @package _global_
defaults:
  - gym
  - _self_
env:
  id: FrozenLake-v1
