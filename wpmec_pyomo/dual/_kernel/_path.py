"""Follow the central path for one scenario, until the certificate proves a point on it."""

import math
from typing import NamedTuple

from wpmec_pyomo.dual._kernel import _newton as nw
from wpmec_pyomo.dual._kernel import _system as system
from wpmec_pyomo.dual._kernel._answer import Answer, recall, remember, settle, write_iterate
from wpmec_pyomo.dual._kernel._start import start
from wpmec_pyomo.dual._kernel._steps import bold_step, careful_step
from wpmec_pyomo.dual._kernel._watch import is_overdue
from wpmec_pyomo.dual._kernel._workspace import INVERSE, LOWER, SCRATCH, U_Q, Q, Workspace
from wpmec_pyomo.physics import _matrices as mx
from wpmec_pyomo.physics._problem import Problem, works
from wpmec_pyomo.physics._scalar import EPSILON, scalar
from wpmec_pyomo.proof._smooth_dual import evaluate
from wpmec_pyomo.scenario._values import Array


class Attempt(NamedTuple):
    tolerance: float
    careful: bool
    max_iterations: int
    max_misses: int
    """How many points that looked good enough may turn out not to be."""
    watched: bool
    """Whether to call back at each iteration, for the time limit, progress and Ctrl-C."""


@scalar
def follow_path(
    problem: Problem,
    work: Workspace,
    prices: Array,
    attempt: Attempt,
    answer: Answer,
    history: Array,
) -> int:
    """Returns the iterations. `history` takes the bound at each, as far as it has room."""
    squares, nodes, useful = work.squares, len(problem.nodes), False
    for k in range(nodes):
        useful = useful or works(problem, k)
    if not useful:
        settle(problem, answer)
        return 0
    terms = squares.shape[1] + len(prices) + nodes
    power_price, barrier = start(problem, work, prices, terms, attempt.careful)
    value = evaluate(problem, work.responses, prices, barrier)
    aim, best_gap, iteration, misses = attempt.tolerance, math.inf, 0, 0
    while True:
        nw.receive(work, prices, squares[Q], work.rows[U_Q])
        for p in range(len(prices)):
            prices[p]["received"] = work.vector[p]
        slackness, bound = nw.complementarity(work, prices, 0.0), abs(power_price + value)
        # The repair wins back most of the slack.
        guess = (0.3 * (slackness + nodes * barrier) + nw.mismatch(work, prices, 0.0)) / bound
        if iteration < len(history) and barrier > 0:
            history[iteration] = bound * problem.duration
        last = iteration >= attempt.max_iterations or not barrier > 0
        last = last or (attempt.watched and is_overdue(iteration, guess) > 0)
        if last or guess <= aim or barrier <= 1.5 * _least_barrier(aim, bound, terms):
            write_iterate(problem, work, prices, answer)
            gap = settle(problem, answer)
            if gap <= attempt.tolerance:
                return iteration
            if gap < best_gap:
                best_gap = gap
                remember(answer)
            misses += 1
            if last or misses > attempt.max_misses:
                if best_gap < math.inf and gap != best_gap:
                    recall(answer)
                    settle(problem, answer)
                return iteration
            if guess <= aim:  # Otherwise the point is off centre, and needs no lower τ.
                aim /= 8
        iteration += 1
        mx.invert_factored(squares[LOWER], squares[SCRATCH], squares[INVERSE])
        system.factor(work, prices)
        least = _least_barrier(aim, bound, terms)
        if attempt.careful:
            barrier, change, value = careful_step(problem, work, prices, barrier, least)
        else:
            barrier, change, value = bold_step(problem, work, prices, barrier, least, slackness)
        power_price += change


@scalar
def _least_barrier(aim: float, bound: float, terms: int) -> float:
    return max(0.4 * aim, EPSILON) * bound / terms
