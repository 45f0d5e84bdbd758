"""Cone programs as matrices, and the solvers that take them. Internal, and free of Pyomo."""
