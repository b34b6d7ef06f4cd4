# @package _global_
env:
  name: tree
steps: 600
learn:
  envs: 32
  unroll: 4
