# zdeep writes the run folder itself, so that bad input leaves nothing behind.
defaults:
  - override /hydra/job_logging: none
  - _self_

hydra:
  output_subdir: null
  job:
    chdir: false
  run:
    dir: runs/${hydra.runtime.choices.env}-${zdeep_stamp:}
  sweep:
    dir: runs/sweep-${zdeep_stamp:}
    subdir: ${hydra.job.num}
