"""What Python users call: `fit`, `load`, `compose` and the agent; and one run from beginning to end."""
