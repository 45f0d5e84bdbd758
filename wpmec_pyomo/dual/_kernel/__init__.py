"""The core of the fast dual method, in scalar Python that Numba can compile."""
