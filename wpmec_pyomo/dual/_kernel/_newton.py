"""One Newton step towards the central path of the dual problem

    minimise ρ + profit(y)   subject to   S = ρI − Σ y_k u_k u_kᴴ ⪰ 0,   y ≥ 0.

The multiplier of S is Q/P, and that of y_k is node k's spare power.
"""

from wpmec_pyomo.dual._kernel import _system as system
from wpmec_pyomo.dual._kernel._workspace import (
    INVERSE,
    Q_STEP,
    RELATIVE_STEP,
    SCRATCH,
    SCRATCH_2,
    SLACK,
    SLACK_STEP,
    TARGET,
    U_SCRATCH,
    Q,
    U,
    Workspace,
)
from wpmec_pyomo.physics import _matrices as mx
from wpmec_pyomo.physics._scalar import inlined
from wpmec_pyomo.scenario._values import Array


@inlined
def slack_matrix(work: Workspace, prices: Array, shift: float, out: Array) -> None:
    """shift·I − Σ step_k y_k u_k u_kᴴ."""
    directions, weighted = work.columns[0], work.columns[1]
    for p in range(len(prices)):
        own = prices[p]
        if not own["is_surcharge"]:
            k, weight = own["node"], -own["value"] * own["step"]
            for i in range(len(out)):
                weighted[i, k] = mx.scaled(weight, directions[i, k])
    mx.hermitian_row_products(weighted, directions, out)
    for i in range(len(out)):
        out[i, i] = out[i, i].real + shift


@inlined
def receive(work: Workspace, prices: Array, matrix: Array, product: Array) -> None:
    """Put u_kᴴ·matrix·u_k in the workspace's vector, and the rows uᴴ·matrix in `product`."""
    mx.row_products(work.rows[U], matrix, product)
    for p in range(len(prices)):
        k, beamed = prices[p]["node"], not prices[p]["is_surcharge"]
        work.vector[p] = mx.row_dot(work.rows[U], k, product, k) if beamed else 0.0


@inlined
def aim(work: Workspace, prices: Array, barrier: float, correction: float) -> None:
    """Aim at Q S = τI and y z = τ, less a share of the last direction's second-order error."""
    squares = work.squares
    if correction > 0:
        mx.row_products(squares[Q_STEP], squares[RELATIVE_STEP], squares[SCRATCH_2])
    for i in range(squares.shape[1]):
        for j in range(squares.shape[1]):
            squares[TARGET, i, j] = mx.scaled(barrier, squares[INVERSE, i, j])
            if correction > 0:
                error = squares[SCRATCH_2, i, j] + squares[SCRATCH_2, j, i].conjugate()
                squares[TARGET, i, j] -= mx.scaled(correction / 2, error)
    if barrier > 0:
        receive(work, prices, squares[TARGET], work.rows[U_SCRATCH])
    for p in range(len(prices)):
        own = prices[p]
        own["target"] = barrier - correction * own["value"] * own["step"] * own["spare_step"]
        work.vector[p] = work.vector[p] if barrier > 0 else 0.0


@inlined
def direction(work: Workspace, prices: Array, barrier_change: float) -> float:
    """The HKM direction towards the targets that `aim` has just set. Returns its decrement."""
    squares, vector, last = work.squares, work.vector, len(prices)
    for p in range(last):
        own = prices[p]
        demand = own["demand"] + barrier_change * own["drift"]
        vector[p] = own["target"] + own["value"] * (demand - vector[p])
    vector[last] = mx.trace(squares[TARGET]) - 1 if squares.size else 0.0
    decrement = system.solve(work, prices)
    for p in range(last):
        own = prices[p]
        own["step"] = vector[p]
        own["spare_step"] = own["target"] / own["value"] - own["spare"] * (1 + vector[p])
    slack_matrix(work, prices, vector[last], squares[SLACK_STEP])
    mx.row_products(squares[INVERSE], squares[SLACK_STEP], squares[RELATIVE_STEP])
    mx.row_products(squares[Q], squares[RELATIVE_STEP], squares[SCRATCH_2])
    for i in range(squares.shape[1]):
        for j in range(i + 1):
            coupled = squares[SCRATCH_2, i, j] + squares[SCRATCH_2, j, i].conjugate()
            change = squares[TARGET, i, j] - squares[Q, i, j] - mx.scaled(0.5, coupled)
            squares[Q_STEP, i, j], squares[Q_STEP, j, i] = change, change.conjugate()
        squares[Q_STEP, i, i] = squares[Q_STEP, i, i].real
    return decrement


@inlined
def price_reach(work: Workspace, prices: Array, reach: float, cut: float) -> float:
    """How far the prices can go before they meet their cones' edge, up to `reach`.

    The search starts with steps of the share `cut`.
    """
    for p in range(len(prices)):
        if reach * prices[p]["step"] < -1:
            reach = -1 / prices[p]["step"]
    return _matrix_reach(work, work.squares[SLACK], work.squares[SLACK_STEP], reach, cut)


@inlined
def multiplier_reach(work: Workspace, prices: Array, reach: float, cut: float) -> float:
    for p in range(len(prices)):
        if reach * prices[p]["spare_step"] < -prices[p]["spare"]:
            reach = -prices[p]["spare"] / prices[p]["spare_step"]
    return _matrix_reach(work, work.squares[Q], work.squares[Q_STEP], reach, cut)


@inlined
def _matrix_reach(work: Workspace, matrix: Array, change: Array, reach: float, cut: float) -> float:
    """A failed Cholesky factorisation is far cheaper than the eigenvalue that it stands for."""
    while not mx.cholesky(matrix, reach, change, work.squares[SCRATCH]):
        reach *= 1 - cut
        cut = min(2 * cut, 0.5)
        if not reach > 1e-12:
            return 0.0
    return reach


@inlined
def complementarity(work: Workspace, prices: Array, length: float) -> float:
    """tr(Q S) + y·z after a step of this length."""
    squares, total = work.squares, 0.0
    for i in range(squares.shape[1]):
        for j in range(squares.shape[1]):
            total += mx.real_dot(
                squares[Q, i, j] + mx.scaled(length, squares[Q_STEP, i, j]),
                squares[SLACK, i, j] + mx.scaled(length, squares[SLACK_STEP, i, j]),
            )
    for p in range(len(prices)):
        own = prices[p]
        value = own["value"] * (1 + length * own["step"])
        total += value * (own["spare"] + length * own["spare_step"])
    return total


@inlined
def mismatch(work: Workspace, prices: Array, length: float) -> float:
    """Put priced supply less demand after a step in the vector. Returns the sum of sizes."""
    total = 0.0
    for p in range(len(prices)):
        own = prices[p]
        left = own["received"] - own["spare"] + length * (own["received_step"] - own["spare_step"])
        work.vector[p] = own["value"] * (left - own["demand"])
        total += abs(work.vector[p])
    work.vector[len(prices)] = 0.0
    return total
