"""Feasibility, the upper bound, and what makes a raw answer meet both. Internal."""
