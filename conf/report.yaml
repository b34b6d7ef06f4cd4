defaults:
  - override hydra/job_logging: none
  - _self_

runs: null
out: null
x: states

hydra:
  output_subdir: null
  run:
    dir: .
