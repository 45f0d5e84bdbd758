"""Newton's direction towards the central path of the dual problem

    minimise f(y, ρ)   subject to   S = ρI − Σ y_n u_n u_nᴴ ⪰ 0,   y ≥ 0,   g(y, ρ) ≤ 0,

where f and g are the smooth dual's. The multiplier of S is Q/P, as a mean over the block, and that
of y_n is what is left unused. The unknowns are the relative changes of the prices y, and then the
change of ρ. Under fixed beams, S is ρ alone.

The Newton matrix is a sparse Hessian, plus tr(u_n u_nᴴ Q u_m u_mᴴ S⁻¹). That part is an elementwise
product of two Gram matrices, and its rank is at most r². A route joins a user to a helper, so the
sparse part has few dense columns if either are few. With few antennas too, Cholesky's method runs
on those columns, in time that is linear in the nodes.
"""

from typing import NamedTuple

import numpy as np

from wpmec_pyomo.numerics import _matrices as mx
from wpmec_pyomo.numerics._jit import Array, called_back, jitable, sqrt
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.proof import _smooth_dual as smooth
from wpmec_pyomo.proof._dual_layout import ENERGY, PRICES_PER_NODE, SmoothDual

# Near the optimum, rounding can cancel a whole pivot. Raising it to this only shortens the step.
_LEAST_PIVOT = 1e-15


class Workspace(NamedTuple):
    """The matrices of one solve. The first eleven are r × r."""

    q: Array
    q_step: Array
    slack: Array
    slack_step: Array
    slack_factor: Array
    slack_inverse: Array
    relative_step: Array
    """S⁻¹ΔS."""
    target: Array
    """What Q would be on the central path."""
    identity: Array
    scratch: Array
    scratch_2: Array
    u_columns: Array
    weighted_columns: Array
    u_rows: Array
    """uᴴ for each node. The next two have that times Q, and times another matrix."""
    uq_rows: Array
    product_rows: Array
    grams: Array
    matrix: Array
    """The Newton matrix and then its Cholesky factor or, in low-rank form, its generators W."""
    columns: Array
    core: Array
    """It has no rows unless the matrix is in low-rank form."""
    vector: Array
    """A right-hand side or a solution of the Newton system."""


def new_workspace(batch: Batch) -> Workspace:
    rank, nodes, size = max(batch.rank, 1), batch.nodes, PRICES_PER_NODE * batch.nodes + 1
    hubs = min(batch.users, batch.helpers)
    width = rank * rank + PRICES_PER_NODE * (1 + 2 * hubs) + 2
    low_rank = is_low_rank(rank * rank + 2 * hubs + 4, nodes)
    work = Workspace(  # type: ignore[call-arg]
        *np.zeros((11, rank, rank), complex),
        *np.zeros((2, rank, nodes), complex),
        *np.zeros((3, nodes, rank), complex),
        np.zeros((2, 0, 0) if low_rank else (2, nodes, nodes), complex),
        np.zeros((size, width + PRICES_PER_NODE if low_rank else size)),
        np.zeros((size * low_rank, width + 1)),
        np.zeros(((width + 1) * low_rank, width)),
        np.zeros(size),
    )
    np.fill_diagonal(work.identity, 1)
    return work


def is_low_rank(width: int, nodes: int) -> bool:
    """Whether the Newton matrix is cheaper to factor as so many columns than entry by entry."""
    return 3 * width < nodes


@jitable
def slack_change(work: Workspace, dual: SmoothDual, shift: float, out: Array) -> None:
    """shift·I − Σ step_n y_n u_n u_nᴴ."""
    prices, columns, weighted = dual.prices, work.u_columns, work.weighted_columns
    for p in range(len(prices)):
        own = prices[p]
        if own["kind"] == ENERGY:
            n, weight = own["node"], -own["value"] * own["step"]
            for i in range(len(out)):
                weighted[i, n] = mx.scaled(weight, columns[i, n])
    mx.hermitian_row_products(weighted, columns, out)
    for i in range(len(out)):
        out[i, i] = out[i, i].real + shift


@jitable
def quadratic_forms(work: Workspace, dual: SmoothDual, matrix: Array, product: Array) -> None:
    """Put u_nᴴ·matrix·u_n in the workspace's vector, and the rows uᴴ·matrix in `product`."""
    prices, rows, vector = dual.prices, work.u_rows, work.vector
    mx.row_products(rows, matrix, product)
    for p in range(len(prices)):
        n = prices[p]["node"]
        vector[p] = mx.row_dot(rows, n, product, n) if prices[p]["kind"] == ENERGY else 0.0


@jitable
def direction(
    work: Workspace, dual: SmoothDual, barrier: float, change: float, correction: float
) -> float:
    """The HKM direction, towards τ for each complementary pair. Returns Newton's decrement.

    τ is `barrier`, which is `change` above that of the last evaluation. The share `correction` of
    the last direction's second-order error is allowed for.
    """
    prices, vector, last = dual.prices, work.vector, len(dual.prices)
    q, q_step, target, product = work.q, work.q_step, work.target, work.scratch_2
    inverse, rank, constraints = work.slack_inverse, len(work.q), dual.constraints
    if correction > 0:
        mx.row_products(q_step, work.relative_step, product)
    for i in range(rank):
        for j in range(rank):
            target[i, j] = mx.scaled(barrier, inverse[i, j])
            if correction > 0:
                target[i, j] -= mx.scaled(correction / 2, product[i, j] + product[j, i].conjugate())
    if barrier > 0:
        quadratic_forms(work, dual, target, work.product_rows)
    for p in range(last):
        own = prices[p]
        own["target"] = barrier - correction * own["value"] * own["step"] * own["multiplier_step"]
        vector[p] = own["demand"] + change * own["drift"] - (vector[p] if barrier > 0 else 0.0)
    vector[last] = mx.trace(target) - 1
    for c in range(len(constraints)):
        row = constraints[c]
        row["target"] = barrier - correction * row["slack_step"] * row["multiplier_step"]
        row["slack_step"] = -(row["value"] + change * row["drift"] + row["slack"])
        row["weight"] = (row["multiplier"] * row["slack_step"] - row["target"]) / row["slack"]
    smooth.add_gradients(dual, vector)
    for p in range(last):
        vector[p] = prices[p]["target"] + prices[p]["value"] * vector[p]

    decrement = forward_solve(work, dual)
    _backward_solve(work, dual)
    for p in range(last):
        own = prices[p]
        own["step"] = vector[p]
        own["multiplier_step"] = own["target"] / own["value"] - own["multiplier"] * (1 + vector[p])
    for c in range(len(constraints)):
        row = constraints[c]
        row["slack_step"] -= smooth.constraint_slope(dual, row, vector[last])
        product_step = row["target"] - row["multiplier"] * row["slack_step"]
        row["multiplier_step"] = product_step / row["slack"] - row["multiplier"]
    slack_change(work, dual, vector[last], work.slack_step)
    mx.row_products(inverse, work.slack_step, work.relative_step)
    mx.row_products(q, work.relative_step, product)
    for i in range(rank):
        for j in range(i + 1):
            symmetric = mx.scaled(0.5, product[i, j] + product[j, i].conjugate())
            q_step[i, j] = entry = target[i, j] - q[i, j] - symmetric
            q_step[j, i] = entry.conjugate()
        q_step[i, i] = q_step[i, i].real
    return decrement


@jitable
def factor(work: Workspace, dual: SmoothDual) -> None:
    """Form and factor the Newton matrix. Needs the factor of S, and the rows uᴴQ."""
    mx.invert_factored(work.slack_factor, work.scratch, work.slack_inverse)
    if len(work.core):
        _set_generators(work, dual)
        _factor_low_rank(work, dual)
    else:
        _assemble(work, dual)
        _factor_dense(work.matrix, len(dual.prices) + 1)


@jitable
def forward_solve(work: Workspace, dual: SmoothDual) -> float:
    """Take the vector v through the first triangular solve, and return vᵀM⁻¹v."""
    if len(work.core):
        return _solve_low_rank(work, dual, True)
    vector, lower, total = work.vector, work.matrix, 0.0
    for i in range(len(dual.prices) + 1):
        entry = vector[i]
        for k in range(i):
            entry -= lower[i, k] * vector[k]
        vector[i] = entry = entry * lower[i, i]
        total += entry * entry
    return total


@jitable
def _backward_solve(work: Workspace, dual: SmoothDual) -> None:
    if len(work.core):
        _solve_low_rank(work, dual, False)
        return
    vector, lower = work.vector, work.matrix
    for i in range(len(dual.prices), -1, -1):
        vector[i] = entry = vector[i] * lower[i, i]
        for k in range(i):
            vector[k] -= lower[i, k] * entry


@jitable
def _assemble(work: Workspace, dual: SmoothDual) -> None:
    prices, grams, matrix, last = dual.prices, work.grams, work.matrix, len(dual.prices)
    mx.row_products(work.u_rows, work.slack_inverse, work.product_rows)
    mx.hermitian_row_products(work.uq_rows, work.u_rows, grams[0])
    mx.hermitian_row_products(work.product_rows, work.u_rows, grams[1])
    for p in range(last):
        own = prices[p]
        n, weight = own["node"], own["value"] if own["kind"] == ENERGY else 0.0
        for q in range(p + 1):
            m, other = prices[q]["node"], prices[q]["value"] if prices[q]["kind"] == ENERGY else 0.0
            matrix[p, q] = weight * other * mx.real_dot(grams[0, n, m], grams[1, n, m])
        matrix[p, p] += own["value"] * own["multiplier"]
        matrix[last, p] = -weight * mx.row_dot(work.uq_rows, n, work.product_rows, n)
    matrix[last, last] = mx.inner(work.q, work.slack_inverse)
    smooth.add_hessian(dual, matrix, 0)


@jitable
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


@called_back
def _library_factor(matrix: Array, size: int) -> float:
    try:
        lower = np.linalg.cholesky(matrix[:size, :size])
    except np.linalg.LinAlgError:
        return 0.0
    np.fill_diagonal(lower, 1 / lower.diagonal())
    matrix[:size, :size] = lower
    return 1.0


@jitable
def _width(work: Workspace, dual: SmoothDual) -> int:
    return dual.per_node + len(work.q) ** 2 + dual.dense_constraints + 2 * dual.hubs


@jitable
def _set_generators(work: Workspace, dual: SmoothDual) -> None:
    """Write the Newton matrix as a diagonal plus W·core·Wᵀ.

    W's first columns tell a node's own prices apart, and serve each node in turn. The next have
    the real coordinates Re H + Im H of H = y u uᴴ, and then the dense constraints' gradients. Last,
    each of the hubs' prices has two: one that marks it, and one with its Hessian entries. Past the
    end of W are the entries among each other node's own prices.
    """
    prices, generators, core, hubs = dual.prices, work.matrix, work.core, dual.hubs
    u, q, z, rank, width = work.u_rows, work.q, work.slack_inverse, len(work.q), _width(work, dual)
    marks = width - 2 * hubs
    for p in range(len(prices) + 1):
        for a in range(width + dual.per_node):
            generators[p, a] = 0.0
    for a in range(width):
        for b in range(width):
            core[a, b] = 1.0 if min(a, b) >= marks and abs(a - b) == hubs else 0.0
    for p in range(len(prices)):
        own = prices[p]
        n, position = own["node"], p - dual.accounts[own["node"]]["first"]
        generators[p, marks + p if p < hubs else position] = 1.0
        own["column"] = marks + hubs + p if p < hubs else width + position
        for i in range(rank if own["kind"] == ENERGY else 0):
            for j in range(rank):
                entry = u[n, i].conjugate() * u[n, j]
                generators[p, dual.per_node + i * rank + j] = own["value"] * (
                    entry.real + entry.imag
                )
    smooth.add_hessian(dual, generators, dual.dense_constraints)
    for c in range(dual.dense_constraints):
        row, a = dual.constraints[c], dual.per_node + rank * rank + c
        core[a, a] = row["multiplier"] / row["slack"]
        for e in range(row["first"], row["end"]):
            generators[dual.entries[e]["price"], a] = dual.entries[e]["relative_slope"]
    for a in range(rank * rank):
        i, j = a // rank, a % rank
        generators[len(prices), dual.per_node + a] = -1.0 if i == j else 0.0
        for b in range(rank * rank):
            k, m = b // rank, b % rank
            straight = q[j, m] * z[k, i] + q[i, k] * z[m, j]
            crossed = q[j, k] * z[m, i] - q[i, m] * z[k, j]
            core[dual.per_node + a, dual.per_node + b] = (straight.real - crossed.imag) / 2


@jitable
def _factor_low_rank(work: Workspace, dual: SmoothDual) -> None:
    """Factor it as L D Lᵀ. Below its pivot, column p of L D is W·columns[p].

    The last entry of columns[p] takes the pivot's reciprocal.
    """
    prices, generators, columns, core = dual.prices, work.matrix, work.columns, work.core
    width, last = _width(work, dual), len(prices)
    for p in range(last + 1):
        pivot = 0.0
        if p < last:
            own = prices[p]
            pivot = generators[p, own["column"]] + own["value"] * own["multiplier"]
            generators[p, own["column"]] = 0.0
            if own["column"] == width:  # A node's first price
                for a in range(dual.per_node):
                    for b in range(width):
                        core[a, b] = core[b, a] = 0.0
                    is_own = p + a < last and prices[p + a]["node"] == own["node"]
                    for b in range(a if is_own else 0):
                        core[a, b] = core[b, a] = generators[p + a, width + b]
        size = pivot
        for a in range(width):
            total = 0.0
            for b in range(width):
                total += core[a, b] * generators[p, b]
            columns[p, a] = total
            pivot += total * generators[p, a]
            size += abs(total * generators[p, a])
        columns[p, width] = reciprocal = 1 / max(abs(pivot), _LEAST_PIVOT * size)
        for a in range(width):
            for b in range(a + 1):
                change = reciprocal * (columns[p, a] * columns[p, b])
                core[a, b] = core[b, a] = core[a, b] - change


@jitable
def _solve_low_rank(work: Workspace, dual: SmoothDual, forward: bool) -> float:
    """Solve with L D, or else with Lᵀ. The forward solve returns vᵀM⁻¹v."""
    prices, vector, columns, width = dual.prices, work.vector, work.columns, _width(work, dual)
    reading, writing = (work.matrix, columns) if forward else (columns, work.matrix)
    carried, last, node, total = work.core[width], len(prices), -1, 0.0
    for a in range(width):
        carried[a] = 0.0
    for step in range(last + 1):
        p, known = step if forward else last - step, 0.0
        before, node = node, prices[p]["node"] if p < last else -1
        for a in range(dual.per_node if node != before else 0):
            carried[a] = 0.0
        for a in range(width):
            known += reading[p, a] * carried[a]
        if forward:
            entry = vector[p] - known
            vector[p] = entry * columns[p, width]
            total += entry * vector[p]
        else:
            vector[p] -= known * columns[p, width]
        for a in range(width):
            carried[a] += writing[p, a] * vector[p]
    return total
