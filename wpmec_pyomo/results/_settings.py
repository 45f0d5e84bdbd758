"""What is asked of a method, the same for all of them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from wpmec_pyomo.physics._schemes import JOINT, scheme_named
from wpmec_pyomo.proof._results import DEFAULT_TOLERANCE
from wpmec_pyomo.scenario._errors import ScenarioError, located, shown
from wpmec_pyomo.scenario._values import read_count, read_real

TIGHTEST_TOLERANCE = 1e-12
DEFAULT_MAX_SOLVES = 20_000
"""Those of a search, unless `max_iterations` is given."""


@dataclass(frozen=True)
class Settings:
    method: str
    solver: str | None = None
    scheme: str = JOINT
    tolerance: float = DEFAULT_TOLERANCE
    time_limit: float | None = None
    max_iterations: int | None = None
    solver_options: Mapping[str, Any] = field(default_factory=dict)
    ipopt: str | None = None
    tee: bool = False
    keep_history: bool = False
    keep_tree: bool = True
    """Whether a search returns its tree as well as the bound that this proves."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "scheme", scheme_named(self.scheme).name)
        object.__setattr__(self, "tolerance", read_tolerance(self.tolerance))
        if self.time_limit is not None:
            with located("time_limit"):
                object.__setattr__(self, "time_limit", seconds := read_real(self.time_limit))
                if not 0 < seconds < float("inf"):
                    raise ScenarioError(f"must be a positive number of seconds, not {seconds}")
        if self.max_iterations is not None:
            with located("max_iterations"):
                count = min(read_count(self.max_iterations, least=1), 2**31 - 1)
                object.__setattr__(self, "max_iterations", count)
        if not isinstance(self.solver_options, Mapping):
            raise ScenarioError(
                f"solver_options: expected a mapping, not {shown(self.solver_options)}"
            )


def read_tolerance(given: object) -> float:
    with located("tolerance"):
        if not TIGHTEST_TOLERANCE <= (tolerance := read_real(given)) < 1:
            raise ScenarioError(
                f"must be at least {TIGHTEST_TOLERANCE:g} and below 1, not {tolerance:g}"
            )
    return tolerance
