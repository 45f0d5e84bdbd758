"""Pyomo solver plugins for any model. Internal: use them through `SolverFactory`."""
