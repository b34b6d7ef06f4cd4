# @package _global_
env:
  name: lost_sales
  lead: 4
  demand: 5
  penalty: 4.0
beta: 10.0
gamma: 0.99
