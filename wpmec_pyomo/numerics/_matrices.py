"""Dense complex linear algebra without allocation.

At 4 × 4 a call to LAPACK costs more than the loops, which are also compiled a second time for
just that size. Large matrices go to NumPy and SciPy.
"""

import math

import numpy as np

from wpmec_pyomo.numerics._jit import EPSILON, Array, called_back, inlined, jitable, sqrt

_UNROLLED = 4
_LARGE_PRODUCT = 6000
_LARGE_ORDER = 32


@jitable
def real_dot(a: complex, b: complex) -> float:
    """Re(conj(a)·b)."""
    return a.real * b.real + a.imag * b.imag


@jitable
def scaled(weight: float, value: complex) -> complex:
    """weight·value in two multiplications, not four."""
    return complex(weight * value.real, weight * value.imag)


@jitable
def row_products(left: Array, right: Array, out: Array) -> None:
    """left·rightᴴ, which reads both along their rows."""
    rows, columns, length = len(left), len(right), right.shape[1]
    if rows * columns * length > _LARGE_PRODUCT:
        _library_row_products(left, right, out)
    elif columns == _UNROLLED and length == _UNROLLED:
        _row_products(left, right, out, _UNROLLED, _UNROLLED)
    else:
        _row_products(left, right, out, columns, length)


@inlined
def _row_products(left: Array, right: Array, out: Array, columns: int, length: int) -> None:
    for i in range(len(left)):
        for j in range(columns):
            out[i, j] = _complex_dot(left, i, right, j, length)


@jitable
def hermitian_row_products(left: Array, right: Array, out: Array) -> None:
    """left·rightᴴ in half the time, where it is known to be Hermitian."""
    rows, length = left.shape
    if rows * rows * length > 2 * _LARGE_PRODUCT:
        _library_row_products(left, right, out)
    elif length == _UNROLLED:
        _hermitian_row_products(left, right, out, rows, _UNROLLED)
    else:
        _hermitian_row_products(left, right, out, rows, length)


@inlined
def _hermitian_row_products(left: Array, right: Array, out: Array, rows: int, length: int) -> None:
    for i in range(rows):
        for j in range(i + 1):
            total = _complex_dot(left, i, right, j, length)
            out[j, i] = total.conjugate()
            out[i, j] = total


@inlined
def _complex_dot(left: Array, i: int, right: Array, j: int, length: int) -> complex:
    real = imag = -0.0  # Adding to this zero changes nothing, so the compiler drops it.
    for k in range(length):
        a, b = left[i, k], right[j, k]
        real += a.real * b.real + a.imag * b.imag
        imag += a.imag * b.real - a.real * b.imag
    return complex(real, imag)


@called_back
def _library_row_products(left: Array, right: Array, out: Array) -> float:
    np.matmul(left, right.conj().T, out=out)
    return 0.0


@inlined
def row_dot(a: Array, i: int, b: Array, j: int) -> float:
    """The real part of the inner product of two rows."""
    total = 0.0
    for k in range(a.shape[1]):
        total += real_dot(a[i, k], b[j, k])
    return total


@jitable
def inner(a: Array, b: Array) -> float:
    """Re tr(Aᴴ B)."""
    total = 0.0
    for i in range(len(a)):
        total += row_dot(a, i, b, i)
    return total


@jitable
def trace(matrix: Array) -> float:
    total = 0.0
    for i in range(len(matrix)):
        total += matrix[i, i].real
    return total


@jitable
def add_scaled(matrix: Array, step: float, change: Array) -> None:
    for i in range(len(matrix)):
        for j in range(matrix.shape[1]):
            matrix[i, j] += scaled(step, change[i, j])


@jitable
def cholesky(matrix: Array, step: float, change: Array, lower: Array) -> bool:
    """Factor matrix + step·change as L Lᴴ. Returns whether it is positive definite."""
    if len(matrix) > _LARGE_ORDER:
        return _library_cholesky(matrix, step, change, lower) > 0
    if len(matrix) == _UNROLLED:
        return _cholesky(matrix, step, change, lower, _UNROLLED)
    return _cholesky(matrix, step, change, lower, len(matrix))


@inlined
def _cholesky(matrix: Array, step: float, change: Array, lower: Array, size: int) -> bool:
    for j in range(size):
        pivot = matrix[j, j].real + step * change[j, j].real
        pivot -= _complex_dot(lower, j, lower, j, j).real
        if not pivot > 0:
            return False
        lower[j, j] = pivot = sqrt(pivot)
        reciprocal = 1 / pivot
        for i in range(j + 1, size):
            entry = matrix[i, j] + scaled(step, change[i, j]) - _complex_dot(lower, i, lower, j, j)
            lower[i, j] = scaled(reciprocal, entry)
    return True


@called_back
def _library_cholesky(matrix: Array, step: float, change: Array, lower: Array) -> float:
    try:
        lower[:] = np.linalg.cholesky(matrix + step * change)
    except np.linalg.LinAlgError:
        return 0.0
    return float(np.isfinite(lower[-1, -1]))


@jitable
def invert_factored(lower: Array, scratch: Array, out: Array) -> None:
    """(L Lᴴ)⁻¹. Row j of the scratch matrix takes column j of L⁻¹."""
    if len(lower) > _LARGE_ORDER:
        _library_inverse(lower, out)
    elif len(lower) == _UNROLLED:
        _invert_factored(lower, scratch, out, _UNROLLED)
    else:
        _invert_factored(lower, scratch, out, len(lower))


@inlined
def _invert_factored(lower: Array, scratch: Array, out: Array, size: int) -> None:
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


@called_back
def _library_inverse(lower: Array, out: Array) -> float:
    from scipy.linalg.lapack import zpotri

    triangle = np.tril(zpotri(lower, lower=True)[0])
    out[:] = triangle + np.tril(triangle, -1).conj().T
    return 0.0


@jitable
def largest_eigenvalue(squares: Array) -> float:
    """λmax of the semidefinite matrix `squares[0]`, rounded up. It overwrites all four layers.

    All the characteristic roots are real, so Laguerre's method converges to it from above.
    """
    matrix, lower, scratch, inverse = squares[0], squares[1], squares[2], squares[3]
    size, unit = len(matrix), trace(matrix)
    if not 0 < unit < math.inf:
        return 0.0 if unit == 0 else math.inf
    if size > 8:
        return _library_largest_eigenvalue(matrix)
    for i in range(size):
        for j in range(size):
            matrix[i, j] = complex(-matrix[i, j].real / unit, -matrix[i, j].imag / unit)
    shift, step = 0.0, -sqrt(inner(matrix, matrix))
    for _ in range(60):
        shift -= step
        for i in range(size):
            matrix[i, i] -= step
        if not cholesky(matrix, 0.0, matrix, lower):
            break
        invert_factored(lower, scratch, inverse)
        first, second = trace(inverse), inner(inverse, inverse)
        spread = (size * (1 + 64 * EPSILON)) * second - first * first
        step = size / (first + sqrt((size - 1) * spread))
        if first / second - step < 16 * EPSILON * shift:  # The root lies between the two.
            shift -= step
            break
    return shift * unit * (1 + 8 * EPSILON)


@called_back
def _library_largest_eigenvalue(matrix: Array) -> float:
    return float(np.linalg.eigvalsh(matrix)[-1])
