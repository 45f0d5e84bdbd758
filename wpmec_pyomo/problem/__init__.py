"""The optimisation problem, its answers and their proofs, in NumPy. Internal."""
