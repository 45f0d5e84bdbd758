"""Plots of solutions and of tables, and the files that hold them. Internal."""
