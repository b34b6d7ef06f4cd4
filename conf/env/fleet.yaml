# @package _global_
env:
  name: fleet
  machines: 8
  jobs: 4
