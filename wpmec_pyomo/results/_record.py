"""The facts of an answer, from which everything else about it follows."""

from dataclasses import dataclass
from typing import NamedTuple

from wpmec_pyomo.physics._allocation import Allocation
from wpmec_pyomo.proof._certificate import DEFAULT_TOLERANCE
from wpmec_pyomo.scenario._scenario import Scenario
from wpmec_pyomo.scenario._values import Array

OPTIMAL, RESTRICTED, INACCURATE, FAILED = STATUSES = (
    "optimal",
    "restricted",
    "inaccurate",
    "failed",
)
IMPOSSIBLE = "impossible"
"""A status of tasks alone."""


class Run(NamedTuple):
    """What a method reports of its own work. The certificate uses none of it."""

    method: str
    solver: str | None = None
    iterations: int | None = None
    build_seconds: float = 0.0
    solve_seconds: float = 0.0
    solver_status: str = ""
    solver_details: str = ""
    solver_bits: float | None = None
    variables: int | None = None
    constraints: int | None = None
    history: tuple[tuple[int, float | None, float], ...] = ()
    solver_violation: float | None = None


class Marginals(NamedTuple):
    energy_prices: Array
    received_prices: Array
    time_prices: Array
    power_price: float


@dataclass(frozen=True, slots=True, repr=False)
class ModelCertificate:
    """What is proved of a model that its modeller has changed."""

    objective: float
    """The active objective at the returned allocation, in its own units."""
    bound: float
    """No feasible point does better."""
    gap: float
    """Their distance, relative to the larger."""
    violation: float
    """The worst breach of the modeller's constraints, relative to each one's size."""
    checked: bool = True
    """False for a reopened result, which has no model to check it against."""

    def proves_optimal(self, tolerance: float = DEFAULT_TOLERANCE) -> bool:
        return self.gap <= tolerance and self.violation <= tolerance

    def __repr__(self) -> str:
        return (
            f"<ModelCertificate: objective {self.objective:.10g}, bound {self.bound:.10g}, "
            f"gap {self.gap:.1e}, violation {self.violation:.1e}"
            f"{'' if self.checked else ', as stored and not checked again'}>"
        )


class Record(NamedTuple):
    scenario: Scenario
    scheme: str
    tolerance: float
    status: str
    allocation: Allocation
    violation: float
    total_bits: float
    upper_bound: float
    gap: float
    proof: Marginals
    """The prices that prove `upper_bound`."""
    run: Run
    advice: str = ""
    own_prices: Marginals | None = None
    """A changed model's marginal values."""
    model_certificate: ModelCertificate | None = None
