"""Monte-Carlo sweeps: their work, their folders and their tables. Internal."""
