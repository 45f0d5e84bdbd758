"""Sweeps and comparisons, their tables and their plots. Internal."""
