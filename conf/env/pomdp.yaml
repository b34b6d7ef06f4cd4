# @package _global_
env:
  name: pomdp
  file: null
head: auto
beta: auto
gamma: auto
belief:
  family: auto
