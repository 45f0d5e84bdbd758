"""Score allocations from anywhere against the optimum."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from wpmec_pyomo.methods._solve import NOT_GIVEN, batch_of_draws, for_each_draw
from wpmec_pyomo.methods._table import solve_batch
from wpmec_pyomo.numerics._jit import Array
from wpmec_pyomo.physics._allocation import (
    Allocation,
    numeric_array,
    read_routes,
    require_charging_time,
    require_fit,
)
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.physics._schemes import JOINT
from wpmec_pyomo.proof._certificate import Certificate, as_one_draw
from wpmec_pyomo.proof._evaluation import measured, trimmed
from wpmec_pyomo.proof._feasibility import constraint_name
from wpmec_pyomo.proof._results import DEFAULT_TOLERANCE, FEASIBILITY_TOLERANCE, Results
from wpmec_pyomo.proof._tree import with_bounds
from wpmec_pyomo.results._format import needs_format_3, strict_json
from wpmec_pyomo.results._settings import TIGHTEST_TOLERANCE, Settings, read_tolerance
from wpmec_pyomo.scenario._errors import ScenarioError, located
from wpmec_pyomo.scenario._scenario import Scenario, require_scenario
from wpmec_pyomo.scenario._values import read_threads

# Entries of the channels that are scored in one go, which bounds the memory.
_ENTRIES_AT_ONCE = 2**19


@dataclass(frozen=True)
class Score:
    """How an allocation compares with the optimum.

    Attributes
    ----------
    status : {"optimal", "suboptimal", "infeasible"}
    scheme : str
        What it was judged by.
    certificate : Certificate
        For the allocation as it was given, against a tight bound on the optimum.
    worst_constraint : str or None
        The constraint that an infeasible allocation breaks most.
    feasible_bits : float
        The most bits that its beams and slots carry, with no load above the given one. Of
        routes that the scheme forbids together, the one with the most bits is kept.
    feasible_objective : float
        The objective of those bits.
    format_version : int
        The oldest format that holds the score.
    """

    status: str
    scheme: str
    certificate: Certificate
    worst_constraint: str | None
    feasible_bits: float
    feasible_objective: float = math.nan
    format_version: int = field(default=1, repr=False)

    @property
    def objective(self) -> float:
        """That of the allocation as it was given."""
        return self.certificate.objective

    def to_dict(self) -> dict[str, Any]:
        """Write the score as `wpmec check --json` prints it.

        Returns
        -------
        dict
            Strict JSON types.
        """
        proof = self.certificate
        objectives = {"objective": self.objective, "feasible_objective": self.feasible_objective}
        return strict_json(
            {
                "format_version": self.format_version,
                "status": self.status,
                "scheme": self.scheme,
                "feasible": proof.feasible,
                "max_violation": proof.violation,
                "worst_constraint": self.worst_constraint,
                "total_bits": proof.total_bits,
                "feasible_bits": self.feasible_bits,
                "upper_bound": proof.upper_bound,
                "gap": proof.gap,
            }
            | (objectives if self.format_version >= 3 else {})
        )


@dataclass(frozen=True, eq=False, repr=False)
class ArrayScore:
    """The fields of a `Score` and of its certificate, with an entry for each draw.

    Attributes
    ----------
    status, worst_constraint : ndarray, shape (draws,)
        As in a `Score`. A draw whose channels are out of range has the status "failed".
    scheme : str
    violation, total_bits, upper_bound, gap, feasible_bits : ndarray, shape (draws,)
    objective, feasible_objective : ndarray, shape (draws,)
    """

    status: Array
    scheme: str
    violation: Array
    total_bits: Array
    upper_bound: Array
    gap: Array
    worst_constraint: Array
    feasible_bits: Array
    objective: Array = field(default_factory=NOT_GIVEN)
    feasible_objective: Array = field(default_factory=NOT_GIVEN)

    @property
    def feasible(self) -> Array:
        """Whether each violation is at most 1e-12."""
        return self.violation <= FEASIBILITY_TOLERANCE

    @property
    def certificate(self) -> Certificate:
        """A certificate with an array in each field."""
        columns: Any = (self.violation, self.total_bits, self.upper_bound, self.gap, self.objective)
        return Certificate(*columns)

    def __len__(self) -> int:
        return len(self.status)

    def __repr__(self) -> str:
        names, counts = np.unique(self.status, return_counts=True)
        listed = ", ".join(f"{count:,} {name}" for name, count in zip(names, counts, strict=True))
        return f"<ArrayScore: {listed or 'no draws'}>"


def check(
    scenario: Scenario,
    allocation: Allocation,
    scheme: str = JOINT,
    tolerance: float = DEFAULT_TOLERANCE,
    *,
    routes: ArrayLike | None = None,
) -> Score:
    """Tell whether an allocation is feasible, and how far it is from optimal.

    Parameters
    ----------
    scenario : Scenario
        The problem. The method "dual" finds the bound on its optimum.
    allocation : Allocation
        Loads, slots and beams from any source.
    scheme : str, default "joint"
        The scheme whose constraints and optimum apply.
    tolerance : float, default 1e-6
        The largest gap that counts as optimal.
    routes : array_like of bool, optional
        The routes that may carry bits. Without it, the allocation is scored against them all.

    Returns
    -------
    Score

    Raises
    ------
    ScenarioError
        If a shape does not fit the scenario, or another argument is invalid.
    """
    require_scenario(scenario)
    require_fit(allocation, scenario)
    batch = Batch.of(scenario, scheme=scheme).with_routes(read_routes(routes, scenario))
    tolerance = read_tolerance(tolerance)
    version = 3 if needs_format_3(scenario, scheme, routes) else 1
    best, given = tight_bounds(batch, tolerance), measured(batch, *as_one_draw(allocation))
    found = _scores(batch, given, best, tolerance, scenario.labels)
    one = {name: column.item() for name, column in found.items()}
    proof = Certificate(*(one.pop(each.name) for each in fields(Certificate)))
    return Score(scheme=batch.scheme.name, certificate=proof, format_version=version, **one)


def check_arrays(
    scenario: Scenario,
    energy_channels: ArrayLike,
    link_gains: ArrayLike,
    bits: ArrayLike,
    slots: ArrayLike,
    covariance: ArrayLike | None = None,
    *,
    factor: ArrayLike | None = None,
    scheme: str = JOINT,
    tolerance: float = DEFAULT_TOLERANCE,
    threads: int = 1,
    charging_time: ArrayLike | None = None,
    routes: ArrayLike | None = None,
) -> ArrayScore:
    """Do what `check` does, for many draws at once.

    Parameters
    ----------
    scenario, energy_channels, link_gains
        As for `solve_arrays`.
    bits : array_like, shape (draws, K+1), or (draws, U, K+1) for a scenario with `users`
    slots : array_like, shape (draws, K, 3), or (draws, U, K, 3)
    covariance : array_like, shape (draws, N, N), optional
        Q. Give either this or `factor`.
    factor : array_like, shape (draws, N, r), optional
        V with Q = V Vᴴ. Any of these four may lack its first axis, and then serves all the draws.
    scheme, tolerance
        As for `check`.
    threads : int, default 1
    charging_time : array_like, shape (draws,) or (), optional
        The seconds for which the transmitter is on. Time-shared charging needs it.
    routes : array_like of bool, optional
        As for `check`, with a mask for each draw or one for all.

    Returns
    -------
    ArrayScore
        An allocation with NaN or infinity is "infeasible", with no feasible bits.

    Raises
    ------
    ScenarioError
        If a shape does not fit the scenario, or another argument is invalid.
    """
    batch, bad = batch_of_draws(scenario, energy_channels, link_gains, scheme, routes)
    if (covariance is None) == (factor is None):
        raise ScenarioError("give either the covariance or its factor")
    count, tolerance, threads = len(batch), read_tolerance(tolerance), read_threads(threads)
    key = "covariance" if factor is None else "factor"
    with located(key):
        q = numeric_array(covariance if factor is None else factor, complex)
    width = batch.antennas if factor is None else max(q.shape[-1:], default=1)
    given = (
        for_each_draw("bits", bits, float, (count, *batch.user_axis, batch.helpers + 1)),
        for_each_draw("slots", slots, float, (count, *batch.user_axis, batch.helpers, 3)),
        for_each_draw(key, q, complex, (count, batch.antennas, width)),
        for_each_draw(
            "charging_time", 0.0 if charging_time is None else charging_time, float, (count,)
        ),
    )
    with located("charging_time"):
        require_charging_time(None if charging_time is None else given[3], scenario)
    parts, step = [], max(_ENTRIES_AT_ONCE // (batch.antennas * max(batch.routes, width)), 1)
    for rows in (slice(first, first + step) for first in range(0, max(count, 1), step)):
        arrays: list[Any] = [
            np.array(a[rows], t) for a, t in zip(given, (float, float, complex, float), strict=True)
        ]
        broken = ~np.all([np.isfinite(a).all(axis=tuple(range(1, a.ndim))) for a in arrays], axis=0)
        for array in arrays:
            array[broken] = 0
        part = batch.take(rows)
        best = tight_bounds(part, tolerance, threads)
        found = measured(part, arrays[0], arrays[1], arrays[2], factor is not None, arrays[3])
        parts.append(_scores(part, found, best, tolerance, scenario.labels))
        for name, value in _NOT_FINITE.items():
            parts[-1][name][broken] = value
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    for name, column in columns.items():
        column[bad] = {"status": "failed", "worst_constraint": None}.get(name, np.nan)
    return ArrayScore(scheme=batch.scheme.name, **columns)


_NOT_FINITE = {
    "status": "infeasible",
    "worst_constraint": "finite numbers",
    "violation": np.inf,
    "total_bits": np.nan,
    "objective": np.nan,
    "gap": np.nan,
}


def tight_bounds(batch: Batch, tolerance: float, threads: int = 1) -> Results:
    """Optima that are far tighter than the tolerance, so that an allocation's gap is its own."""
    accuracy = max(min(tolerance / 1000, 1e-9), TIGHTEST_TOLERANCE)
    settings = Settings("dual", None, batch.scheme.name, accuracy, keep_tree=False)
    return solve_batch(batch, settings, threads)


def _scores(
    batch: Batch, given: Results, best: Results, tolerance: float, labels: list[str]
) -> dict[str, Array]:
    gap = with_bounds(given, best.upper_bound).gap
    feasible = given.violation <= FEASIBILITY_TOLERANCE
    places, which = np.unique(given.worst_constraint, return_inverse=True)
    names = [constraint_name(place, labels, batch.users) for place in places.tolist()]
    worst, kept = np.array(names, object)[which], trimmed(batch, given)
    worst[feasible] = None
    return {
        "status": np.select([~feasible, gap <= tolerance], ["infeasible", "optimal"], "suboptimal"),
        "violation": given.violation,
        "total_bits": given.total_bits,
        "upper_bound": best.upper_bound,
        "gap": gap,
        "worst_constraint": worst,
        "feasible_bits": kept.total_bits.copy(),
        "objective": given.objective,
        "feasible_objective": kept.objective.copy(),
    }
