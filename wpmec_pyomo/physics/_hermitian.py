"""A Hermitian r × r matrix X + iY as r² real entries.

The upper triangle of X comes first, row by row, and then that of Y without its zero diagonal.
"""

import math

import numpy as np

from wpmec_pyomo.physics._allocation import psd_factor
from wpmec_pyomo.scenario._values import Array


def upper_triangle(order: int) -> Array:
    """The row numbers and the column numbers."""
    return np.array([(i, j) for i in range(order) for j in range(i, order)]).T


def received_weights(channels: Array) -> Array:
    """For each row g, the entries' weights in gᴴQg.

    gᴴQg = Σ_i |g_i|² X_ii + 2 Σ_{i<j} (Re(g_i* g_j) X_ij − Im(g_i* g_j) Y_ij)
    """
    i, j = upper_triangle(channels.shape[1])
    products = channels[:, i].conj() * channels[:, j] * np.where(i == j, 1, 2)
    return np.hstack([products.real, -products.imag[:, i < j]])


def factor_of_entries(entries: Array) -> Array:
    """A factor of the nearest positive semidefinite matrix."""
    order = math.isqrt(len(entries))
    i, j = upper_triangle(order)
    upper = np.zeros((order, order), complex)
    upper[i, j] = entries[: len(i)]
    upper[i[i < j], j[i < j]] += 1j * entries[len(i) :]
    return psd_factor(upper + np.triu(upper, 1).conj().T)
