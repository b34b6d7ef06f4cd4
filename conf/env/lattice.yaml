# @package _global_
env:
  name: lattice
  dims: 4
  size: 15
