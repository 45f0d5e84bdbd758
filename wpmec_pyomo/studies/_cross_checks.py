"""Cross-checks: what the answers of two methods to the same problem must have in common.

A comparison checks every pair of its solutions. A sweep solves a sample of its rows again.
"""

import math
from collections.abc import Iterator
from itertools import combinations, permutations, starmap
from typing import Any, NamedTuple

import numpy as np

from wpmec_pyomo.files._studies import Study
from wpmec_pyomo.methods._solve import solve
from wpmec_pyomo.methods._table import require_able
from wpmec_pyomo.methods._tasks import meet_task
from wpmec_pyomo.numerics._rounding import rounded_up
from wpmec_pyomo.physics._schemes import scheme_named
from wpmec_pyomo.results._format import needs_format_3
from wpmec_pyomo.results._settings import Settings
from wpmec_pyomo.results._solution import Solution
from wpmec_pyomo.results._status import IMPOSSIBLE, OPTIMAL
from wpmec_pyomo.scenario._errors import ScenarioError
from wpmec_pyomo.scenario._scenario import Scenario, Task, draw
from wpmec_pyomo.studies._labels import method_label

AGREE, DISAGREE, UNPROVED, SKIPPED = "agree", "disagree", "unproved", "skipped"
_ROUNDING = 1e-11
_PRICE_MARGIN = 10
_SECOND_METHODS = {"conic": "clarabel", "nlp": "ipopt"}
# A search through Pyomo could take hours. Cut short, it still brackets the optimum.
_MAX_CONVEX_SOLVES = 200


def _under_bound(bits: float, bound: float) -> bool:
    return bits <= bound * (1 + _ROUNDING)


def disagreements(solutions: list[Solution]) -> Iterator[str]:
    """A sentence for each way in which two solutions of one scenario cannot both be right.

    The objective is compared, since the users' bits need not be unique.
    """
    named = [(method_label(solution.method, solution.solver), solution) for solution in solutions]
    for (name, one), (other_name, other) in permutations(named, 2):
        if not _under_bound(one.objective, other.upper_bound):
            yield (
                f"{name} has the objective {one.objective:.12g}, above the bound of "
                f"{rounded_up(other.upper_bound, 12):.12g} from {other_name}"
            )
    for (name, one), (other_name, other) in combinations(named, 2):
        if one.status != OPTIMAL or other.status != OPTIMAL or one.objective == 0:
            continue
        if not math.isclose(one.objective, other.objective, rel_tol=one.tolerance + _ROUNDING):
            yield (
                f"{name} and {other_name} are both certified, but have the objectives "
                f"{one.objective:.12g} and {other.objective:.12g}"
            )
        for k in _differing_prices(one, other):
            yield (
                f"{name} and {other_name} price the energy of {one.scenario.labels[k]} at "
                f"{one.energy_prices[k]:.6g} and {other.energy_prices[k]:.6g} bits/J"
            )


def _differing_prices(one: Solution, other: Solution) -> list[int]:
    """The nodes whose energy prices differ by more than the two gaps allow.

    A relative error d in a price raises the bound by about d² times the price times the node's
    computing energy. So a gap determines a price only to its square root. It does not determine it
    at a node that computes nothing, or where a limit binds, since the rate then ignores the price.
    An error in the user's price can offset one in a helper's, so the looser of the two counts.
    Several users, a free charging time or a choice of routes may leave the prices undetermined.
    """
    if needs_format_3(one.scenario, one.scheme):
        return []
    share = np.minimum(*(s.energy_prices * s.computing_energy / s.total_bits for s in (one, other)))
    share[[any(keys) for keys in zip(one.binding_limits, other.binding_limits, strict=True)]] = 0
    weight = np.minimum(share, share[0])
    larger = np.maximum(one.energy_prices, other.energy_prices)
    allowed = _PRICE_MARGIN * larger * math.sqrt(max(one.gap + other.gap, _ROUNDING))
    return np.flatnonzero(
        abs(one.energy_prices - other.energy_prices) * weight**0.5 > allowed
    ).tolist()


class RowIndex(NamedTuple):
    """A row of a sweep, by the positions of its point, draw and scheme in the study."""

    point: int
    draw: int
    scheme: int


def sample_rows(study: Study, size: int) -> list[RowIndex]:
    """Rows spread evenly over the points and draws, with the schemes in turn."""
    cells, schemes = len(study.points) * study.draws, len(study.schemes)
    size = min(size, cells * schemes)
    return [RowIndex(*divmod(n * cells // size, study.draws), n % schemes) for n in range(size)]


def cross_check_columns(study: Study) -> tuple[str, ...]:
    own, other = ("total_bits", "upper_bound"), "other_bits"
    if study.least:
        own, other = ("least", "lower_bound"), "other_least"
    elif study.has_objective:
        own, other = ("objective", "upper_bound"), "other_objective"
    second = ("method", "solver", "other_status", other)
    return (*study.axes, "draw", "scheme", *own, *second, "difference", "verdict")


def cross_check(
    study: Study, settings: Settings, row: RowIndex, value: float, bound: float
) -> tuple[Any, ...]:
    """Solve a row of a sweep again by another method. Returns `cross_check_columns`."""
    point, scheme = study.points[row.point], study.schemes[row.scheme]
    (scenario,) = draw(point.describe(), range(row.draw, row.draw + 1))
    own = (*point.values.values(), row.draw, scheme, value, bound)
    for method, solver in _SECOND_METHODS.items():
        asked = Settings(method, solver, scheme, settings.tolerance)
        if method != settings.method and _can_solve(asked, scenario):
            return (*own, method, solver, *_solve_again(scenario, point.task, asked, value, bound))
    return (*own, "", "", SKIPPED, math.nan, math.nan, SKIPPED)


def _can_solve(settings: Settings, scenario: Scenario) -> bool:
    try:
        require_able(settings, scenario)
    except ScenarioError:
        return False
    return True


def _solve_again(
    scenario: Scenario, task: Task | None, asked: Settings, value: float, bound: float
) -> tuple[Any, ...]:
    """The second answer's status and value, its relative difference, and the verdict.

    Each answer must lie on the right side of the other's bound, which may be infinite.
    """
    how = (asked.method, asked.solver, asked.scheme, asked.tolerance)
    limit = _MAX_CONVEX_SOLVES if scheme_named(asked.scheme).exclusive else None
    if task:
        met = meet_task(scenario, task.bits, task.least, *how, max_iterations=limit)
        status, other, pairs = met.status, met.value, [(bound, met.value), (met.lower_bound, value)]
    else:
        best = solve(scenario, *how, max_iterations=limit)
        status, other = best.status, best.objective
        pairs = [(value, best.upper_bound), (other, bound)]
    verdict = AGREE if status in (OPTIMAL, IMPOSSIBLE) else UNPROVED
    difference = 0.0 if value == other else 1 - min(value, other) / max(value, other)
    return status, other, difference, verdict if all(starmap(_under_bound, pairs)) else DISAGREE
