width: 256
depth: 5
residual: true
precision: auto
