"""Solve a sample of a sweep's rows again, through Pyomo."""

import math
from itertools import starmap
from typing import Any, NamedTuple

from wpmec_pyomo.files._studies import Study
from wpmec_pyomo.methods._solve import solve
from wpmec_pyomo.methods._table import require_able
from wpmec_pyomo.methods._tasks import meet_task
from wpmec_pyomo.results._record import IMPOSSIBLE, OPTIMAL
from wpmec_pyomo.results._settings import Settings
from wpmec_pyomo.scenario._errors import ScenarioError
from wpmec_pyomo.scenario._scenario import Scenario, draw
from wpmec_pyomo.scenario._task import Task
from wpmec_pyomo.studies._agreement import under_bound

AGREE, DISAGREE, UNPROVED, SKIPPED = "agree", "disagree", "unproved", "skipped"
_OTHERS = {"conic": "clarabel", "nlp": "ipopt"}


class Pick(NamedTuple):
    point: int
    draw: int
    scheme: int


def sample(study: Study, size: int) -> list[Pick]:
    """Spread evenly over points and draws, with the schemes in turn."""
    cells, schemes = len(study.points) * study.draws, len(study.schemes)
    size = min(size, cells * schemes)
    return [Pick(*divmod(n * cells // size, study.draws), n % schemes) for n in range(size)]


def columns(study: Study) -> tuple[str, ...]:
    own = ("least", "lower_bound") if study.least else ("total_bits", "upper_bound")
    other = ("other_status", "other_least" if study.least else "other_bits")
    return (
        *study.axes,
        "draw",
        "scheme",
        *own,
        "method",
        "solver",
        *other,
        "difference",
        "verdict",
    )


def cross_check(
    study: Study, settings: Settings, pick: Pick, found: float, bound: float
) -> tuple[Any, ...]:
    point, scheme = study.points[pick.point], study.schemes[pick.scheme]
    (scenario,) = draw(point.describe(), range(pick.draw, pick.draw + 1))
    own = (*point.values.values(), pick.draw, scheme, found, bound)
    for method, solver in _OTHERS.items():
        asked = Settings(method, solver, scheme, settings.tolerance)
        if method != settings.method and _is_able(asked, scenario):
            return (*own, method, solver, *_judged(scenario, point.task, asked, found, bound))
    return (*own, "", "", SKIPPED, math.nan, math.nan, SKIPPED)


def _is_able(settings: Settings, scenario: Scenario) -> bool:
    try:
        require_able(settings, scenario)
    except ScenarioError:
        return False
    return True


def _judged(
    scenario: Scenario, task: Task | None, asked: Settings, found: float, bound: float
) -> tuple[Any, ...]:
    """Each answer must lie on the right side of the other's bound, which may be infinite."""
    how = (asked.method, asked.solver, asked.scheme, asked.tolerance)
    if task:
        met = meet_task(scenario, task.bits, task.least, *how)
        status, other, pairs = met.status, met.value, [(bound, met.value), (met.lower_bound, found)]
    else:
        best = solve(scenario, *how)
        status, other = best.status, best.total_bits
        pairs = [(found, best.upper_bound), (other, bound)]
    verdict = AGREE if status in (OPTIMAL, IMPOSSIBLE) else UNPROVED
    difference = 0.0 if found == other else 1 - min(found, other) / max(found, other)
    return status, other, difference, verdict if all(starmap(under_bound, pairs)) else DISAGREE
