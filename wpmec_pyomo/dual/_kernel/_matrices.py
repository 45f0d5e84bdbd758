"""Dense linear algebra without allocation. At 4 × 4, calling LAPACK costs more than loops."""

import math

import numpy as np

from wpmec_pyomo.dual._kernel._compile import allocating, compiled
from wpmec_pyomo.scenario._values import Array

_BLAS_FROM = 1000


@allocating
def _blas_product(left: Array, right: Array, out: Array) -> None:
    np.dot(left, right, out)


@compiled
def product(left: Array, right: Array, out: Array) -> None:
    rows, inner = left.shape
    columns = right.shape[1]
    if rows * inner * columns > _BLAS_FROM:
        _blas_product(left, right, out)
        return
    for i in range(rows):
        for j in range(columns):
            total = 0j
            for k in range(inner):
                total += left[i, k] * right[k, j]
            out[i, j] = total


@compiled
def real_dot(a: complex, b: complex) -> float:
    """Re(conj(a)·b)."""
    return a.real * b.real + a.imag * b.imag


@compiled
def scaled(weight: float, value: complex) -> complex:
    """weight·value in two multiplications, not four."""
    return complex(weight * value.real, weight * value.imag)


@compiled
def inner(a: Array, b: Array) -> float:
    """tr(A B) for Hermitian matrices."""
    total = 0.0
    for i in range(len(a)):
        for j in range(len(a)):
            total += real_dot(a[i, j], b[i, j])
    return total


@compiled
def add_scaled(matrix: Array, step: float, change: Array) -> None:
    for i in range(len(matrix)):
        for j in range(len(matrix)):
            matrix[i, j] += scaled(step, change[i, j])


@compiled
def cholesky(matrix: Array, step: float, change: Array, lower: Array) -> bool:
    """Factor the Hermitian matrix + step·change, if it is positive definite."""
    for j in range(len(matrix)):
        pivot = matrix[j, j].real + step * change[j, j].real
        for k in range(j):
            pivot -= real_dot(lower[j, k], lower[j, k])
        if not pivot > 0:
            return False
        lower[j, j] = pivot = math.sqrt(pivot)
        reciprocal = 1 / pivot
        for i in range(j + 1, len(matrix)):
            entry = matrix[i, j] + scaled(step, change[i, j])
            for k in range(j):
                entry -= lower[i, k] * lower[j, k].conjugate()
            lower[i, j] = scaled(reciprocal, entry)
    return True


@compiled
def invert_factored(lower: Array, scratch: Array, out: Array) -> None:
    """(L Lᴴ)⁻¹. Row j of the scratch matrix takes column j of L⁻¹."""
    size = len(lower)
    for i in range(size):
        scratch[i, i] = reciprocal = 1 / lower[i, i].real
        for j in range(i):
            total = 0j
            for k in range(j, i):
                total -= lower[i, k] * scratch[j, k]
            scratch[j, i] = scaled(reciprocal, total)
    for i in range(size):
        for j in range(i + 1):
            total = 0j
            for k in range(i, size):
                total += scratch[i, k].conjugate() * scratch[j, k]
            out[j, i] = total.conjugate()
            out[i, j] = total


@compiled
def factor_real(matrix: Array) -> None:
    """Cholesky in place on the lower triangle, with reciprocals on the diagonal."""
    for j in range(len(matrix)):
        pivot = matrix[j, j]
        for k in range(j):
            pivot -= matrix[j, k] * matrix[j, k]
        # Near the optimum, rounding can eat a whole pivot. A floor only shortens the step.
        matrix[j, j] = reciprocal = 1 / math.sqrt(max(pivot, 1e-15 * matrix[j, j]))
        for i in range(j + 1, len(matrix)):
            entry = matrix[i, j]
            for k in range(j):
                entry -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = entry * reciprocal


@compiled
def solve_real(factored: Array, vector: Array) -> None:
    size = len(factored)
    for i in range(size):
        entry = vector[i]
        for k in range(i):
            entry -= factored[i, k] * vector[k]
        vector[i] = entry * factored[i, i]
    for i in range(size - 1, -1, -1):
        entry = vector[i]
        for k in range(i + 1, size):
            entry -= factored[k, i] * vector[k]
        vector[i] = entry * factored[i, i]
