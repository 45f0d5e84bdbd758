"""Score what a policy returns: solve what it leaves open, trim it, and bound the optimum."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from wpmec_pyomo.methods._check import tight_bounds
from wpmec_pyomo.numerics._hermitian import squared_modulus
from wpmec_pyomo.physics._allocation import Allocation, finite_array, read_routes, require_fit
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.proof._certificate import as_one_draw
from wpmec_pyomo.proof._evaluation import measured, trimmed
from wpmec_pyomo.proof._results import Results
from wpmec_pyomo.results._solution import Solution
from wpmec_pyomo.results._status import FAILED, INACCURATE, OPTIMAL
from wpmec_pyomo.scenario._errors import ScenarioError, require_choice
from wpmec_pyomo.scenario._scenario import Scenario
from wpmec_pyomo.scenario._values import Array
from wpmec_pyomo.studies.sweeps._checkpoints import SUBOPTIMAL, TRIMMED


class Decision(NamedTuple):
    """The part of an allocation that a policy has chosen. None leaves a thing to the solver."""

    routes: Array | None
    factor: Array | None


Answer = Allocation | Decision


def read_answer(given: object, scenario: Scenario) -> Answer:
    if isinstance(given, Mapping):
        return _read_decision(given, scenario)
    if isinstance(given, Solution) and given.status == FAILED:
        raise ScenarioError(f"it returned a Solution whose status is failed. {given.advice}")
    allocation = given.allocation if isinstance(given, Solution) else given
    if not isinstance(allocation, Allocation):
        raise ScenarioError(
            f"it returned {type(given).__name__}, not an Allocation, a Solution, "
            'or a dict with "routes", "factor" or both'
        )
    require_fit(allocation, scenario)
    return allocation


def _read_decision(given: Mapping[Any, Any], scenario: Scenario) -> Decision:
    for key in given:
        require_choice("key", key, Decision._fields)
    routes, factor = read_routes(given.get("routes"), scenario), given.get("factor")
    if factor is None and routes is None:
        raise ScenarioError('it returned a dict with neither "routes" nor "factor"')
    if factor is not None:
        factor = finite_array("factor", factor, complex)
        if factor.ndim not in (1, 2) or len(factor) != scenario.antennas or not factor.size:
            raise ScenarioError(
                f"factor: has shape {factor.shape}, but needs ({scenario.antennas}, beams): "
                "a row for each antenna, and a column for each beam"
            )
        factor = factor.reshape(scenario.antennas, -1)
    return Decision(routes, factor)


def score_answers(
    batch: Batch, answers: dict[int, Answer], tolerance: float
) -> tuple[Array, Results]:
    """The status of each row, and feasible allocations with the bound on the scheme's optimum.

    A row without an answer has failed, and has no bits.
    """
    found, status = Results.blank(batch), np.full(len(batch), FAILED, f"U{len(SUBOPTIMAL)}")
    alike: dict[Any, dict[int, tuple[Any, ...]]] = defaultdict(dict)
    for row, answer in answers.items():
        parts: Any = answer if isinstance(answer, Decision) else as_one_draw(answer)
        is_factor = isinstance(answer, Decision) or parts[3]
        alike[type(parts), is_factor, *map(np.shape, parts)][row] = parts
    for (kind, *_), group in alike.items():
        score = _completed if kind is Decision else _trimmed
        rows, columns = list(group), zip(*group.values(), strict=True)
        status[rows], feasible = score(batch.take(rows), tolerance, *columns)
        found = found.updated(rows, feasible)
    optimum = tight_bounds(batch, tolerance)
    bound = optimum.upper_bound
    gap = (bound - found.objective) / np.where(bound > 0, bound, 1.0)
    status[(status == SUBOPTIMAL) & (gap <= tolerance)] = OPTIMAL
    status[(status != FAILED) & ~(optimum.gap <= tolerance)] = INACCURATE
    return status, found._replace(upper_bound=bound, gap=gap)


def _trimmed(batch: Batch, tolerance: float, *columns: Any) -> tuple[Array, Results]:
    """Whole allocations, cut down until they are feasible."""
    *arrays, is_factor, seconds = columns
    bits, slots, q = map(np.concatenate, arrays)
    feasible = trimmed(batch, given := measured(batch, bits, slots, q, is_factor[0], seconds))
    is_trimmed = feasible.total_bits < given.total_bits * (1 - tolerance)
    is_trimmed |= feasible.objective < given.objective * (1 - tolerance)
    return np.where(is_trimmed, TRIMMED, SUBOPTIMAL), feasible


def _completed(batch: Batch, tolerance: float, masks: Any, factors: Any) -> tuple[Array, Results]:
    """The best allocations on given routes, with given beams, or both."""
    batch = batch.with_routes(None if masks[0] is None else np.array(masks))
    if factors[0] is None:
        best = tight_bounds(batch, tolerance)
        factor, is_trimmed = best.factor, np.zeros(len(batch), bool)
    else:
        factor, is_trimmed = _within_power_limit(batch, np.array(factors), tolerance)
        best = tight_bounds(batch.with_beams(factor), tolerance)
    slots = best.slots.reshape(len(batch), batch.users, -1, 3)[:, :, 1:]
    feasible = trimmed(batch, measured(batch, best.bits, slots, factor, True, best.charging_time))
    status = np.where(is_trimmed, TRIMMED, SUBOPTIMAL)
    return np.where(best.certified(tolerance), status, INACCURATE), feasible


def _within_power_limit(batch: Batch, factor: Array, tolerance: float) -> tuple[Array, Array]:
    """Each V, scaled down if it sends too much, and whether by more than the tolerance."""
    size = np.abs(factor).max(axis=(1, 2))  # Squares of a huge V would overflow.
    unit = factor / np.where(size > 0, size, 1.0)[:, None, None]
    power = np.maximum(squared_modulus(unit).sum(axis=(1, 2)), 1.0)
    allowed = np.sqrt(batch.values("max_power") / power)
    factor = np.where((size > allowed)[:, None, None], unit * allowed[:, None, None], factor)
    return factor, allowed < size * np.sqrt(1 - tolerance)
