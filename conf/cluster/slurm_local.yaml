# @package _global_
# The Slurm launcher's own dry run: each job is a process on this machine.
defaults:
  - override /hydra/launcher: submitit_local
hydra:
  mode: MULTIRUN
