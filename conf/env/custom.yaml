# @package _global_
env:
  name: custom
  id: null
  kwargs: {}
# These follow from whether the environment has observation_probs.
head: auto
beta: auto
belief:
  family: auto
