"""The least transmit power, or the shortest block, that computes a given number of bits."""

import os
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from wpmec_pyomo.dual._fast import solve_batch
from wpmec_pyomo.methods._arrays import ArraySolution, checked_draws, over_batches, solution_columns
from wpmec_pyomo.methods._table import METHODS, make_settings, require_able
from wpmec_pyomo.methods._task_search import Columns, Search
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.physics._schemes import JOINT
from wpmec_pyomo.results._format import strict_json
from wpmec_pyomo.results._progress import Progress
from wpmec_pyomo.results._record import OPTIMAL
from wpmec_pyomo.results._settings import DEFAULT_TOLERANCE, Settings
from wpmec_pyomo.results._solution import Solution
from wpmec_pyomo.results._verdict import amended
from wpmec_pyomo.scenario._scenario import Scenario, require_scenario
from wpmec_pyomo.scenario._task import MAX_POWER, Task, read_task
from wpmec_pyomo.scenario._units import engineering
from wpmec_pyomo.scenario._values import QUANTITIES, Array

_READ = ("status", "total_bits", "upper_bound", "energy_prices", "power_price")


@dataclass(frozen=True, repr=False)
class TaskSolution:
    task: Task
    status: str
    """One of "optimal", "inaccurate" and "impossible"."""
    value: float
    """The watts or seconds at which `solution` meets the task; infinite if none was found."""
    lower_bound: float
    """No smaller value meets the task. It is infinite if the task is impossible."""
    solution: Solution
    """The most bits at `value` or, if that is infinite, at the largest value that was tried."""

    def to_dict(self) -> dict[str, Any]:
        """The solution's result format, with a table `task`. Infinity becomes None."""
        found = {"status": self.status, "value": self.value, "lower_bound": self.lower_bound}
        task = strict_json(self.task._asdict() | found)
        return self.solution.to_dict() | {"format_version": 2, "task": task}

    def __repr__(self) -> str:
        (bits, key), unit = self.task, QUANTITIES[self.task.least].dimension.symbol
        if self.value == np.inf:
            return f"<TaskSolution {self.status}: no {key} was found for {bits:,.8g} bits>"
        return (
            f"<TaskSolution {self.status}: {key} {engineering(self.value, unit)} for "
            f"{bits:,.8g} bits, gap {1 - self.lower_bound / self.value if self.value else 0:.1e}>"
        )


class TaskArrays(NamedTuple):
    status: Array
    value: Array
    lower_bound: Array
    solution: ArraySolution


def meet_task(
    scenario: Scenario,
    bits: float | str,
    least: str = MAX_POWER,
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
) -> TaskSolution:
    """Find the least "max_power" or "block_duration" that computes `bits`, and prove it.

    The scenario's own value of that key is only where the search starts. The other options are
    those of `solve`. `tolerance` applies to the value, `time_limit` to the whole search, and
    `max_iterations` to each of its solves.
    """
    require_scenario(scenario)
    task = read_task({"bits": bits, "least": least}, path="")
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
    deadline = time.perf_counter() + (settings.time_limit or np.inf)

    def solve(part: Batch, accuracy: float) -> Columns:
        left = settings.time_limit and max(deadline - time.perf_counter(), 1e-6)
        changed = scenario.replace(**{task.least: part.numbers[task.least][0, 0]})
        asked = replace(settings, tolerance=accuracy, time_limit=left)
        found = METHODS[settings.method].function(changed, asked)
        columns = {name: np.array([getattr(found, name)]) for name in _READ}
        return columns | {"solution": np.array([found], object)}

    search = Search(Batch.of(scenario, scheme=scheme), task, settings.tolerance)
    with Progress(settings.method, wanted=not tee):
        search.run(solve, lambda: time.perf_counter() > deadline)
    (solution,) = search.kept["solution"]
    if solution.certificate.proves_optimal(settings.tolerance):
        solution = amended(solution, tolerance=settings.tolerance, status=OPTIMAL, advice="")
    numbers = search.value.item(), search.lower_bound.item()
    return TaskSolution(task, search.status.item(), *numbers, solution)


def meet_tasks(
    template: Scenario,
    channels: ArrayLike,
    gains: ArrayLike,
    task: Task,
    scheme: str = JOINT,
    tolerance: float = DEFAULT_TOLERANCE,
) -> TaskArrays:
    """`meet_task` by the method "dual", for draws that are given as to `solve_arrays`."""
    settings = Settings("dual", scheme=scheme, tolerance=tolerance)

    def solve(part: Batch, accuracy: float) -> Columns:
        outcomes, iterations, _ = solve_batch(part, replace(settings, tolerance=accuracy))
        return solution_columns(outcomes, iterations, settings.tolerance)

    def run(batch: Batch, _: slice) -> Columns:
        search = Search(batch, task, settings.tolerance).run(solve)
        found = {"task": search.status, "value": search.value, "lower": search.lower_bound}
        return search.kept | found

    found = over_batches(run, template, scheme, *checked_draws(template, channels, gains), 1)
    status, value, lower = (found.pop(name) for name in ("task", "value", "lower"))
    return TaskArrays(status, value, lower, ArraySolution(**found))
