"""What a problem is: the `Env` that users write, and all that works on any such problem."""
