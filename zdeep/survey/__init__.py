"""Many runs side by side: tables, power laws, and the error that an amount of compute buys."""
