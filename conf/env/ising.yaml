# @package _global_
env:
  name: ising
  size: null  # 16, or what the file holds
  file: null
beta: 0.4407
# These matter only with beta_range, which learns from episodes.
learn:
  replay: 0
explore:
  hold: 64  # a held action lays down a domain wall, which the policy alone rarely does in the cold
  scouts: 0.0
