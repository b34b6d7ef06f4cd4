# @package _global_
# Add hydra.launcher.partition=NAME. Needs the slurm extra.
defaults:
  - override /hydra/launcher: submitit_slurm
hydra:
  mode: MULTIRUN
  launcher:
    timeout_min: 60
    cpus_per_task: 1
    mem_gb: 4
    signal_delay_s: 240  # time to save, or to finish a grade
    max_num_timeout: 24  # a job that runs out of time is requeued so often, and resumes
