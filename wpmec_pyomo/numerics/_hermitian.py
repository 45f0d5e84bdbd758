"""Hermitian matrices: their semidefinite factors, and their real entries.

An r × r matrix X + iY has r² real entries. The upper triangle of X comes first, row by row, and
then that of Y without its zero diagonal.
"""

import math

import numpy as np

from wpmec_pyomo.numerics._jit import Array


def squared_modulus(values: Array) -> Array:
    return values.real * values.real + values.imag * values.imag


def gram(factors: Array) -> Array:
    """V Vᴴ, along the last two axes."""
    return factors @ factors.conj().swapaxes(-1, -2)


def psd_factor(matrix: Array) -> Array:
    """A factor of the nearest positive semidefinite matrix."""
    return spectral_factor(matrix)[0]


def spectral_factor(matrices: Array) -> tuple[Array, Array]:
    """`psd_factor` along the last two axes, with the least eigenvalue of each Hermitian part."""
    weights, vectors = np.linalg.eigh(matrices / 2 + matrices.conj().swapaxes(-1, -2) / 2)
    return vectors * np.sqrt(np.maximum(weights, 0))[..., None, :], weights[..., 0]


def upper_triangle(order: int) -> Array:
    """The row numbers and the column numbers."""
    return np.array([(i, j) for i in range(order) for j in range(i, order)]).T


def quadratic_form_weights(vectors: Array) -> Array:
    """For each row g, the entries' weights in gᴴQg.

    gᴴQg = Σ_i |g_i|² X_ii + 2 Σ_{i<j} (Re(g_i* g_j) X_ij − Im(g_i* g_j) Y_ij)
    """
    i, j = upper_triangle(vectors.shape[1])
    products = vectors[:, i].conj() * vectors[:, j] * np.where(i == j, 1, 2)
    return np.hstack([products.real, -products.imag[:, i < j]])


def factor_of_entries(entries: Array) -> Array:
    """A factor of the nearest positive semidefinite matrix."""
    order = math.isqrt(len(entries))
    i, j = upper_triangle(order)
    upper = np.zeros((order, order), complex)
    upper[i, j] = entries[: len(i)]
    upper[i[i < j], j[i < j]] += 1j * entries[len(i) :]
    return psd_factor(upper + np.triu(upper, 1).conj().T)


def eigenbeams(factor: Array) -> tuple[Array, Array]:
    """The unit eigenvectors of V Vᴴ as rows, and their eigenvalues, the largest first."""
    vectors, amplitudes, _ = np.linalg.svd(factor, full_matrices=False)
    beams = vectors.mT
    # A beam's phase is free. Fixing the first antenna's lets people compare two answers.
    return beams * np.exp(-1j * np.angle(beams[..., :1])), amplitudes**2
