"""Factor and solve the Newton system.

Its matrix is an arrow from the nodes' responses, plus tr(u_k u_kᴴ Q u_j u_jᴴ S⁻¹). That part is
an elementwise product of two Gram matrices, and its rank is at most r². With many nodes and few
antennas, Cholesky's method runs on those r² columns, in time that is linear in the nodes.
"""

import numpy as np

from wpmec_pyomo.dual._kernel._workspace import (
    INVERSE,
    U_INVERSE,
    U_Q,
    Q,
    U,
    Workspace,
)
from wpmec_pyomo.physics import _matrices as mx
from wpmec_pyomo.physics._scalar import inlined, interpreted, scalar, sqrt
from wpmec_pyomo.scenario._values import Array

_GENERATOR, _COLUMN, _CORE = range(3)
# Near the optimum, rounding can eat a whole pivot. A floor only shortens the step.
_LEAST_PIVOT = 1e-15


@scalar
def factor(work: Workspace, prices: Array) -> None:
    """Needs S⁻¹, and the rows uᴴQ."""
    if len(work.system) == 1:
        _assemble(work, prices)
        _factor_dense(work.system[0], len(prices) + 1)
    else:
        _set_generators(work, prices)
        _factor_low_rank(work.system, prices)


@inlined
def energy_norm(work: Workspace, prices: Array) -> float:
    """vᵀM⁻¹v for the workspace's vector, which is left half solved."""
    vector, total, size = work.vector, 0.0, len(prices) + 1
    if len(work.system) > 1:
        return _forward_low_rank(work.system, prices, vector)
    lower = work.system[0]
    for i in range(size):
        entry = vector[i]
        for k in range(i):
            entry -= lower[i, k] * vector[k]
        vector[i] = entry = entry * lower[i, i]
        total += entry * entry
    return total


@inlined
def solve(work: Workspace, prices: Array) -> float:
    """Replace the workspace's vector v by M⁻¹v, and return vᵀM⁻¹v."""
    vector, norm = work.vector, energy_norm(work, prices)
    if len(work.system) > 1:
        _backward_low_rank(work.system, prices, vector)
        return norm
    lower = work.system[0]
    for i in range(len(prices), -1, -1):
        vector[i] = entry = vector[i] * lower[i, i]
        for k in range(i):
            vector[k] -= lower[i, k] * entry
    return norm


@scalar
def _assemble(work: Workspace, prices: Array) -> None:
    rows, grams, matrix, last = work.rows, work.grams, work.system[0], len(prices)
    mx.row_products(rows[U], work.squares[INVERSE], rows[U_INVERSE])
    mx.hermitian_row_products(rows[U_Q], rows[U], grams[0])
    mx.hermitian_row_products(rows[U_INVERSE], rows[U], grams[1])
    for p in range(last):
        own = prices[p]
        k, weight = own["node"], 0.0 if own["is_surcharge"] else own["value"]
        for q in range(p + 1):
            other = prices[q]
            matrix[p, q] = own["coupling"] * other["user_share"]
            if not other["is_surcharge"]:
                gram = mx.real_dot(grams[0, k, other["node"]], grams[1, k, other["node"]])
                matrix[p, q] += weight * other["value"] * gram
        matrix[p, p] += own["diagonal"] + own["value"] * own["spare"]
        if own["is_surcharge"]:
            matrix[p, p - 1] += own["pair"]
        matrix[last, p] = -weight * mx.row_dot(rows[U_Q], k, rows[U_INVERSE], k)
    matrix[last, last] = mx.inner(work.squares[Q], work.squares[INVERSE]) if rows.size else 1.0


@scalar
def _factor_dense(matrix: Array, size: int) -> None:
    """Cholesky in place on the lower triangle, with reciprocals on the diagonal."""
    if size > 128 and _library_factor(matrix, size) > 0:
        return
    for j in range(size):
        pivot = matrix[j, j]
        for k in range(j):
            pivot -= matrix[j, k] * matrix[j, k]
        matrix[j, j] = reciprocal = 1 / sqrt(max(pivot, _LEAST_PIVOT * matrix[j, j]))
        for i in range(j + 1, size):
            entry = matrix[i, j]
            for k in range(j):
                entry -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = entry * reciprocal


@interpreted
def _library_factor(matrix: Array, size: int) -> float:
    try:
        lower = np.linalg.cholesky(matrix[:size, :size])
    except np.linalg.LinAlgError:
        return 0.0
    np.fill_diagonal(lower, 1 / lower.diagonal())
    matrix[:size, :size] = lower
    return 1.0


@scalar
def _set_generators(work: Workspace, prices: Array) -> None:
    """Write the matrix as a band plus W·core·Wᵀ.

    A Hermitian H has the real coordinates Re H + Im H, and two more columns hold the arrow.
    """
    generators, core = work.system[_GENERATOR], work.system[_CORE]
    u, q, z, last = work.rows[U], work.squares[Q], work.squares[INVERSE], len(prices)
    rank = len(q)
    arrow = rank * rank
    for p in range(last):
        own = prices[p]
        k, weight = own["node"], 0.0 if own["is_surcharge"] else own["value"]
        for i in range(rank):
            for j in range(rank):
                entry = u[k, i].conjugate() * u[k, j]
                generators[p, i * rank + j] = weight * (entry.real + entry.imag)
        generators[p, arrow], generators[p, arrow + 1] = own["coupling"], own["user_share"]
    for a in range(arrow + 2):
        generators[last, a] = -1.0 if a < arrow and a % (rank + 1) == 0 else 0.0
        for b in range(arrow + 2):
            core[a, b] = 1.0 if a + b == 2 * arrow + 1 else 0.0
            if a < arrow and b < arrow:
                i, j, k, m = a // rank, a % rank, b // rank, b % rank
                crossed = q[j, k] * z[m, i] - q[i, m] * z[k, j]
                core[a, b] = ((q[j, m] * z[k, i] + q[i, k] * z[m, j]).real - crossed.imag) / 2


@scalar
def _factor_low_rank(system: Array, prices: Array) -> None:
    """Below its pivot, column p of the factor is W·columns[p], plus the band.

    The last entry of columns[p] takes the pivot's reciprocal.
    """
    generators, columns, core = system[_GENERATOR], system[_COLUMN], system[_CORE]
    width = generators.shape[1] - 1
    for p in range(len(prices) + 1):
        pivot = size = 1.0 if width == 2 else 0.0  # With no Q, the row of ρ is a dummy.
        if p < len(prices):
            pivot = size = prices[p]["diagonal"] + prices[p]["value"] * prices[p]["spare"]
        for a in range(width):
            total = 0.0
            for b in range(width):
                total += core[a, b] * generators[p, b]
            columns[p, a] = total
            pivot += total * generators[p, a]
            size += abs(total * generators[p, a])
        pair = _pair(prices, p)
        if pair != 0:
            ratio = pair * columns[p - 1, width]
            pivot -= ratio * pair
            for a in range(width):
                columns[p, a] -= ratio * columns[p - 1, a]
                pivot -= 2 * ratio * columns[p - 1, a] * generators[p, a]
        columns[p, width] = reciprocal = 1 / max(abs(pivot), _LEAST_PIVOT * size)
        for a in range(width):
            for b in range(width):
                core[a, b] -= reciprocal * (columns[p, a] * columns[p, b])


@scalar
def _pair(prices: Array, p: int) -> float:
    return prices[p]["pair"] if p < len(prices) and prices[p]["is_surcharge"] else 0.0


@scalar
def _forward_low_rank(system: Array, prices: Array, vector: Array) -> float:
    generators, columns, carried = system[_GENERATOR], system[_COLUMN], system[_CORE, -1]
    width, total = len(carried) - 1, 0.0
    for a in range(width):
        carried[a] = 0.0
    for p in range(len(prices) + 1):
        entry = vector[p] - (_pair(prices, p) * vector[p - 1] if p else 0.0)
        for a in range(width):
            entry -= generators[p, a] * carried[a]
        vector[p] = entry * columns[p, width]
        total += entry * vector[p]
        for a in range(width):
            carried[a] += columns[p, a] * vector[p]
    return total


@scalar
def _backward_low_rank(system: Array, prices: Array, vector: Array) -> None:
    generators, columns, carried = system[_GENERATOR], system[_COLUMN], system[_CORE, -1]
    width, later = len(carried) - 1, 0.0
    for a in range(width):
        carried[a] = 0.0
    for p in range(len(prices), -1, -1):
        entry = _pair(prices, p + 1) * later
        for a in range(width):
            entry += columns[p, a] * carried[a]
        vector[p] = later = vector[p] - entry * columns[p, width]
        for a in range(width):
            carried[a] += generators[p, a] * later
