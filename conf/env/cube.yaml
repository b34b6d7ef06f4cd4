# @package _global_
env:
  name: cube
  size: 3
  seed: 0
  start: null
net:
  precision: auto
