"""The table of methods, with the solvers and sizes that each takes, and one way to run any."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from functools import cache, lru_cache
from importlib import import_module
from typing import Any, NamedTuple, TypeVar

from wpmec_pyomo.dual._lagrangian import beyond_the_paper, only_the_paper
from wpmec_pyomo.methods._search import DRAWS_AT_ONCE, BranchAndBound
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.proof._results import Results
from wpmec_pyomo.results._settings import Settings
from wpmec_pyomo.scenario._errors import (
    MAX_HELPERS,
    MAX_ROUTES,
    MAX_USERS,
    ScenarioError,
    TooLargeError,
    require_choice,
    shown,
)
from wpmec_pyomo.scenario._scenario import Scenario

Solved = TypeVar("Solved")
_CONE_SOLVERS = ("scs", "clarabel")


class Method(NamedTuple):
    module: str
    """Imported when first used. Its `solve(batch, settings)` takes any convex scheme.

    It is given one draw at a time, unless it has a `prepare(batch)` that returns a larger number.
    """
    solvers: tuple[str, ...]
    """The first is the default."""
    max_helpers: int
    max_routes: int
    max_rank: int
    """The most rows of Q in the span of the channels, which is min(N, U+K)."""
    options: tuple[str, ...] = ()
    only_the_paper: bool = False


_PASSED_ON = ("solver_options", "tee")
METHODS = {
    "dual": Method("dual._fast", (), MAX_HELPERS, MAX_ROUTES, MAX_USERS + MAX_HELPERS),
    "ellipsoid": Method("dual._ellipsoid", (), 32, 33, 33, only_the_paper=True),
    "conic": Method("primal.methods._direct", _CONE_SOLVERS, 300, 2000, 40, _PASSED_ON),
    "nlp": Method("primal.methods._direct", ("ipopt",), 300, 2000, 40, (*_PASSED_ON, "ipopt")),
    "split": Method("primal.methods._split", _CONE_SOLVERS, 100, 400, 32, (*_PASSED_ON, "ipopt")),
}
_PAIRINGS = (
    "The pairings that work: dual and ellipsoid take no solver; conic and split take scs or "
    "clarabel; nlp takes ipopt or any other Pyomo solver of smooth nonlinear programs"
)


def make_settings(method: str | None, solver: str | None, **others: Any) -> Settings:
    """Fill in the method that a solver implies, or a method's default solver, and check both."""
    try:
        return _known_settings(method, solver, **others)
    except TypeError:  # Some argument cannot be hashed.
        return _known_settings.__wrapped__(method, solver, **others)


@lru_cache(maxsize=32, typed=True)  # Checking them takes a tenth of a small solve.
def _known_settings(method: str | None, solver: str | None, **others: Any) -> Settings:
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
    given |= {"ipopt": os.fspath(given["ipopt"])} if given.get("ipopt") else {}
    return Settings(method, solver, **given)


def refusal(method: str, scenario: Scenario, scheme: str) -> str | None:
    """Why a method cannot take a problem of any size, if it cannot."""
    cause = beyond_the_paper(scenario, scheme) if METHODS[method].only_the_paper else None
    return cause and f"the method {method} {cause}"


def require_able(settings: Settings, scenario: Scenario, routes: object = None) -> None:
    if routes is not None and METHODS[settings.method].only_the_paper:
        raise ScenarioError(f"the method {settings.method} {only_the_paper(['routes'])}")
    if cause := refusal(settings.method, scenario, settings.scheme):
        raise ScenarioError(cause)
    _require_size(settings.method, scenario.helpers, scenario.antennas, scenario.users or 1)


def _require_size(method: str, helpers: int, antennas: int, users: int = 1) -> None:
    chosen, rank = METHODS[method], min(antennas, helpers + users)
    if helpers > chosen.max_helpers:
        excess = f"at most {chosen.max_helpers} helpers, not {helpers}"
    elif users * (helpers + 1) > chosen.max_routes:
        excess = f"users × (helpers + 1) up to {chosen.max_routes:,}, not {users * (helpers + 1):,}"
    elif rank > chosen.max_rank:
        nodes = "helpers + 1" if users == 1 else "users + helpers"
        excess = f"min(antennas, {nodes}) up to {chosen.max_rank}, not {rank}"
    else:
        return
    raise TooLargeError(f"the method {method} takes {excess}; use the method dual")


def solve_batch(batch: Batch, settings: Settings, threads: int = 1) -> Results:
    """Solve each draw under the batch's scheme. No answer depends on the other draws."""
    module = _module(settings.method)
    if batch.scheme.exclusive:
        solve, length = _search, DRAWS_AT_ONCE if hasattr(module, "prepare") else 1
    else:
        solve, length = module.solve, module.prepare(batch) if hasattr(module, "prepare") else 1
    if len(batch) <= length and threads == 1:
        return solve(batch, settings)
    parts = split_evenly(len(batch), length, threads)
    solved = in_threads(lambda rows: solve(batch.take(rows), settings), parts, threads)
    return Results.joined(len(batch), zip(parts, solved, strict=True))


def _search(batch: Batch, settings: Settings) -> Results:
    return BranchAndBound(batch, settings, solve_batch).run()


@cache
def _module(method: str) -> Any:
    return import_module(f"wpmec_pyomo.{METHODS[method].module}")


def split_evenly(count: int, longest: int, threads: int) -> list[slice]:
    """At least one part. Threads get several each, of one length, so that they finish together."""
    rounds = math.ceil(count / (longest * threads)) * (1 if threads == 1 else 3)
    step = max(math.ceil(count / max(rounds * threads, 1)), 1)
    return [slice(first, first + step) for first in range(0, max(count, 1), step)]


def in_threads(
    function: Callable[[slice], Solved], parts: Sequence[slice], threads: int
) -> Iterator[Solved]:
    """`map`, side by side. Compiled code releases Python's lock."""
    if threads == 1 or len(parts) < 2:
        yield from map(function, parts)
        return
    from concurrent.futures import ThreadPoolExecutor

    pool = ThreadPoolExecutor(threads)
    try:
        yield from pool.map(function, parts)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
