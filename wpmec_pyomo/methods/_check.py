"""Score an allocation from anywhere against the optimum."""

from dataclasses import dataclass
from typing import Any

from wpmec_pyomo.methods._solve import solve
from wpmec_pyomo.physics._allocation import Allocation, Points, require_fit
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.physics._schemes import JOINT
from wpmec_pyomo.proof._certificate import Certificate, certify, violations_by_kind
from wpmec_pyomo.proof._repair import repair
from wpmec_pyomo.results._result_format import strict_json
from wpmec_pyomo.results._settings import DEFAULT_TOLERANCE, TIGHTEST_TOLERANCE, read_tolerance
from wpmec_pyomo.scenario._scenario import Scenario, require_scenario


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
    """The bits that remain when the allocation is trimmed until it is feasible."""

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


def check(
    scenario: Scenario,
    allocation: Allocation,
    scheme: str = JOINT,
    tolerance: float = DEFAULT_TOLERANCE,
) -> Score:
    """Is this allocation feasible, and how far from optimal? The dual method gives the prices."""
    require_scenario(scenario)
    require_fit(allocation, scenario)
    tolerance = read_tolerance(tolerance)
    accuracy = max(min(tolerance / 1000, 1e-10), TIGHTEST_TOLERANCE)
    prices = solve(scenario, scheme=scheme, tolerance=accuracy).energy_prices
    proof = certify(scenario, allocation, prices, scheme)
    if proof.feasible:
        status = "optimal" if proof.proves_optimal(tolerance) else "suboptimal"
        return Score(status, scheme, proof, None, proof.total_bits)
    points = Points(allocation.bits[None], allocation.slots[None], allocation.factor[None])
    trimmed = repair(Batch.of(scenario), points, scheme, top_up=False)
    _, worst = max(violations_by_kind(scenario, allocation, scheme))
    return Score("infeasible", scheme, proof, worst, float(trimmed.bits.sum()))
