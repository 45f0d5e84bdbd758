"""Solve a scaled problem, and solve it again if the answer shows that the sizes were wrong."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wpmec_pyomo.backends._balance import ORDINARY
from wpmec_pyomo.backends._program import Array, ConeResult, Controls, Outcome

# A solver's tolerances are absolute below 1, so an objective this small has lost two digits.
_SMALL = 1e-2
# Below this it cannot be told from 0.
_NOISE = 1e-7
_AGREED = 1e-6
# A variable this many times its size loosens the tolerances of all the others.
_LARGE = 1e4
_MOST_ZOOMS = 3
_BREACHED, _SHRINK = 1e-7, 1e-2
_MAY_BE_OUR_FAULT = (Outcome.ITERATION_LIMIT, Outcome.STALLED, Outcome.ERROR)


class Zoom(NamedTuple):
    """Scale for this point, ignoring stated factors. No size falls below `shrink` × its last."""

    x: Array
    shrink: float
    former_sizes: Sequence[float]


class Pass(NamedTuple):
    result: ConeResult
    """In the modeller's units."""
    cost: float
    """The objective, signed so that less is better."""
    magnitude: float
    """The largest term of the objective at the answer."""
    factor: float
    """What the solver's objective was multiplied by."""
    breach: float = 0.0
    """The worst violation of a row, relative to its terms at the answer."""
    has_cones: bool = False
    """`breach` says nothing of them."""

    @property
    def share(self) -> float:
        """The size of the objective as the solver saw it."""
        return self.magnitude * self.factor

    @property
    def is_optimal(self) -> bool:
        return self.result.outcome == Outcome.OPTIMAL

    def is_no_worse_than(self, other: "Pass", factor: float) -> bool:
        return (self.cost - other.cost) * factor < _AGREED


Attempt = Callable[[Sequence[float], Zoom | None, Controls], Pass]


def solve_in_passes(
    attempts: Sequence[Attempt],
    sizes: Sequence[float],
    stated: Sequence[float | None],
    controls: Controls,
    has_small_data: Callable[[], bool],
) -> ConeResult:
    """A later pass counts only if it is optimal, and agrees with what the earlier one showed.

    If the objective has a stated factor, the first of `attempts` uses it and the second does not.
    """
    attempt = attempts[0]
    best = latest = attempt(sizes, None, controls)
    if not controls.checks_sizes:
        return best.result
    steps, seconds = best.result.iterations, best.result.seconds
    plain = [size or 1.0 for size in stated]

    def again(sizes: Sequence[float], zoom: Zoom | None, allowed: Controls) -> Pass | None:
        nonlocal steps, seconds, latest
        if (left := allowed.after(steps, seconds)) is None:
            return None
        found = latest = attempt(sizes, zoom, left)
        steps, seconds = steps + found.result.iterations, seconds + found.result.seconds
        return found if found.is_optimal else None

    # A factor outlives the expression that it was stated for.
    attempt, is_ray = attempts[-1], best.result.outcome == Outcome.UNBOUNDED
    is_unfit = best.result.outcome != Outcome.INFEASIBLE and not _SMALL <= best.share <= _LARGE
    if len(attempts) > 1 and (is_ray or is_unfit):
        found = again(sizes, None, controls)
        if found and (not best.is_optimal or found.is_no_worse_than(best, best.factor)):
            best = found
    if list(sizes) != plain and best.result.outcome in _MAY_BE_OUR_FAULT:
        found, guessed = again(plain, None, controls), np.not_equal(sizes, plain)
        # Among tiny values, a solver that works at size 1 would call anything optimal.
        largest = abs(found.result.x[: len(plain)][guessed]).max() if found else 0.0
        if found and largest > ORDINARY[0] and found.share >= _SMALL:
            best, sizes = found, plain
    may_be_zero = set(sizes) <= {1.0}
    for _ in range(_MOST_ZOOMS if best.is_optimal or best.result.outcome == Outcome.STALLED else 0):
        x, share = best.result.x[: len(sizes)], best.share
        is_doubtful = best.breach > _BREACHED or not best.is_optimal
        is_outgrown = (abs(x) > _LARGE * np.array(sizes)).any()
        is_lost = share < _SMALL and not (share < _NOISE and may_be_zero and not has_small_data())
        if not (is_outgrown or is_lost or is_doubtful) or not np.isfinite(x).all():
            break
        shrink = max(share, _NOISE) if is_lost else _SHRINK if is_doubtful else 1.0
        zoom, may_be_zero = Zoom(x, shrink, sizes), True
        sizes = np.maximum(abs(x), shrink * np.array(sizes)).tolist()
        if (found := again(sizes, zoom, replace(controls, patience=5000 + 4 * steps))) is None:
            # An answer that has run away may have been on its way to infinity.
            best = latest if is_outgrown and latest.result.outcome == Outcome.UNBOUNDED else best
            break
        is_mended = is_doubtful and (found.breach < best.breach or not best.is_optimal)
        is_mended |= is_outgrown and best.has_cones
        if not (is_mended or found.is_no_worse_than(best, best.factor)):
            break
        best = found
    return best.result._replace(iterations=steps, seconds=seconds)
