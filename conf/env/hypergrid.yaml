# @package _global_
env:
  name: hypergrid
  dims: 2
  size: 16
  r0: 0.1
head: state  # stopping then has its known reward as its log Z
