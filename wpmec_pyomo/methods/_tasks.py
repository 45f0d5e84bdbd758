"""The least transmit power, or the shortest block, that computes a given number of bits.

The optimum is concave in either. Each solve gives a tangent, which bounds the value from below, and
perhaps an allocation that meets the task. A power law through the last solve proposes the next
value. Where that leaves the bracket, Newton's method takes over, and converges from below.
"""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from wpmec_pyomo.methods._solve import solving
from wpmec_pyomo.methods._table import make_settings, require_able, solve_batch
from wpmec_pyomo.numerics._jit import Array, clock
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.physics._laws import LINEAR
from wpmec_pyomo.physics._schemes import JOINT
from wpmec_pyomo.proof._evaluation import certified
from wpmec_pyomo.proof._results import DEFAULT_TOLERANCE, FEASIBILITY_TOLERANCE, Results
from wpmec_pyomo.results._format import strict_json
from wpmec_pyomo.results._settings import TIGHTEST_TOLERANCE, Settings
from wpmec_pyomo.results._solution import Solution, solutions
from wpmec_pyomo.results._status import IMPOSSIBLE, INACCURATE, OPTIMAL
from wpmec_pyomo.scenario._errors import LARGEST_MAGNITUDE, SMALLEST_MAGNITUDE
from wpmec_pyomo.scenario._keys import MAX_POWER
from wpmec_pyomo.scenario._scenario import Scenario, Task, read_task, require_scenario
from wpmec_pyomo.scenario._units import engineering

_MAX_ROUNDS = 60
_LONGEST_STRIDE = np.log(1e4)
_ROUNDED_UP = 1 + 1e-14


@dataclass(frozen=True, repr=False)
class TaskSolution:
    """The least power or block that meets a task, with its proof.

    Attributes
    ----------
    task : tuple
        The `bits` to compute, and the key whose `least` value was sought.
    status : {"optimal", "inaccurate", "impossible"}
    value : float
        The watts or seconds at which `solution` meets the task; infinite if none was found.
    lower_bound : float
        No smaller value meets the task. It is infinite if the task is impossible.
    solution : Solution
        The most bits at `value` or, if that is infinite, at the largest value that was tried.
    """

    task: Task
    status: str
    value: float
    lower_bound: float
    solution: Solution

    def to_dict(self) -> dict[str, Any]:
        """Write the solution in the result format, with a table `task`.

        Returns
        -------
        dict
            Strict JSON types, in which infinity is None.
        """
        found = {"status": self.status, "value": self.value, "lower_bound": self.lower_bound}
        task = strict_json(self.task._asdict() | found)
        return self.solution.to_dict() | {"format_version": 2, "task": task}

    def __repr__(self) -> str:
        (bits, key), unit = self.task, "W" if self.task.least == MAX_POWER else "s"
        if self.value == np.inf:
            return f"<TaskSolution {self.status}: no {key} was found for {bits:,.8g} bits>"
        return (
            f"<TaskSolution {self.status}: {key} {engineering(self.value, unit)} for "
            f"{bits:,.8g} bits, gap {1 - self.lower_bound / self.value if self.value else 0:.1e}>"
        )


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
    """Find the least transmit power or the shortest block that computes some bits, and prove it.

    Parameters
    ----------
    scenario : Scenario
        The problem. Its own value of the key `least` is only where the search starts.
    bits : float or str
        The task, as a number or as text with a unit, such as "20 kbit".
    least : {"max_power", "block_duration"}, default "max_power"
        What to minimise.
    method, solver, scheme, solver_options, ipopt, tee
        As for `solve`.
    tolerance : float, default 1e-6
        The relative distance to prove between the value and its lower bound.
    time_limit : float, optional
        Seconds for the whole search.
    max_iterations : int, optional
        Iterations for each of its solves.

    Returns
    -------
    TaskSolution

    Raises
    ------
    ScenarioError
        If an argument is invalid, or the method cannot take this problem.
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
        ipopt=ipopt,
        tee=tee,
        keep_history=True,
    )
    require_able(settings, scenario)
    with solving(settings):
        search = TaskSearch(Batch.of(scenario, scheme=scheme), task, settings)
    solved = scenario.replace(**{task.least: search.solved_at.item()})
    (solution,) = solutions([solved], search.results, settings)
    numbers = search.value.item(), search.lower_bound.item()
    return TaskSolution(task, search.status.item(), *numbers, solution)


class TaskSearch:
    """The finished search for each draw of a batch. No draw's answer depends on the others."""

    results: Results
    """Those at `solved_at`, which is `value` or, where that is infinite, the last value tried."""

    def __init__(self, batch: Batch, task: Task, settings: Settings) -> None:
        self.task, self.tolerance, count = task, settings.tolerance, len(batch)
        self.lower_bound, self.value = np.zeros(count), np.full(count, np.inf)
        self.results = Results.blank(batch)._replace(runs=np.empty(count, object))
        self.solved_at, self._start = np.zeros(count), float(batch.values(task.least)[0]) or 1.0
        may_be_free = task.least == MAX_POWER and batch.numbers["stored_energy"].any()
        self._trial = np.full(count, 0.0 if may_be_free else self._start)
        self._accuracy = np.full(count, self.tolerance)
        rows, deadline = np.arange(count), clock() + (settings.time_limit or np.inf)
        for _ in range(_MAX_ROUNDS):
            tried, levels = self._trial[rows], self._accuracy[rows]
            for level in set(levels.tolist()):
                now, left = rows[levels == level], max(deadline - clock(), 1e-6)
                part = batch.take(now).with_values(task.least, self._trial[now])
                asked = replace(settings, tolerance=level, time_limit=settings.time_limit and left)
                self._update(now, part, solve_batch(part, asked))
            moved = (self._trial[rows] != tried) | (self._accuracy[rows] < levels)
            rows = rows[moved & (self.status[rows] == INACCURATE)]
            if not len(rows) or clock() > deadline:
                break

    @property
    def status(self) -> Array:
        proved = self.lower_bound >= self.value * (1 - self.tolerance)
        return np.select([self.lower_bound == np.inf, proved], [IMPOSSIBLE, OPTIMAL], INACCURATE)

    @np.errstate(all="ignore")
    def _update(self, rows: Array, part: Batch, found: Results) -> None:
        """Narrow the brackets by what some solves show, and choose the next values."""
        task, trial, bits = self.task, self._trial[rows], found.total_bits
        met = (bits >= task.bits) & (found.violation <= FEASIBILITY_TOLERANCE)
        better = np.where(met, trial <= self.value[rows], self.value[rows] == np.inf)
        self.value[rows[met & better]] = trial[met & better]
        self.solved_at[rows[better]] = trial[better]
        self.results = self.results.updated(rows[better], found.take(better))

        # The dual function is concave in the key, so it stays below its tangent.
        bound, slope = found.upper_bound * _ROUNDED_UP, found.power_price
        if task.least != MAX_POWER:
            slope = (bound - (found.energy_prices * part.numbers["stored_energy"]).sum(1)) / trial
        least = trial + (task.bits - bound) / slope
        # At no power, some nodes cannot work, and so the prices say nothing of more power.
        least = np.where(np.isfinite(least) & (least > 0) & (trial > 0), least, 0.0)
        elasticity = np.nan_to_num(slope * trial / found.upper_bound, posinf=0.0)
        # Only bits that level off can fall short for good.
        flat = np.flatnonzero((trial > 0) & (self.value[rows] == np.inf) & (elasticity < 0.1))
        if len(flat):
            least[flat[_proves_impossible(part.take(flat), task, found.energy_prices[flat])]] = (
                np.inf
            )
        self.lower_bound[rows] = np.maximum(self.lower_bound[rows], least)
        self._propose(rows, bits, np.clip(elasticity, 1e-12, 1.0))

    def _propose(self, rows: Array, bits: Array, elasticity: Array) -> None:
        trial, lower, upper = self._trial[rows], self.lower_bound[rows], self.value[rows]
        stride = np.log(self.task.bits / bits) / elasticity
        guess = trial * np.exp(np.clip(stride, -_LONGEST_STRIDE, _LONGEST_STRIDE))
        # Aim a little high, so as to land on the side where the task is met.
        guess, newton = guess * (1 + self.tolerance / 3), lower * (1 + self.tolerance / 2)
        guess = np.where((guess > lower) & (guess < upper), guess, newton)
        guess = np.where(trial > 0, np.where(guess > 0, guess, trial / 2), self._start)
        self._trial[rows] = np.clip(guess, SMALLEST_MAGNITUDE, LARGEST_MAGNITUDE)
        # The bits need more digits than the value, by as much as they grow more slowly.
        needed = 10.0 ** np.floor(np.log10(self.tolerance * elasticity / 3))
        self._accuracy[rows] = np.where(
            trial > 0, np.maximum(needed, TIGHTEST_TOLERANCE), self.tolerance
        )


def _proves_impossible(batch: Batch, task: Task, prices: Array) -> Array:
    """Whether these prices, less those of whatever grows with the key, bound the bits too low."""
    numbers, reached = batch.numbers.copy(), batch.beam_gains > 0
    if task.least == MAX_POWER:
        # With any power at all, a node has no more than its harvester's saturation gives it.
        unlimited = reached & (numbers["harvester"] == LINEAR)
        watts = np.where(unlimited, 1.0, np.where(reached, numbers["saturation_power"], 0.0))
        numbers["stored_energy"] += numbers["block_duration"] * watts
        numbers["max_power"], prices = 0.0, prices * ~unlimited
    else:
        # Stored energy is priced as high as the task allows, at which no second may earn anything.
        prices = prices * ~(reached & (numbers["max_power"] > 0))
        value = (prices * numbers["stored_energy"]).sum(axis=1, keepdims=True)
        prices = prices * (task.bits * (1 - 1e-13) / np.where(value > 0, value, np.inf))
        # In so long a block, any CPU of the user's that works at all does any task.
        numbers["block_duration"] = LARGEST_MAGNITUDE**5
    limit = replace(batch, numbers=numbers)
    found = certified(limit, Results.blank(limit).with_prices(prices))
    earns = found.time_prices[:, batch.users :].any(axis=1) & (task.least != MAX_POWER)
    return (found.upper_bound * _ROUNDED_UP < task.bits) & ~earns
