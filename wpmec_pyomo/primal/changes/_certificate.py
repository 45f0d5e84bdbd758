"""The proof for a changed model. Everything in it is recomputed by the true laws."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.primal.changes._bound import changed_bound
from wpmec_pyomo.primal.changes._changes import ModelChanges, ReturnedPoint, bounds_of
from wpmec_pyomo.primal.changes._linear import LinearChanges, NotProvableError
from wpmec_pyomo.primal.changes._multipliers import AuxiliaryProgram, ChangeMultipliers
from wpmec_pyomo.primal.model._scaling import TypicalSizes
from wpmec_pyomo.primal.model._state import ModelState, state_of
from wpmec_pyomo.proof._results import Results
from wpmec_pyomo.results._status import ModelCertificate

# What a solver leaves between a variable and a bound that it rests on.
_NOISE = 1e-6


def prove(
    model: Any,
    linear: LinearChanges,
    point: ReturnedPoint,
    batch: Batch,
    results: Results,
    tolerance: float,
) -> tuple[ModelCertificate, Results | None, Any]:
    """Bound the changed model's optimum, and compare the repaired allocation with it.

    Returns the certificate, the prices (None if no bound is finite), and a variable of the
    modeller's that lacks a bound which the proof needs, or None. With such a variable the bound
    holds only within its box: enough to expose a wrong answer, but no proof.
    """
    state = state_of(model)
    violation = _snap_to_bounds(linear, point, tolerance)
    maximand = linear.sign * point.value(linear.objective.expr)
    best: tuple[float, Results | None, Any] = math.inf, None, None

    def rank(bound: float, _: Any, unbounded: Any) -> tuple[bool, bool, float]:
        is_short = not _gap(maximand, bound) <= tolerance
        return is_short, not is_short and unbounded is not None, bound

    for multipliers in _candidates(model, state, linear, batch, results, maximand):
        found = changed_bound(batch, results, state.structure, linear, multipliers)
        best = min(best, found, key=lambda each: rank(*each))
        if _gap(maximand, best[0]) <= tolerance / 2 and (best[2] is None or _is_free(best[2])):
            break
    bound, prices, unbounded = best
    proof = ModelCertificate(
        linear.sign * maximand, linear.sign * bound, _gap(maximand, bound), violation
    )
    return proof, prices, unbounded


def better_objective(
    model: Any,
    changes: ModelChanges,
    point: ReturnedPoint,
    batch: Batch,
    results: Results,
    share: float,
) -> float | None:
    """The objective at a feasible point that is better by this share, if one step finds one.

    This tests a solver's word on a smooth change. The step is one of Frank and Wolfe's: a line
    search towards the optimum of the linearised model, along which the convex laws keep holding.
    """
    try:
        linear = LinearChanges(model, changes, point, linearise=True)
    except NotProvableError:
        return None
    objective, estimate = linear.objective.expr, TypicalSizes.estimate(batch, 1e-3)
    now, _, largest_term, _ = point.magnitude(objective)
    size, allowed = max(abs(now), largest_term), point.worst_violation()[0] + _NOISE / 100
    target = AuxiliaryProgram(state_of(model), estimate, linear).optimum(
        estimate.around(results), 0.02, size
    )
    if target is None:
        return None
    members = [linear.member(number) for number in range(len(linear.columns))]
    start = np.array([point.value(member) for member in members])
    found = None
    for step in (*0.25 ** np.arange(8), 0.0):  # The last puts the point back.
        for member, number in zip(
            members, start + step * np.nan_to_num(target - start), strict=True
        ):
            point.move(member, float(number))
        is_better = linear.sign * ((moved := point.value(objective)) - now) > share * size
        if found is None and is_better and point.worst_violation()[0] <= allowed:
            found = moved
    return found


def _is_free(variable: Any) -> bool:
    return variable.bounds == (None, None)


def _snap_to_bounds(linear: LinearChanges, point: ReturnedPoint, tolerance: float) -> float:
    """Take the noise out of the modeller's variables, which a large penalty would multiply.

    Those next to the bound that the objective prefers move onto it, unless that breaks a
    constraint. Returns the violation.
    """
    violation, moves = point.worst_violation()[0], []
    for number in linear.boxes.keys() & linear.maximand.terms.keys():
        variable = linear.columns[number].key
        now, best = point.value(variable), bounds_of(variable)[linear.maximand.terms[number] > 0]
        if 0 < abs(now - best) <= _NOISE:
            moves.append((variable, now))
            point.move(variable, best)
    if moves and (moved := point.worst_violation()[0]) <= max(violation, tolerance / 100):
        return moved
    for move in moves:
        point.move(*move)
    return violation


def _candidates(
    model: Any,
    state: ModelState,
    linear: LinearChanges,
    batch: Batch,
    results: Results,
    maximand: float,
) -> Iterator[ChangeMultipliers]:
    """The solver's own multipliers, and then the auxiliary program's at several scalings."""
    yield from (own := ChangeMultipliers.from_solver(model, linear)).variants(linear)
    yield own.zeroed()  # Where nothing binds, a solver's are noise.
    estimate = TypicalSizes.estimate(batch, 1e-3)
    around, auxiliary = estimate.around(results), AuxiliaryProgram(state, estimate, linear)
    for sizes, series_below in ((around, 0.02), (estimate, 0.02), (around, 0.1), (around, 0.0)):
        if (found := auxiliary.multipliers(sizes, series_below, maximand)) is not None:
            yield from found.variants(linear)


def _gap(maximand: float, bound: float) -> float:
    if not math.isfinite(bound):
        return math.inf
    return abs(bound - maximand) / (max(abs(bound), abs(maximand)) or 1.0)
