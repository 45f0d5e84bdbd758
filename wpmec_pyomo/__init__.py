"""Wireless powered cooperative computation, with a proof for every answer.

The public names are those in `__all__` here, in `cones`, `dual` and `plots`, and what importing
`plugins` registers. Each is imported when first used, so that Pyomo, Numba, pandas and
Matplotlib load only for the work that needs them.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from wpmec_pyomo.files._results import load_allocation, load_solution, save_solution
    from wpmec_pyomo.files._scenarios import draw_scenarios, load_scenario
    from wpmec_pyomo.methods._check import ArrayScore, Score, check, check_arrays
    from wpmec_pyomo.methods._solve import ArraySolution, solve, solve_arrays, solve_many
    from wpmec_pyomo.methods._tasks import TaskSolution, meet_task
    from wpmec_pyomo.physics._allocation import Allocation
    from wpmec_pyomo.primal.changes._reading import read_solution
    from wpmec_pyomo.primal.model._build import abstract_model, build_model
    from wpmec_pyomo.proof._certificate import Certificate, certify
    from wpmec_pyomo.results._solution import Solution
    from wpmec_pyomo.scenario._errors import ScenarioError, TooLargeError
    from wpmec_pyomo.scenario._scenario import Scenario
    from wpmec_pyomo.studies._comparisons import Comparison, compare
    from wpmec_pyomo.studies.sweeps._sweep import figures, sweep
    from wpmec_pyomo.studies.sweeps._tables import Sweep, load_sweep

_HOMES = {
    "files._results": ("load_allocation", "load_solution", "save_solution"),
    "files._scenarios": ("draw_scenarios", "load_scenario"),
    "methods._check": ("ArrayScore", "Score", "check", "check_arrays"),
    "methods._solve": ("ArraySolution", "solve", "solve_arrays", "solve_many"),
    "methods._tasks": ("TaskSolution", "meet_task"),
    "primal.model._build": ("abstract_model", "build_model"),
    "primal.changes._reading": ("read_solution",),
    "physics._allocation": ("Allocation",),
    "proof._certificate": ("Certificate", "certify"),
    "scenario._errors": ("ScenarioError", "TooLargeError"),
    "scenario._scenario": ("Scenario",),
    "results._solution": ("Solution",),
    "studies._comparisons": ("Comparison", "compare"),
    "studies.sweeps._sweep": ("figures", "sweep"),
    "studies.sweeps._tables": ("Sweep", "load_sweep"),
}

__all__ = [
    "Allocation", "ArrayScore", "ArraySolution", "Certificate", "Comparison", "Scenario",
    "ScenarioError", "Score", "Solution", "Sweep", "TaskSolution", "TooLargeError",
    "abstract_model", "build_model", "certify", "check", "check_arrays", "compare",
    "draw_scenarios", "figures", "load_allocation", "load_scenario", "load_solution", "load_sweep",
    "meet_task", "read_solution", "save_solution", "solve", "solve_arrays", "solve_many", "sweep",
]  # fmt: skip


def _load(name: str) -> Any:
    if name == "__version__":
        return import_module(f"{__name__}.scenario._version").package_version()
    for module, names in _HOMES.items():
        if name in names:
            globals()[name] = found = getattr(import_module(f"{__name__}.{module}"), name)
            return found
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


if not TYPE_CHECKING:  # Hidden from type checkers, so that they still catch a misspelt name.
    __getattr__ = _load


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
