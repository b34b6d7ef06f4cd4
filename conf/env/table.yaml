# @package _global_
env:
  name: table
  file: null
  start: null
  starts: anywhere
