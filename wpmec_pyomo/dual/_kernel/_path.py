"""Follow the central path for one scenario, and keep the best point on it."""

import math
from typing import NamedTuple

from wpmec_pyomo.dual._kernel import _newton as nw
from wpmec_pyomo.dual._kernel import _system as system
from wpmec_pyomo.dual._kernel._start import start
from wpmec_pyomo.dual._kernel._steps import bold_step, careful_step
from wpmec_pyomo.dual._kernel._watch import is_overdue
from wpmec_pyomo.dual._kernel._workspace import (
    BEST,
    INVERSE,
    LOWER,
    SCRATCH,
    U_Q,
    Q,
    Workspace,
)
from wpmec_pyomo.physics import _matrices as mx
from wpmec_pyomo.physics._problem import Problem
from wpmec_pyomo.physics._scalar import scalar
from wpmec_pyomo.proof._smooth_dual import evaluate, read_prices
from wpmec_pyomo.scenario._values import Array


class Attempt(NamedTuple):
    target_gap: float
    careful: bool
    max_iterations: int
    watched: bool
    """Whether to call back at each iteration, for the time limit, progress and Ctrl-C."""


class Best(NamedTuple):
    """The best iterate. Its Q is Bᴴ B, for the layer B of the workspace."""

    slots: Array
    energy_prices: Array
    received_prices: Array


@scalar
def follow_path(
    problem: Problem, work: Workspace, prices: Array, attempt: Attempt, best: Best, history: Array
) -> int:
    """Returns the iterations. `history` takes the bound at each, as far as it has room."""
    squares, nodes = work.squares, len(problem.nodes)
    terms = squares.shape[1] + len(prices) + nodes
    power_price, barrier = start(problem, work, prices, terms)
    value = evaluate(problem, work.responses, prices, barrier)
    best_gap, iteration = math.inf, 0
    while True:
        nw.receive(work, prices, squares[Q], work.rows[U_Q])
        for p in range(len(prices)):
            prices[p]["received"] = work.vector[p]
        slackness, bound = nw.complementarity(work, prices, 0.0), power_price + value
        loss = nw.mismatch(work, prices, 0.0) + _unaffordable_bits(work, prices)
        gap = (slackness + loss + nodes * barrier) / bound
        if iteration < len(history):
            history[iteration] = bound * problem.duration
        if 0 <= gap < best_gap and _keep(problem, work, prices, best):
            best_gap = gap
        if not abs(gap) > attempt.target_gap or iteration >= attempt.max_iterations:
            return iteration
        if attempt.watched and is_overdue(iteration, best_gap) > 0:
            return iteration
        iteration += 1
        mx.invert_factored(squares[LOWER], squares[SCRATCH], squares[INVERSE])
        system.factor(work, prices)
        least = 0.2 * attempt.target_gap * abs(bound) / terms
        if attempt.careful:
            barrier, change, value = careful_step(problem, work, prices, barrier, least)
        else:
            barrier, change, value = bold_step(problem, work, prices, barrier, least, slackness)
        if not barrier > 0:
            return iteration
        power_price += change


@scalar
def _unaffordable_bits(work: Workspace, prices: Array) -> float:
    """Trimming a load to the harvest costs bits even where the node's energy is cheap."""
    total = 0.0
    for p in range(len(prices)):
        own, response = prices[p], work.responses[prices[p]["node"]]
        short = own["demand"] - own["received"]
        if short > 0 and response["spent"] > 0:
            total += response["load"] * min(short * response["price"] / response["spent"], 1.0) / 3
    return total


@scalar
def _keep(problem: Problem, work: Workspace, prices: Array, best: Best) -> bool:
    squares = work.squares
    if not mx.cholesky(squares[Q], 0.0, squares[Q], squares[SCRATCH]):
        return False
    for i in range(squares.shape[1]):
        for j in range(i + 1):
            squares[BEST, j, i] = squares[SCRATCH, i, j].conjugate()
    for k in range(len(best.slots)):
        response = work.responses[k + 1]
        best.slots[k, 0], best.slots[k, 1] = response["offload"], response["compute"]
        best.slots[k, 2] = response["download"]
        bits = response["load"] * problem.duration
        for i in range(3):
            best.slots[k, i] *= bits
    read_prices(problem, prices, best.energy_prices, best.received_prices)
    return True
