"""What the commands do, how Hydra starts them, and how errors become a line."""
