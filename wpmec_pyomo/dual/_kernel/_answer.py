"""From an iterate to a feasible allocation and its certificate."""

from typing import NamedTuple

from wpmec_pyomo.dual._kernel._workspace import BEAMS, IDENTITY, SCRATCH, Q, Workspace
from wpmec_pyomo.physics import _matrices as mx
from wpmec_pyomo.physics._problem import Problem
from wpmec_pyomo.physics._scalar import scalar
from wpmec_pyomo.proof._outcomes import Outcomes, Scratch, certify_draw, repair_draw
from wpmec_pyomo.proof._smooth_dual import read_prices
from wpmec_pyomo.scenario._values import Array


class Answer(NamedTuple):
    """Where one draw's answer goes."""

    outcomes: Outcomes
    row: int
    channels: Array
    basis: Array
    scratch: Scratch
    best_factor: Array
    best_nodes: Array
    """Each node's three slots and two prices."""


@scalar
def write_iterate(problem: Problem, work: Workspace, prices: Array, answer: Answer) -> None:
    squares, found, b = work.squares, answer.outcomes, answer.row
    nudge = 0.0  # Rounding can leave Q a hair outside its cone.
    while not mx.cholesky(squares[Q], nudge, squares[IDENTITY], squares[SCRATCH]) and nudge < 1:
        nudge = max(100 * nudge, 1e-15)
    for i in range(squares.shape[1]):
        for j in range(i + 1):
            squares[BEAMS, j, i] = squares[SCRATCH, i, j].conjugate()
    mx.row_products(answer.basis, squares[BEAMS], found.factor[b])
    for k in range(1, len(problem.nodes)):
        response = work.responses[k]
        bits = response["load"] * problem.duration
        found.slots[b, k - 1, 0] = bits * response["offload"]
        found.slots[b, k - 1, 1] = bits * response["compute"]
        found.slots[b, k - 1, 2] = bits * response["download"]
    read_prices(problem, prices, found.energy_prices[b], found.received_prices[b])


@scalar
def settle(problem: Problem, answer: Answer) -> float:
    """Make what was written feasible, and return its proved gap."""
    repair_draw(problem, answer.channels, answer.outcomes, answer.row, True, answer.scratch)
    certify_draw(problem, answer.channels, answer.outcomes, answer.row, answer.scratch)
    return answer.outcomes.gap[answer.row]


@scalar
def remember(answer: Answer) -> None:
    found, b, kept = answer.outcomes, answer.row, answer.best_nodes
    mx.copy(found.factor[b], answer.best_factor)
    for k in range(len(kept)):
        kept[k, 3], kept[k, 4] = found.energy_prices[b, k], found.received_prices[b, k]
        for i in range(3 if k else 0):
            kept[k, i] = found.slots[b, k - 1, i]


@scalar
def recall(answer: Answer) -> None:
    found, b, kept = answer.outcomes, answer.row, answer.best_nodes
    mx.copy(answer.best_factor, found.factor[b])
    for k in range(len(kept)):
        found.energy_prices[b, k], found.received_prices[b, k] = kept[k, 3], kept[k, 4]
        for i in range(3 if k else 0):
            found.slots[b, k - 1, i] = kept[k, i]
