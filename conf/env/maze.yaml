# @package _global_
env:
  name: maze
  size: 21
  seed: 0
  loops: 0.1
  file: null
  moves: 4
  slip: 0.0
  start: null
  goal: null
  exits: null
  starts: anywhere
