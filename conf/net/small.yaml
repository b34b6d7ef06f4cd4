width: 128
depth: 2
residual: false
precision: float32
