"""Every method and solver on the same problems. Internal."""
