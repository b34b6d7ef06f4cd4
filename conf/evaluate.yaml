defaults:
  - override hydra/job_logging: none
  - _self_

run: null
out: null
trust: false
device: auto
beta: null
seed: 0
episodes: 100
samples: 4096
write_samples: 1000
starts: null
search:
  width: 1024
  plans: 1

hydra:
  output_subdir: null
  run:
    dir: .
