"""Solve a sample of a sweep's rows again, through Pyomo."""

import math
from typing import Any, NamedTuple

from wpmec_pyomo.files._studies import Study
from wpmec_pyomo.methods._solve import solve
from wpmec_pyomo.results._settings import Settings
from wpmec_pyomo.scenario._errors import TooLargeError
from wpmec_pyomo.scenario._scenario import draw
from wpmec_pyomo.studies._agreement import under_bound

COLUMNS = (
    "value", "draw", "scheme", "total_bits", "upper_bound", "method", "solver",
    "other_status", "other_bits", "difference", "verdict",
)  # fmt: skip
AGREE, DISAGREE, UNPROVED, SKIPPED = "agree", "disagree", "unproved", "skipped"


class Pick(NamedTuple):
    point: int
    draw: int
    scheme: int


def sample(study: Study, size: int) -> list[Pick]:
    """Spread evenly over values and draws, with the schemes in turn."""
    cells, schemes = len(study.values) * study.draws, len(study.schemes)
    size = min(size, cells * schemes)
    return [Pick(*divmod(n * cells // size, study.draws), n % schemes) for n in range(size)]


def cross_check(
    study: Study, settings: Settings, pick: Pick, bits: float, bound: float
) -> dict[str, Any]:
    method, solver = ("nlp", "ipopt") if settings.method == "conic" else ("conic", "clarabel")
    scheme = study.schemes[pick.scheme]
    (scenario,) = draw(study.descriptions[pick.point], range(pick.draw, pick.draw + 1))
    try:
        other = solve(scenario, method, solver, scheme, settings.tolerance)
    except TooLargeError:
        found: tuple[Any, ...] = (SKIPPED, math.nan, math.nan, SKIPPED)
    else:
        consistent = under_bound(bits, other.upper_bound) and under_bound(other.total_bits, bound)
        verdict = DISAGREE if not consistent else AGREE if other.status == "optimal" else UNPROVED
        difference = abs(bits - other.total_bits) / (max(bits, other.total_bits) or 1.0)
        found = (other.status, other.total_bits, difference, verdict)
    own = (study.values[pick.point], pick.draw, scheme, bits, bound, method, solver)
    return dict(zip(COLUMNS, own + found, strict=True))
