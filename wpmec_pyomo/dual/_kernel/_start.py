"""A well-centred first point."""

from wpmec_pyomo.dual._kernel import _newton as nw
from wpmec_pyomo.dual._kernel._workspace import (
    LOWER,
    Q_STEP,
    SCRATCH,
    SLACK,
    SLACK_STEP,
    Q,
    U,
    Workspace,
)
from wpmec_pyomo.physics import _harvesters as harvesters
from wpmec_pyomo.physics import _matrices as mx
from wpmec_pyomo.physics._problem import Problem
from wpmec_pyomo.physics._response import start_responses
from wpmec_pyomo.physics._scalar import scalar, sqrt
from wpmec_pyomo.proof._smooth_dual import beam_weight, takes_part
from wpmec_pyomo.scenario._values import Array


@scalar
def set_directions(problem: Problem, channels: Array, work: Workspace) -> None:
    for k in range(len(problem.nodes)):
        weight = beam_weight(problem, k)
        for i in range(work.rows.shape[2]):
            work.columns[0, i, k] = mx.scaled(weight, channels[k, i])
            work.rows[U, k, i] = work.columns[0, i, k].conjugate()


@scalar
def start(
    problem: Problem, work: Workspace, prices: Array, terms: int, careful: bool
) -> tuple[float, float]:
    """Returns ρ and τ."""
    squares, barrier = work.squares, 0.0
    for k in range(len(problem.nodes)):
        barrier += 0.3 * problem.nodes[k]["most_bits"] / (terms * problem.duration)
    _start_prices(problem, work, prices, barrier, careful)
    for p in range(len(prices)):
        prices[p]["step"] = 1.0
    nw.slack_matrix(work, prices, 0.0, squares[SLACK])
    # The Frobenius norm is above the largest eigenvalue, and far cheaper.
    power_price = sqrt(mx.inner(squares[SLACK], squares[SLACK])) + barrier
    rank = squares.shape[1]
    for i in range(rank):
        squares[SLACK, i, i] += power_price
    mx.cholesky(squares[SLACK], 0.0, squares[SLACK], squares[LOWER])
    mx.invert_factored(squares[LOWER], squares[SCRATCH], squares[Q])
    trace = mx.trace(squares[Q])
    for i in range(rank):
        for j in range(rank):
            squares[Q, i, j] = mx.scaled(1 / trace, squares[Q, i, j])
            squares[Q_STEP, i, j] = squares[SLACK_STEP, i, j] = 0
    return power_price if rank else 0.0, barrier


@scalar
def _start_prices(
    problem: Problem, work: Workspace, prices: Array, barrier: float, careful: bool
) -> None:
    """Bits mostly go as the cube root of energy, which is then worth a third of them.

    On a weak link they go as the energy itself, and a lower price makes demand explode. So a
    careful start prices energy at all the bits that it could serve, where no node wants more.
    """
    own_share, offloaded_share = (1.0, 1.0) if careful else (1 / 3, 0.05)
    start_responses(problem, work.responses)
    offloaded = 0.0
    for k in range(1, len(problem.nodes)):
        offloaded += problem.nodes[k]["most_bits"]
    for p in range(len(prices)):
        own = prices[p]
        k, node = own["node"], problem.nodes[own["node"]]
        worth = own_share * node["most_bits"] + barrier * problem.duration
        worth += 0.0 if k else offloaded_share * offloaded
        own["value"] = worth / node["most_energy"] if takes_part(problem, k) else barrier
        if own["is_surcharge"]:
            received, price = problem.power * node["reach"], own["value"]
            kept = harvesters.harvest(node, received)[0] / (node["efficiency"] * received)
            if node["harvester"] == harvesters.CLIPPED:
                prices[p - 1]["value"] = price * kept / 2
            else:
                prices[p - 1]["value"] = price * kept * kept
            least = sqrt(barrier * price / node["saturation"])
            own["value"] = max(price - prices[p - 1]["value"], min(least, price))
    for p in range(len(prices)):
        own = prices[p]
        own["trial"], own["spare"] = own["value"], barrier / own["value"]
        own["step"] = own["spare_step"] = own["received_step"] = own["received"] = 0.0
