width: 320
depth: 4
residual: true
precision: auto
