"""Two rules for a step: a bold one that is nearly always enough, and one that always converges."""

import math

from wpmec_pyomo.dual._kernel import _newton as nw
from wpmec_pyomo.dual._kernel import _system as system
from wpmec_pyomo.dual._kernel._workspace import (
    LOWER,
    Q_STEP,
    SCRATCH,
    SCRATCH_2,
    SLACK,
    SLACK_STEP,
    U_SCRATCH,
    Q,
    Workspace,
)
from wpmec_pyomo.physics import _matrices as mx
from wpmec_pyomo.physics._problem import Problem
from wpmec_pyomo.physics._scalar import inlined, scalar
from wpmec_pyomo.proof._smooth_dual import evaluate
from wpmec_pyomo.scenario._values import Array

_ROUGH, _FINE = 0.15, 0.03
Step = tuple[float, float, float]
"""The new τ, the change of ρ, and the dual function less ρ. A τ of NaN means no progress."""


@scalar
def bold_step(
    problem: Problem, work: Workspace, prices: Array, barrier: float, least: float, slackness: float
) -> Step:
    """Mehrotra's predictor and corrector. Needs the present mismatch in the vector."""
    pairs, decrement = len(prices) + work.squares.shape[1], system.energy_norm(work, prices)
    nw.aim(work, prices, 0.0, 0.0)
    nw.direction(work, prices, -barrier)
    reach = nw.multiplier_reach(work, prices, nw.price_reach(work, prices, 1.0, _ROUGH), _ROUGH)
    progress = nw.complementarity(work, prices, reach) / slackness
    # τ must not fall far below the error that remains, or the iterates jam at the boundary.
    wanted = max(max(progress * progress, 0.005) * slackness, 0.5 * decrement) / pairs
    goal = min(slackness / pairs, max(wanted, least))
    nw.aim(work, prices, goal, reach * reach if reach < 0.5 else 1.0)
    nw.direction(work, prices, goal - barrier)
    power_step, safety = work.vector[len(prices)], 0.9 + 0.098 * reach
    length = nw.price_reach(work, prices, 1 / safety, _FINE)
    length = safety * nw.multiplier_reach(work, prices, length, _FINE)
    nw.receive(work, prices, work.squares[Q_STEP], work.rows[U_SCRATCH])
    for p in range(len(prices)):
        prices[p]["received_step"] = work.vector[p]
    # Demand is not linear in the prices, so a step can undo more than it gains.
    while length > 1e-4:
        trial_barrier = barrier + length * (goal - barrier)
        value = _try(problem, work, prices, length, trial_barrier)
        nw.mismatch(work, prices, length)
        if system.energy_norm(work, prices) <= decrement * (1 - 0.01 * length) + slackness:
            moved = _advance(work, prices, length, length)
            return trial_barrier if moved else math.nan, length * power_step, value
        length /= 2
    return math.nan, 0.0, 0.0


@scalar
def careful_step(
    problem: Problem, work: Workspace, prices: Array, barrier: float, least: float
) -> Step:
    """Descend on the barrier function, which is convex, and lower τ only near its minimum.

    The Newton matrix is positive definite, so the direction descends, and the search ends where
    the slope has lost half its size but not its sign. So the prices converge for each τ.
    """
    goal = barrier
    while True:
        nw.aim(work, prices, goal, 0.0)
        decrement = nw.direction(work, prices, goal - barrier)
        if not (goal == barrier and decrement < barrier and barrier > least):
            break
        goal = max(barrier / 5, least)
    barrier = goal
    power_step = work.vector[len(prices)]
    length = high = 0.95 * nw.price_reach(work, prices, 1 / 0.95, _FINE)
    low = 0.0
    for attempt in range(30):
        value = _try(problem, work, prices, length, barrier)
        slope = power_step + _slope(work, prices, length, barrier)
        if slope <= 0.01 * barrier and (attempt == 0 or slope >= -0.5 * decrement):
            break
        low, high = (length, high) if slope < 0 else (low, length)
        length = low + (0.5 if attempt else 0.9) * (high - low) if attempt < 29 else length
    moved = _advance(
        work, prices, length, 0.95 * nw.multiplier_reach(work, prices, 1 / 0.95, _FINE)
    )
    return barrier if moved else math.nan, length * power_step, value


@scalar
def _slope(work: Workspace, prices: Array, length: float, barrier: float) -> float:
    """That of the barrier function less ρ, along the direction, at the trial prices."""
    squares = work.squares
    if not mx.cholesky(squares[SLACK], length, squares[SLACK_STEP], squares[LOWER]):
        return math.inf
    mx.invert_factored(squares[LOWER], squares[SCRATCH], squares[SCRATCH_2])
    slope = -barrier * mx.inner(squares[SCRATCH_2], squares[SLACK_STEP])
    for p in range(len(prices)):
        own = prices[p]
        slope -= own["value"] * own["step"] * (own["demand"] + barrier / own["trial"])
    return slope


@inlined
def _try(problem: Problem, work: Workspace, prices: Array, length: float, barrier: float) -> float:
    for p in range(len(prices)):
        prices[p]["trial"] = prices[p]["value"] * (1 + length * prices[p]["step"])
    return evaluate(problem, work.responses, prices, barrier)


@inlined
def _advance(work: Workspace, prices: Array, length: float, multiplier_length: float) -> bool:
    """Move to the trial prices. False means that rounding has ended all progress."""
    squares = work.squares
    for p in range(len(prices)):
        own = prices[p]
        own["value"] = own["trial"]
        own["spare"] += multiplier_length * own["spare_step"]
    mx.add_scaled(squares[Q], multiplier_length, squares[Q_STEP])
    mx.add_scaled(squares[SLACK], length, squares[SLACK_STEP])
    return mx.cholesky(squares[SLACK], 0.0, squares[SLACK], squares[LOWER])
