# @package _global_
env:
  name: permutation
  file: null
  seed: 0
  start: null
net:
  precision: auto
