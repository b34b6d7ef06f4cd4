# @package _global_
env:
  name: custom
  id: null
  kwargs: {}
