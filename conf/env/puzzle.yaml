# @package _global_
env:
  name: puzzle
  size: 4
  scramble: 300
  seed: 0
  start: null
  manhattan: true
head: state
beta: 1.5
net:
  precision: auto
explore:
  restart: 8
