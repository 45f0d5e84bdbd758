"""The methods, the solvers that each takes, and the sizes that each can handle."""

from collections.abc import Callable
from importlib import import_module
from typing import Any, NamedTuple

from wpmec_pyomo.dual._lagrangian import beyond_the_paper
from wpmec_pyomo.results._settings import Settings
from wpmec_pyomo.results._solution import Solution
from wpmec_pyomo.scenario._errors import ScenarioError, TooLargeError, require_choice, shown
from wpmec_pyomo.scenario._limits import MAX_HELPERS
from wpmec_pyomo.scenario._scenario import Scenario

_CONE_SOLVERS = ("scs", "clarabel")


class Method(NamedTuple):
    module: str
    """Imported when first used. It has `solve(scenario, settings)`."""
    solvers: tuple[str, ...]
    """The first is the default."""
    max_helpers: int
    max_rank: int
    """The most rows of Q in the span of the channels, which is min(N, K+1)."""
    options: tuple[str, ...] = ()
    only_the_paper: bool = False

    @property
    def function(self) -> Callable[[Scenario, Settings], Solution]:
        return import_module(f"wpmec_pyomo.{self.module}").solve


_PASSED_ON = ("solver_options", "tee")
METHODS = {
    "dual": Method("dual._fast", (), MAX_HELPERS, MAX_HELPERS + 1),
    "ellipsoid": Method("dual._ellipsoid", (), 32, 33, only_the_paper=True),
    "conic": Method("primal.methods._direct", _CONE_SOLVERS, 300, 40, _PASSED_ON),
    "nlp": Method("primal.methods._direct", ("ipopt",), 300, 40, (*_PASSED_ON, "ipopt")),
    "split": Method("primal.methods._split", _CONE_SOLVERS, 100, 32, (*_PASSED_ON, "ipopt")),
}
_PAIRINGS = (
    "The pairings that work: dual and ellipsoid take no solver; conic and split take scs or "
    "clarabel; nlp takes ipopt or any other Pyomo solver of smooth nonlinear programs"
)


def make_settings(method: str | None, solver: str | None, **others: Any) -> Settings:
    """Fill in the method that a solver implies, or a method's default solver, and check both."""
    if solver is not None and not (isinstance(solver, str) and solver.strip()):
        raise ScenarioError(f"solver: expected a name such as 'clarabel', not {shown(solver)}")
    solver = "ipopt" if solver == "wpmec.ipopt" else solver
    if method is None:
        method = "dual" if solver is None else "conic" if solver in _CONE_SOLVERS else "nlp"
    chosen = METHODS[require_choice("method", method, METHODS)]
    if solver is None:
        solver = next(iter(chosen.solvers), None)
    elif solver in _CONE_SOLVERS if method == "nlp" else solver not in chosen.solvers:
        raise ScenarioError(f"the method {method} cannot use the solver {solver!r}. {_PAIRINGS}")
    for option in (*_PASSED_ON, "ipopt"):
        if others.get(option) and option not in chosen.options:
            raise ScenarioError(f"{option}: has no effect on the method {method}")
    if others.get("ipopt") and method == "nlp" and solver != "ipopt":
        raise ScenarioError(f"ipopt: has no effect on the solver {solver!r}")
    given = {key: value for key, value in others.items() if value is not None}
    return Settings(method, solver, **given)


def refusal(method: str, scenario: Scenario, scheme: str) -> str | None:
    """Why a method cannot take a problem of any size, if it cannot."""
    cause = beyond_the_paper(scenario, scheme) if METHODS[method].only_the_paper else None
    return cause and f"the method {method} {cause}"


def require_able(settings: Settings, scenario: Scenario) -> None:
    if cause := refusal(settings.method, scenario, settings.scheme):
        raise ScenarioError(cause)
    require_size(settings.method, scenario.helpers, scenario.antennas)


def require_size(method: str, helpers: int, antennas: int) -> None:
    chosen, rank = METHODS[method], min(antennas, helpers + 1)
    if helpers > chosen.max_helpers:
        excess = f"at most {chosen.max_helpers} helpers, not {helpers}"
    elif rank > chosen.max_rank:
        excess = f"min(antennas, helpers + 1) up to {chosen.max_rank}, not {rank}"
    else:
        return
    raise TooLargeError(f"the method {method} takes {excess}; use the method dual")
