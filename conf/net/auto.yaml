width: auto
depth: auto
residual: auto
precision: float32
