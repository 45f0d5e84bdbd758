"""The Pyomo formulations, their transformations, and the methods built on them. Internal."""
