# @package _global_
env:
  name: hanoi
  discs: 4
