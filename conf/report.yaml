defaults:
  - override hydra/job_logging: none
  - _self_

runs: null
out: null
x: auto
y: log_z_error
error: 0.5

hydra:
  output_subdir: null
  run:
    dir: .
