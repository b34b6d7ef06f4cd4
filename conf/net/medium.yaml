width: 128
depth: 3
residual: true
precision: float32
