# @package _global_
env:
  name: graph
  file: null
  goal: null
  start: null
  directed: null
  starts: anywhere
