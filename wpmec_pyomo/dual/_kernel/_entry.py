"""Solve, repair and certify each draw of a batch."""

import numpy as np

from wpmec_pyomo.dual._kernel._answer import Answer
from wpmec_pyomo.dual._kernel._path import Attempt, follow_path
from wpmec_pyomo.dual._kernel._start import set_directions
from wpmec_pyomo.dual._kernel._workspace import workspace
from wpmec_pyomo.physics._problem import Draws, new_tables, problem_of
from wpmec_pyomo.physics._scalar import allocating
from wpmec_pyomo.proof._outcomes import Outcomes, proof_workspace
from wpmec_pyomo.proof._smooth_dual import PRICE, list_prices
from wpmec_pyomo.scenario._values import Array


@allocating
def solve_draws(
    draws: Draws,
    in_span: Array,
    basis: Array,
    attempt: Attempt,
    outcomes: Outcomes,
    iterations: Array,
    history: Array,
) -> None:
    """`in_span` has the channels in the `basis`, which has no columns under fixed beams."""
    count, nodes, antennas = draws.channels.shape
    rank, tables = basis.shape[2], new_tables(nodes)
    work, prices = workspace(rank, nodes, 2 * nodes), np.zeros(2 * nodes, PRICE)
    scratch = proof_workspace(nodes, antennas, rank)
    best = np.zeros((antennas, rank), np.complex128), np.zeros((nodes, 5))
    for b in range(count):
        problem = problem_of(draws, b, *tables)
        answer = Answer(
            outcomes, b, draws.channels[b], basis[min(b, len(basis) - 1)], scratch, *best
        )
        set_directions(problem, in_span[b], work)
        unknowns = prices[: list_prices(problem, prices)]
        iterations[b] = follow_path(problem, work, unknowns, attempt, answer, history[b])
