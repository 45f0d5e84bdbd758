"""One Newton step towards the central path of the dual problem

    minimise ρ + profit(y)   subject to   S = ρI − Σ y_k u_k u_kᴴ ⪰ 0,   y ≥ 0.

The multiplier of S is Q itself, and that of y_k is node k's spare energy z_k. Each term of S
has rank one, so the Newton matrix is an elementwise product of two Gram matrices.
"""

from typing import NamedTuple

import numpy as np

from wpmec_pyomo.dual._kernel import _matrices as mx
from wpmec_pyomo.dual._kernel._compile import allocating, compiled
from wpmec_pyomo.dual._kernel._response import COUPLING, CURVATURE, SPENT, SPENT_DRIFT
from wpmec_pyomo.scenario._values import Array

# Layers of the stack of r × r matrices.
Q, SLACK, INVERSE, Q_STEP, SLACK_STEP, TARGET, LOWER, SCRATCH, SCRATCH_2 = range(9)
# Layers of the stack of r × (K+1) matrices, whose columns belong to nodes.
U, Q_U, INVERSE_U, SCRATCH_U = range(4)
# Rows of the table of vectors. STEP holds relative changes of y, and then the change of ρ.
PRICE, SPARE, HARVEST, STEP, SPARE_STEP, HARVEST_STEP, SPARE_TARGET, TRIAL, MISMATCH = range(9)


class Workspace(NamedTuple):
    squares: Array
    columns: Array
    adjoint: Array
    grams: Array
    system: Array
    vectors: Array


@allocating
def workspace(rank: int, nodes: int) -> Workspace:
    return Workspace(
        np.zeros((9, rank, rank), np.complex128),
        np.zeros((4, rank, nodes), np.complex128),
        np.zeros((nodes, rank), np.complex128),
        np.zeros((2, nodes, nodes), np.complex128),
        np.zeros((nodes + 1, nodes + 1)),
        np.zeros((9, nodes + 1)),
    )


@compiled
def slack_matrix(work: Workspace, shift: float, weights: Array, out: Array) -> None:
    """shift·I − Σ weights_k u_k u_kᴴ."""
    directions, weighted = work.columns[U], work.columns[SCRATCH_U]
    for i in range(directions.shape[0]):
        for k in range(directions.shape[1]):
            weighted[i, k] = mx.scaled(-weights[k], directions[i, k])
    mx.product(weighted, work.adjoint, out)
    for i in range(len(out)):
        out[i, i] = out[i, i].real + shift


@compiled
def received(work: Workspace, matrix: Array, product: Array, out: Array) -> None:
    """u_kᴴ·matrix·u_k for each node."""
    directions = work.columns[U]
    mx.product(matrix, directions, product)
    for k in range(directions.shape[1]):
        total = 0.0
        for i in range(directions.shape[0]):
            total += mx.real_dot(directions[i, k], product[i, k])
        out[k] = total


@compiled
def factor_system(work: Workspace, nodes: Array) -> None:
    """Needs the Cholesky factor of S in LOWER, and Q·U in Q_U."""
    squares, columns, adjoint, grams, system, vectors = work
    count, prices = len(nodes), vectors[PRICE]
    mx.invert_factored(squares[LOWER], squares[SCRATCH], squares[INVERSE])
    mx.product(squares[INVERSE], columns[U], columns[INVERSE_U])
    mx.product(adjoint, columns[Q_U], grams[0])
    mx.product(adjoint, columns[INVERSE_U], grams[1])
    for k in range(count):
        for j in range(k + 1):
            system[k, j] = prices[k] * prices[j] * mx.real_dot(grams[0, k, j], grams[1, k, j])
        system[k, k] += nodes[k, CURVATURE] + prices[k] * vectors[SPARE, k]
        system[k, 0] += nodes[k, COUPLING]
        total = 0.0
        for i in range(columns.shape[1]):
            total += mx.real_dot(columns[Q_U, i, k], columns[INVERSE_U, i, k])
        system[count, k] = -prices[k] * total
    system[count, count] = mx.inner(squares[Q], squares[INVERSE])
    mx.factor_real(system)


@compiled
def aim(work: Workspace, barrier: float, correction: float) -> None:
    """Aim at Q S = τI and y z = τ, less a share of the last direction's second-order error."""
    squares, vectors = work.squares, work.vectors
    if correction > 0:
        _triple_product(work, squares[Q_STEP])
    for i in range(squares.shape[1]):
        for j in range(squares.shape[1]):
            error = squares[SCRATCH_2, i, j] + squares[SCRATCH_2, j, i].conjugate()
            squares[TARGET, i, j] = mx.scaled(barrier, squares[INVERSE, i, j])
            if correction > 0:
                squares[TARGET, i, j] -= mx.scaled(correction / 2, error)
    for k in range(len(work.adjoint)):
        error = vectors[PRICE, k] * vectors[STEP, k] * vectors[SPARE_STEP, k]
        vectors[SPARE_TARGET, k] = barrier - correction * error


@compiled
def direction(work: Workspace, nodes: Array, barrier_change: float) -> None:
    """The Newton direction (in the HKM form) towards the targets that `aim` set."""
    squares, vectors = work.squares, work.vectors
    count, prices, step = len(nodes), vectors[PRICE], vectors[STEP]
    received(work, squares[TARGET], work.columns[SCRATCH_U], step)
    for k in range(count):
        spent = nodes[k, SPENT] + barrier_change * nodes[k, SPENT_DRIFT]
        step[k] = spent + vectors[SPARE_TARGET, k] - prices[k] * step[k]
    step[count] = -1.0
    for i in range(squares.shape[1]):
        step[count] += squares[TARGET, i, i].real
    mx.solve_real(work.system, step)
    for k in range(count):
        spare = vectors[SPARE, k]
        vectors[SPARE_STEP, k] = vectors[SPARE_TARGET, k] / prices[k] - spare * (1 + step[k])
        vectors[TRIAL, k] = prices[k] * step[k]
    slack_matrix(work, step[count], vectors[TRIAL], squares[SLACK_STEP])
    _triple_product(work, squares[Q])
    for i in range(squares.shape[1]):
        for j in range(i + 1):
            coupled = squares[SCRATCH_2, i, j] + squares[SCRATCH_2, j, i].conjugate()
            change = squares[TARGET, i, j] - squares[Q, i, j] - mx.scaled(0.5, coupled)
            squares[Q_STEP, i, j], squares[Q_STEP, j, i] = change, change.conjugate()
        squares[Q_STEP, i, i] = squares[Q_STEP, i, i].real


@compiled
def _triple_product(work: Workspace, left: Array) -> None:
    """left·ΔS·S⁻¹, into SCRATCH_2."""
    squares = work.squares
    mx.product(left, squares[SLACK_STEP], squares[SCRATCH])
    mx.product(squares[SCRATCH], squares[INVERSE], squares[SCRATCH_2])


@compiled
def longest_step(work: Workspace, safety: float) -> float:
    """A step of at most 1 that goes no more than `safety` of the way to any cone's edge."""
    squares, vectors = work.squares, work.vectors
    reach = 1 / safety
    for k in range(len(work.adjoint)):
        fall = max(-vectors[STEP, k], -vectors[SPARE_STEP, k] / vectors[SPARE, k])
        if reach * fall > 1:
            reach = 1 / fall
    # A failed Cholesky factorisation is far cheaper than the eigenvalue that it stands for.
    for matrix, change in ((SLACK, SLACK_STEP), (Q, Q_STEP)):
        cut = 0.03
        while not mx.cholesky(squares[matrix], reach, squares[change], squares[SCRATCH]):
            reach *= 1 - cut
            cut = min(2 * cut, 0.5)
            if not reach > 1e-12:
                return 0.0
    return safety * reach


@compiled
def complementarity(work: Workspace, length: float) -> float:
    """tr(Q S) + y·z after a step of this length."""
    squares, vectors = work.squares, work.vectors
    total = 0.0
    for i in range(squares.shape[1]):
        for j in range(squares.shape[1]):
            total += mx.real_dot(
                squares[Q, i, j] + mx.scaled(length, squares[Q_STEP, i, j]),
                squares[SLACK, i, j] + mx.scaled(length, squares[SLACK_STEP, i, j]),
            )
    for k in range(len(work.adjoint)):
        price = vectors[PRICE, k] * (1 + length * vectors[STEP, k])
        total += price * (vectors[SPARE, k] + length * vectors[SPARE_STEP, k])
    return total


@compiled
def mismatch(work: Workspace, nodes: Array, length: float) -> float:
    """Priced harvested less spent and spare energy after a step; returns the sum of sizes."""
    vectors, total = work.vectors, 0.0
    for k in range(len(nodes)):
        left = vectors[HARVEST, k] - vectors[SPARE, k]
        left += length * (vectors[HARVEST_STEP, k] - vectors[SPARE_STEP, k])
        spent = nodes[k, SPENT] / (1 + length * vectors[STEP, k])
        vectors[MISMATCH, k] = vectors[PRICE, k] * left - spent
        total += abs(vectors[MISMATCH, k])
    return total


@compiled
def decrement(work: Workspace) -> float:
    """The last mismatch in the Newton matrix's norm: about the bits that undoing it costs."""
    residual, system, total = work.vectors[MISMATCH], work.system, 0.0
    residual[-1] = 0.0
    for i in range(len(system)):
        for k in range(i):
            residual[i] -= system[i, k] * residual[k]
        residual[i] *= system[i, i]
        total += residual[i] ** 2
    return total
