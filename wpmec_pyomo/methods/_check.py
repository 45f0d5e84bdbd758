"""Score allocations from anywhere against the optimum."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from wpmec_pyomo.dual._fast import solve_batch
from wpmec_pyomo.methods._arrays import Columns, checked_draws, for_each_draw, over_batches
from wpmec_pyomo.physics._allocation import Allocation, numeric_array, require_fit
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.physics._schemes import JOINT, scheme_named
from wpmec_pyomo.proof._certificate import DEFAULT_TOLERANCE, Certificate
from wpmec_pyomo.proof._feasibility import FEASIBILITY_TOLERANCE
from wpmec_pyomo.proof._scoring import Given, constraint_names, score
from wpmec_pyomo.results._format import strict_json
from wpmec_pyomo.results._settings import TIGHTEST_TOLERANCE, Settings, read_tolerance
from wpmec_pyomo.scenario._errors import ScenarioError, located
from wpmec_pyomo.scenario._scenario import Scenario, require_scenario
from wpmec_pyomo.scenario._values import Array


@dataclass(frozen=True)
class Score:
    status: str
    """One of "optimal", "suboptimal" and "infeasible"."""
    scheme: str
    certificate: Certificate
    """For the allocation as it was given, against a tight bound on the optimum."""
    worst_constraint: str | None
    """Where an infeasible allocation is most so."""
    feasible_bits: float
    """The most bits that its beams and slots carry, with no load above the given one."""

    def to_dict(self) -> dict[str, Any]:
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
    """The fields of a `Score` and of its certificate, with an entry for each draw."""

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
        return self.violation <= FEASIBILITY_TOLERANCE

    @property
    def certificate(self) -> Certificate:
        """With an array in each field."""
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
    """Is this allocation feasible, and how far from optimal? The dual method gives the prices."""
    require_scenario(scenario)
    require_fit(allocation, scenario)
    batch = Batch.of(scenario, scheme=scheme)
    columns = _scored(batch, Given.of(allocation), read_tolerance(tolerance), scenario.labels)
    found = {name: column.item() for name, column in columns.items()}
    numbers = (found[name] for name in ("violation", "total_bits", "upper_bound", "gap"))
    proof, worst = Certificate(*numbers), found["worst_constraint"]
    return Score(found["status"], batch.scheme.name, proof, worst, found["feasible_bits"])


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
    """`check` for many draws, which are given as to `solve_arrays`.

    Give Q as `covariance` (draws × N × N) or as `factor` (draws × N × r). A part of the
    allocation without the first axis serves all the draws. An allocation with NaN or infinity
    is "infeasible", with no feasible bits. A draw with bad channels is "failed".
    """
    channels, gains = checked_draws(scenario, energy_channels, link_gains)
    if (covariance is None) == (factor is None):
        raise ScenarioError("give either the covariance or its factor")
    (count, nodes, antennas), tolerance = channels.shape, read_tolerance(tolerance)
    key = "covariance" if factor is None else "factor"
    with located(key):
        q = numeric_array(covariance if factor is None else factor, complex)
    width = antennas if factor is None else max(q.shape[-1:], default=1)
    parts = (
        for_each_draw("bits", bits, float, (count, nodes)),
        for_each_draw("slots", slots, float, (count, nodes - 1, 3)),
        for_each_draw(key, q, complex, (count, antennas, width)),
    )

    def run(batch: Batch, rows: slice) -> Columns:
        loads, times = np.array(parts[0][rows], float), np.array(parts[1][rows], float)
        arrays = loads, times, (q := np.array(parts[2][rows], complex))
        broken = ~np.all([np.isfinite(a).all(axis=tuple(range(1, a.ndim))) for a in arrays], axis=0)
        loads[broken], times[broken], q[broken] = 0, 0, 0
        given = Given(loads, times, None, q) if factor is None else Given(loads, times, q, None)
        found = _scored(batch, given, tolerance, scenario.labels)
        for name, value in _NOT_FINITE.items():
            found[name][broken] = value
        return found

    columns = over_batches(run, scenario, scheme, channels, gains, threads)
    columns["worst_constraint"][columns["status"] == "failed"] = None
    return ArrayScore(scheme=scheme_named(scheme).name, **columns)


_NOT_FINITE = {
    "status": "infeasible",
    "worst_constraint": "finite numbers",
    "violation": np.inf,
    "total_bits": np.nan,
    "gap": np.nan,
}


def _scored(batch: Batch, given: Given, tolerance: float, labels: list[str]) -> Columns:
    """The bound is far tighter than the tolerance, so that the gap is the allocation's own."""
    accuracy = max(min(tolerance / 1000, 1e-9), TIGHTEST_TOLERANCE)
    settings = Settings("dual", scheme=batch.scheme.name, tolerance=accuracy)
    bound, found = solve_batch(batch, settings).outcomes.upper_bound, score(batch, given)
    with np.errstate(all="ignore"):
        gap = np.where(bound > 0, 1 - found.total_bits / bound, 0.0)
    feasible = found.violation <= FEASIBILITY_TOLERANCE
    names = np.array([*constraint_names(labels), None], object)
    return {
        "status": np.select([~feasible, gap <= tolerance], ["infeasible", "optimal"], "suboptimal"),
        "violation": found.violation,
        "total_bits": found.total_bits,
        "upper_bound": bound,
        "gap": gap,
        "worst_constraint": names[np.where(feasible, -1, found.place)],
        "feasible_bits": found.feasible_bits,
    }
