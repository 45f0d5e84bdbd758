"""Follow the central path for one scenario, with Mehrotra's predictor and corrector."""

import math
import time
from typing import NamedTuple

import numba

from wpmec_pyomo.dual._kernel import _matrices as mx
from wpmec_pyomo.dual._kernel import _newton as nw
from wpmec_pyomo.dual._kernel import _response as response
from wpmec_pyomo.dual._kernel._compile import allocating, compiled
from wpmec_pyomo.dual._kernel._newton import Workspace
from wpmec_pyomo.scenario._values import Array


class Plan(NamedTuple):
    equal_time: bool
    target_gap: float
    max_iterations: int
    deadline: float
    caution: float
    """From 0, the fastest on most scenarios, to 1, which keeps close to the central path."""


@allocating
def _now() -> float:
    with numba.objmode(now="float64"):
        now = time.perf_counter()
    return now


@compiled
def follow_path(
    work: Workspace,
    nodes: Array,
    shares: Array,
    plan: Plan,
    best_nodes: Array,
    best_factor: Array,
    history: Array,
) -> int:
    """Keep the best iterate's slots and prices, and its factor of Q. Returns the iterations."""
    squares, vectors = work.squares, work.vectors
    count, rank = work.adjoint.shape
    power_price, barrier = _start(work, nodes, shares)
    profit = response.respond(nodes, vectors[nw.PRICE], barrier, plan.equal_time)
    best_gap, iteration = math.inf, 0
    while True:
        nw.received(work, squares[nw.Q], work.columns[nw.Q_U], vectors[nw.HARVEST])
        slackness, bound = nw.complementarity(work, 0.0), power_price + profit
        loss = nw.mismatch(work, nodes, 0.0) + _unaffordable_bits(work, nodes)
        gap = (slackness + loss + (count - 1) * barrier) / bound
        if iteration < len(history):
            history[iteration] = bound
        if gap < best_gap and _keep(work, nodes, best_nodes, best_factor):
            best_gap = gap
        if not gap > plan.target_gap or iteration >= plan.max_iterations:
            return iteration
        if plan.deadline < math.inf and _now() > plan.deadline:
            return iteration
        iteration += 1

        nw.factor_system(work, nodes)
        decrement = nw.decrement(work)
        least = 0.2 * plan.target_gap * bound / (rank + 2 * count)
        goal, length = _choose_step(work, nodes, barrier, least, slackness, decrement, plan.caution)
        # The energies are not linear in the prices, so a step can undo more than it gains.
        for _ in range(40):
            for k in range(count):
                vectors[nw.TRIAL, k] = vectors[nw.PRICE, k] * (1 + length * vectors[nw.STEP, k])
            trial_barrier = barrier + length * (goal - barrier)
            profit = response.respond(nodes, vectors[nw.TRIAL], trial_barrier, plan.equal_time)
            nw.mismatch(work, nodes, length)
            if nw.decrement(work) <= decrement * (1 - 0.01 * length) + slackness:
                break
            length /= 2
        barrier = trial_barrier
        power_price += length * vectors[nw.STEP, count]
        if not _advance(work, length):
            return iteration


@compiled
def _start(work: Workspace, nodes: Array, shares: Array) -> tuple[float, float]:
    """Set a well-centred first point, and return its ρ and τ."""
    squares, vectors = work.squares, work.vectors
    count, rank = work.adjoint.shape
    barrier = 0.3 / (rank + 2 * count)
    for k in range(count):
        # Bits go as the cube root of energy, so a node's energy is worth a third of its bits.
        price = shares[k] / 3 + barrier + (0.0 if k else 0.05 * (1 - shares[0]))
        vectors[nw.PRICE, k], vectors[nw.SPARE, k] = price, barrier / price
        vectors[nw.STEP, k] = vectors[nw.SPARE_STEP, k] = vectors[nw.HARVEST_STEP, k] = 0.0
        nodes[k, response.SPEED], nodes[k, response.COUPLING] = shares[k], 0.0
        nodes[k, response.OFFLOAD_EXPONENT] = nodes[k, response.REPLY_EXPONENT] = 1.0
    nw.slack_matrix(work, 0.0, vectors[nw.PRICE], squares[nw.SLACK])
    # The Frobenius norm is above the largest eigenvalue, and far cheaper.
    power_price = math.sqrt(mx.inner(squares[nw.SLACK], squares[nw.SLACK])) + barrier
    for i in range(rank):
        squares[nw.SLACK, i, i] += power_price
    mx.cholesky(squares[nw.SLACK], 0.0, squares[nw.SLACK], squares[nw.LOWER])
    mx.invert_factored(squares[nw.LOWER], squares[nw.SCRATCH], squares[nw.Q])
    trace = 0.0
    for i in range(rank):
        trace += squares[nw.Q, i, i].real
    for i in range(rank):
        for j in range(rank):
            squares[nw.Q, i, j] = mx.scaled(1 / trace, squares[nw.Q, i, j])
            squares[nw.Q_STEP, i, j] = squares[nw.SLACK_STEP, i, j] = 0
    return power_price, barrier


@compiled
def _unaffordable_bits(work: Workspace, nodes: Array) -> float:
    """Trimming a load to the harvest costs bits even where the helper's energy is cheap."""
    total = 0.0
    for k in range(1, len(nodes)):
        harvest = work.vectors[nw.PRICE, k] * work.vectors[nw.HARVEST, k]
        if nodes[k, response.SPENT] > harvest:
            total += nodes[k, response.LOAD] * (1 - harvest / nodes[k, response.SPENT]) / 3
    return total


@compiled
def _keep(work: Workspace, nodes: Array, best_nodes: Array, best_factor: Array) -> bool:
    squares = work.squares
    if not mx.cholesky(squares[nw.Q], 0.0, squares[nw.Q], squares[nw.SCRATCH]):
        return False
    for k in range(len(nodes)):
        for slot in range(3):
            best_nodes[k, slot] = nodes[k, response.OFFLOAD_SLOT + slot]
        best_nodes[k, 3] = work.vectors[nw.PRICE, k]
    for i in range(len(best_factor)):
        for j in range(i + 1):
            best_factor[i, j] = squares[nw.SCRATCH, i, j]
    return True


@compiled
def _choose_step(
    work: Workspace,
    nodes: Array,
    barrier: float,
    least_barrier: float,
    slackness: float,
    decrement: float,
    caution: float,
) -> tuple[float, float]:
    """Leave the direction in the workspace. Returns the τ that it aims at, and its length."""
    pairs = work.adjoint.shape[0] + work.adjoint.shape[1]
    nw.aim(work, 0.0, 0.0)
    nw.direction(work, nodes, -barrier)
    reach = nw.longest_step(work, 1.0)
    centring = max((nw.complementarity(work, reach) / slackness) ** 2, 0.005 + 0.1 * caution)
    # τ must not fall far below the error that remains, or the iterates jam at the boundary.
    wanted = max(centring * slackness, (0.5 + 3.5 * caution) * decrement) / pairs
    goal = min(slackness / pairs, max(wanted, least_barrier))
    nw.aim(work, goal, reach * reach if reach < 0.5 + caution else 1.0)
    nw.direction(work, nodes, goal - barrier)
    length = nw.longest_step(work, 0.9 + 0.098 * reach - 0.15 * caution)
    harvest_step = work.vectors[nw.HARVEST_STEP]
    nw.received(work, work.squares[nw.Q_STEP], work.columns[nw.SCRATCH_U], harvest_step)
    return goal, length


@compiled
def _advance(work: Workspace, length: float) -> bool:
    """Take the step. False means that rounding has ended all progress."""
    squares, vectors = work.squares, work.vectors
    for k in range(len(work.adjoint)):
        vectors[nw.PRICE, k] = vectors[nw.TRIAL, k]
        vectors[nw.SPARE, k] += length * vectors[nw.SPARE_STEP, k]
    mx.add_scaled(squares[nw.Q], length, squares[nw.Q_STEP])
    mx.add_scaled(squares[nw.SLACK], length, squares[nw.SLACK_STEP])
    slack = squares[nw.SLACK]
    return length > 1e-10 and mx.cholesky(slack, 0.0, slack, squares[nw.LOWER])
