width: 64
depth: 2
residual: false
precision: float32
