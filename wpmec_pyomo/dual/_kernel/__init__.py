"""The compiled core of the fast dual method. Importing this package imports Numba."""
