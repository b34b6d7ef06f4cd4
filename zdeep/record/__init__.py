"""What a run leaves behind: the folder, checkpoints, TensorBoard, figures and the lines on the terminal."""
