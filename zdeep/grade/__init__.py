"""How wrong a network is. Nothing here may reach training."""
