"""Score allocations from anywhere against the optimum."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from wpmec_pyomo.methods._solve import batch_of_draws, for_each_draw
from wpmec_pyomo.methods._table import solve_batch
from wpmec_pyomo.numerics._jit import Array
from wpmec_pyomo.physics._allocation import Allocation, numeric_array, require_fit
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.physics._schemes import JOINT
from wpmec_pyomo.proof._certificate import Certificate, as_one_draw
from wpmec_pyomo.proof._evaluation import measured, trimmed
from wpmec_pyomo.proof._feasibility import constraint_names
from wpmec_pyomo.proof._results import DEFAULT_TOLERANCE, FEASIBILITY_TOLERANCE, Results
from wpmec_pyomo.results._format import strict_json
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
        The most bits that its beams and slots carry, with no load above the given one.
    """

    status: str
    scheme: str
    certificate: Certificate
    worst_constraint: str | None
    feasible_bits: float

    def to_dict(self) -> dict[str, Any]:
        """Write the score as `wpmec check --json` prints it.

        Returns
        -------
        dict
            Strict JSON types.
        """
        proof = self.certificate
        return strict_json(
            {
                "format_version": 1,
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
    """

    status: Array
    scheme: str
    violation: Array
    total_bits: Array
    upper_bound: Array
    gap: Array
    worst_constraint: Array
    feasible_bits: Array

    @property
    def feasible(self) -> Array:
        """Whether each violation is at most 1e-12."""
        return self.violation <= FEASIBILITY_TOLERANCE

    @property
    def certificate(self) -> Certificate:
        """A certificate with an array in each field."""
        columns: Any = (self.violation, self.total_bits, self.upper_bound, self.gap)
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
    batch, tolerance = Batch.of(scenario, scheme=scheme), read_tolerance(tolerance)
    best, given = tight_bounds(batch, tolerance), measured(batch, *as_one_draw(allocation))
    found = _scores(batch, given, best, tolerance, scenario.labels)
    one = {name: column.item() for name, column in found.items()}
    proof = Certificate(*(one.pop(field.name) for field in fields(Certificate)))
    return Score(scheme=batch.scheme.name, certificate=proof, **one)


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
) -> ArrayScore:
    """Do what `check` does, for many draws at once.

    Parameters
    ----------
    scenario, energy_channels, link_gains
        As for `solve_arrays`.
    bits : array_like, shape (draws, K+1)
    slots : array_like, shape (draws, K, 3)
    covariance : array_like, shape (draws, N, N), optional
        Q. Give either this or `factor`.
    factor : array_like, shape (draws, N, r), optional
        V with Q = V Vᴴ. Any of these four may lack its first axis, and then serves all the draws.
    scheme, tolerance
        As for `check`.
    threads : int, default 1

    Returns
    -------
    ArrayScore
        An allocation with NaN or infinity is "infeasible", with no feasible bits.

    Raises
    ------
    ScenarioError
        If a shape does not fit the scenario, or another argument is invalid.
    """
    batch, bad = batch_of_draws(scenario, energy_channels, link_gains, scheme)
    if (covariance is None) == (factor is None):
        raise ScenarioError("give either the covariance or its factor")
    count, tolerance, threads = len(batch), read_tolerance(tolerance), read_threads(threads)
    key = "covariance" if factor is None else "factor"
    with located(key):
        q = numeric_array(covariance if factor is None else factor, complex)
    width = batch.antennas if factor is None else max(q.shape[-1:], default=1)
    given = (
        for_each_draw("bits", bits, float, (count, batch.nodes)),
        for_each_draw("slots", slots, float, (count, batch.helpers, 3)),
        for_each_draw(key, q, complex, (count, batch.antennas, width)),
    )
    parts, step = [], max(_ENTRIES_AT_ONCE // (batch.antennas * max(batch.nodes, width)), 1)
    for rows in (slice(first, first + step) for first in range(0, max(count, 1), step)):
        arrays: list[Any] = [
            np.array(a[rows], t) for a, t in zip(given, (float, float, complex), strict=True)
        ]
        broken = ~np.all([np.isfinite(a).all(axis=tuple(range(1, a.ndim))) for a in arrays], axis=0)
        for array in arrays:
            array[broken] = 0
        part = batch.take(rows)
        best = tight_bounds(part, tolerance, threads)
        found = measured(part, arrays[0], arrays[1], arrays[2], factor is not None)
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
    "gap": np.nan,
}


def tight_bounds(batch: Batch, tolerance: float, threads: int = 1) -> Results:
    """Optima that are far tighter than the tolerance, so that an allocation's gap is its own."""
    accuracy = max(min(tolerance / 1000, 1e-9), TIGHTEST_TOLERANCE)
    return solve_batch(batch, Settings("dual", None, batch.scheme.name, accuracy), threads)


def _scores(
    batch: Batch, given: Results, best: Results, tolerance: float, labels: list[str]
) -> dict[str, Array]:
    with np.errstate(all="ignore"):
        gap = np.where(best.upper_bound > 0, 1 - given.total_bits / best.upper_bound, 0.0)
    feasible = given.violation <= FEASIBILITY_TOLERANCE
    worst = np.array(constraint_names(labels), object)[given.worst_constraint]
    worst[feasible] = None
    return {
        "status": np.select([~feasible, gap <= tolerance], ["infeasible", "optimal"], "suboptimal"),
        "violation": given.violation,
        "total_bits": given.total_bits,
        "upper_bound": best.upper_bound,
        "gap": gap,
        "worst_constraint": worst,
        "feasible_bits": trimmed(batch, given).total_bits.copy(),
    }
