# zdeep writes the run folder itself, so that bad input leaves nothing behind.
defaults:
  - override /hydra/job_logging: none
  - _self_

hydra:
  output_subdir: null
  job:
    chdir: false
  run:
    dir: runs/${hydra.runtime.choices.env}-${now:%Y%m%d-%H%M%S-%f}
  sweep:
    dir: runs/sweep-${now:%Y%m%d-%H%M%S-%f}
    subdir: ${hydra.job.num}
