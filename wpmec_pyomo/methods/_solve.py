"""Solve one scenario, or many."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

from wpmec_pyomo.methods._table import METHODS, make_settings, require_able
from wpmec_pyomo.physics._schemes import JOINT
from wpmec_pyomo.results._progress import Progress
from wpmec_pyomo.results._settings import DEFAULT_TOLERANCE, Settings
from wpmec_pyomo.results._solution import Solution
from wpmec_pyomo.results._verdict import failure
from wpmec_pyomo.scenario._errors import ScenarioError, located
from wpmec_pyomo.scenario._scenario import Scenario, require_scenario
from wpmec_pyomo.scenario._values import read_threads


def solve(
    scenario: Scenario,
    method: str | None = None,
    solver: str | None = None,
    scheme: str = JOINT,
    tolerance: float = DEFAULT_TOLERANCE,
    *,
    time_limit: float | None = None,
    max_iterations: int | None = None,
    solver_options: Mapping[str, Any] | None = None,
    ipopt: str | os.PathLike[str] | None = None,
    tee: bool = False,
) -> Solution:
    """Find the allocation with the most bits, and prove it to within `tolerance`.

    `method` is "dual" (the default), "ellipsoid", "conic", "nlp" or "split"; a `solver` named
    alone implies its method. `scheme` is "joint" or a benchmark, such as "equal-time" or
    "isotropic+offload-only". `time_limit` (seconds) and `max_iterations` apply to every method.
    `solver_options` go to the solver under its own names, and `tee` shows its log.
    `ipopt` is "embedded", "executable" or a path.

    Check the result's `status`: an answer that could not be proved is returned, not raised.
    """
    require_scenario(scenario)
    settings = make_settings(
        method,
        solver,
        scheme=scheme,
        tolerance=tolerance,
        time_limit=time_limit,
        max_iterations=max_iterations,
        solver_options=solver_options,
        ipopt=ipopt and os.fspath(ipopt),
        tee=tee,
    )
    require_able(settings, scenario)
    with Progress(settings.method, wanted=not tee):
        return METHODS[settings.method].function(scenario, settings)


def solve_many(
    scenarios: Iterable[Scenario],
    method: str | None = None,
    solver: str | None = None,
    scheme: str = JOINT,
    tolerance: float = DEFAULT_TOLERANCE,
    *,
    time_limit: float | None = None,
    max_iterations: int | None = None,
    solver_options: Mapping[str, Any] | None = None,
    threads: int = 1,
) -> list[Solution]:
    """`solve` for each scenario, in order. With the method "dual" it is far faster than a loop.

    Sizes may be mixed, and no answer depends on its neighbours. A scenario that cannot be
    solved, or is too large for the method, gets the status "failed" and spoils no other.
    The method "dual" can use several `threads`.
    """
    settings = make_settings(
        method,
        solver,
        scheme=scheme,
        tolerance=tolerance,
        time_limit=time_limit,
        max_iterations=max_iterations,
        solver_options=solver_options,
    )
    if (threads := read_threads(threads)) > 1 and settings.method != "dual":
        raise ScenarioError(f"threads: has no effect on the method {settings.method}")
    if not isinstance(scenarios, Iterable):
        raise ScenarioError(f"expected a sequence of scenarios, not {type(scenarios).__name__}")
    listed = list(scenarios)
    for index, scenario in enumerate(listed):
        if type(scenario) is not Scenario:
            with located(f"scenarios[{index}]"):
                require_scenario(scenario)
    return solve_each(listed, settings, threads)


def solve_each(scenarios: list[Scenario], settings: Settings, threads: int = 1) -> list[Solution]:
    if settings.method == "dual":
        from wpmec_pyomo.dual import _fast

        return _fast.solve_many(scenarios, settings, threads)
    return [_solve_or_fail(scenario, settings) for scenario in scenarios]


def _solve_or_fail(scenario: Scenario, settings: Settings) -> Solution:
    try:
        require_able(settings, scenario)
    except ScenarioError as error:
        return failure(scenario, settings, f"Not solved: {error}.")
    return METHODS[settings.method].function(scenario, settings)
