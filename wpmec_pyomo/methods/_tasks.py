"""The least transmit power, or the shortest block, that computes a given number of bits.

The optimum never falls as either grows. Each solve may give an allocation that meets the task, and
its prices give a bound on the value from below. A power law through the last solve proposes the
next value. Where that leaves the bracket, bisection takes over, and so the bracket closes.
"""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from wpmec_pyomo.methods._solve import solving
from wpmec_pyomo.methods._table import make_settings, require_able, solve_batch
from wpmec_pyomo.numerics._jit import Array, clock
from wpmec_pyomo.numerics._rounding import gap_text, rounded_up
from wpmec_pyomo.physics._allocation import read_routes
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.physics._laws import LINEAR
from wpmec_pyomo.physics._schemes import JOINT
from wpmec_pyomo.proof._results import DEFAULT_TOLERANCE, FEASIBILITY_TOLERANCE, Results
from wpmec_pyomo.proof._tree import Prices, bounds_at, leaf_routes
from wpmec_pyomo.results._format import strict_json
from wpmec_pyomo.results._settings import TIGHTEST_TOLERANCE, Settings
from wpmec_pyomo.results._solution import Solution, amended, solutions
from wpmec_pyomo.results._status import IMPOSSIBLE, INACCURATE, OPTIMAL
from wpmec_pyomo.scenario._errors import LARGEST_MAGNITUDE, SMALLEST_MAGNITUDE
from wpmec_pyomo.scenario._keys import MAX_MIN, MAX_POWER, OBJECTIVES, SUM
from wpmec_pyomo.scenario._scenario import Scenario, Task, read_task, require_scenario, task_bits
from wpmec_pyomo.scenario._units import engineering

_MAX_ROUNDS = 60
_LONGEST_STRIDE = np.log(1e4)
_ROUNDED_UP = 1 + 1e-14
_PROVING_PRICES = ("energy_prices", "received_prices", "bit_prices")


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
        The most bits at `value` or, if that is infinite, at the largest value that was tried. With
        `users`, its scenario is max-min with the task's bits as weights, so that 1 meets the task.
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
        result = self.solution.to_dict()
        return result | {"format_version": max(result["format_version"], 2), "task": task}

    def __repr__(self) -> str:
        key, unit = self.task.least, "W" if self.task.least == MAX_POWER else "s"
        total = task_bits(self.task, self.solution.scenario).sum()
        if self.value == np.inf:
            return f"<TaskSolution {self.status}: no {key} was found for {total:,.8g} bits>"
        value = engineering(rounded_up(self.value, 4), unit)
        gap = gap_text(1 - self.lower_bound / self.value if self.value else 0)
        return f"<TaskSolution {self.status}: {key} {value} for {total:,.8g} bits, gap {gap}>"


def meet_task(
    scenario: Scenario,
    bits: float | str | Sequence[float | str],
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
    routes: ArrayLike | None = None,
) -> TaskSolution:
    """Find the least transmit power or the shortest block that computes some bits, and prove it.

    Parameters
    ----------
    scenario : Scenario
        The problem. Its own value of the key `least` is only where the search starts.
    bits : float or str, or a list of them
        What each user must compute, as a number or as text with a unit, such as "20 kbit". The
        scenario's own weights and objective play no part.
    least : {"max_power", "block_duration"}, default "max_power"
        What to minimise.
    method, solver, scheme, solver_options, ipopt, tee, routes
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
    require_able(settings, scenario, routes)
    scenario, mask = with_task_objective(scenario, task), read_routes(routes, scenario)
    with solving(settings):
        search = TaskSearch(Batch.of(scenario, scheme=scheme).with_routes(mask), task, settings)
    solved = scenario.replace(**{task.least: search.solved_at.item()})
    (solution,) = solutions([solved], search.results, settings)
    numbers = search.value.item(), search.lower_bound.item()
    return TaskSolution(task, search.status.item(), *numbers, amended(solution, routes=mask))


def with_task_objective(scenario: Scenario, task: Task) -> Scenario:
    """The scenario as the solution of a task holds it."""
    weights, objective, _ = _objective_for(task_bits(task, scenario), bool(scenario.users))
    return scenario.replace(weight=weights, objective=objective)


def _objective_for(bits: Array, has_users: bool) -> tuple[Array, str, float]:
    """The weights and the objective that a task needs, and the value that meets it."""
    return (bits, MAX_MIN, 1.0) if has_users else (np.ones(1), SUM, bits[0])


class TaskSearch:
    """The finished search for each draw of a batch. No draw's answer depends on the others."""

    results: Results
    """Those at `solved_at`, which is `value` or, where that is infinite, the last value tried."""

    def __init__(self, batch: Batch, task: Task, settings: Settings) -> None:
        self.key, self.tolerance, count = task.least, settings.tolerance, len(batch)
        batch, self.target = _with_objective_of(task, batch)
        self.lower_bound, self.value = np.zeros(count), np.full(count, np.inf)
        objects = {"runs": np.empty(count, object)}
        objects |= {"searches": np.empty(count, object)} if batch.scheme.exclusive else {}
        self.results = Results.blank(batch)._replace(**objects)
        self.solved_at, self._start = np.zeros(count), float(batch.values(self.key)[0]) or 1.0
        may_be_free = self.key == MAX_POWER and batch.numbers["stored_energy"].any()
        self._trial = np.full(count, 0.0 if may_be_free else self._start)
        self._accuracy = np.full(count, self.tolerance)
        rows, deadline = np.arange(count), clock() + (settings.time_limit or np.inf)
        for self._round in range(_MAX_ROUNDS):
            tried, levels = self._trial[rows], self._accuracy[rows]
            for level in set(levels.tolist()):
                now, left = rows[levels == level], max(deadline - clock(), 1e-6)
                part = batch.take(now).with_values(self.key, self._trial[now])
                asked = replace(
                    settings,
                    tolerance=level,
                    time_limit=settings.time_limit and left,
                    keep_tree=True,
                )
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
        trial, reached = self._trial[rows], found.objective
        met = (reached >= self.target) & (found.violation <= FEASIBILITY_TOLERANCE)
        better = np.where(met, trial <= self.value[rows], self.value[rows] == np.inf)
        self.value[rows[met & better]] = trial[met & better]
        self.solved_at[rows[better]] = trial[better]
        self.results = self.results.updated(rows[better], found.take(better))

        slope = self._slope(part, found)
        elasticity = np.nan_to_num(slope * trial / found.upper_bound, posinf=0.0)
        # Only bits that level off can fall short for good.
        is_flat = (trial > 0) & (self.value[rows] == np.inf) & (elasticity < 0.1)
        owners, leaves, prices = _leaves(part, found)
        least = np.full(len(rows), np.inf)
        np.minimum.at(least, owners, self._least_values(leaves, prices, is_flat[owners]))
        self.lower_bound[rows] = np.maximum(self.lower_bound[rows], least)
        self._propose(rows, reached, np.clip(elasticity, 1e-12, 1.0))

    def _slope(self, batch: Batch, found: Results) -> Array:
        if self.key == MAX_POWER:
            return found.power_price
        stored = (found.energy_prices * batch.numbers["stored_energy"]).sum(axis=1)
        return (found.upper_bound * _ROUNDED_UP - stored) / batch.values(self.key)

    def _least_values(self, batch: Batch, prices: Prices, is_flat: Array) -> Array:
        """Below these, the dual function at these prices stays short of the task."""
        found, trial = bounds_at(batch, prices), batch.values(self.key)
        shortfall = self.target - found.upper_bound * _ROUNDED_UP
        # It stays below its tangent, except that under time-shared charging less power may leave
        # it where it is.
        has_tangent = (shortfall > 0) | (batch.values("charging") == 0) | (self.key != MAX_POWER)
        least = np.where(has_tangent, trial + shortfall / self._slope(batch, found), 0.0)
        least = np.where(np.isfinite(least), least, np.where(shortfall > 0, trial, 0.0))
        # At no power, some nodes cannot work, and so the prices say nothing of more power.
        least = np.where((least > 0) & (trial > 0), least, 0.0)
        if len(flat := np.flatnonzero(is_flat)):
            impossible = _proves_impossible(
                batch.take(flat), self.key, self.target, found.take(flat)
            )
            least[flat[impossible]] = np.inf
        return least

    def _propose(self, rows: Array, reached: Array, elasticity: Array) -> None:
        trial, lower, upper = self._trial[rows], self.lower_bound[rows], self.value[rows]
        stride = np.log(self.target / reached) / elasticity
        guess = trial * np.exp(np.clip(stride, -_LONGEST_STRIDE, _LONGEST_STRIDE))
        # Aim a little high, so as to meet the task. Once that is done, aim low for a bound.
        guess = np.minimum(guess * (1 + self.tolerance / 3), upper * (1 - 0.9 * self.tolerance))
        middle = np.where(upper < np.inf, np.sqrt(lower * upper), lower * (1 + self.tolerance / 2))
        is_slow = self._round >= 10 and self._round % 2 == 0
        guess = np.where((guess > lower) & ~(is_slow & (upper < np.inf)), guess, middle)
        guess = np.where(trial > 0, np.where(guess > 0, guess, trial / 2), self._start)
        self._trial[rows] = np.clip(guess, SMALLEST_MAGNITUDE, LARGEST_MAGNITUDE)
        # The bits need more digits than the value, by as much as they grow more slowly.
        needed = 10.0 ** np.floor(np.log10(self.tolerance * elasticity / 3))
        self._accuracy[rows] = np.where(
            trial > 0, np.maximum(needed, TIGHTEST_TOLERANCE), self.tolerance
        )


def _with_objective_of(task: Task, batch: Batch) -> tuple[Batch, float]:
    """`with_task_objective` for a batch, and the value that meets the task."""
    numbers, bits = batch.numbers.copy(), np.broadcast_to(task.bits, batch.users)
    weights, objective, target = _objective_for(bits, bool(batch.user_axis))
    numbers["weight"][:, : batch.users], numbers["objective"] = weights, OBJECTIVES.index(objective)
    return replace(batch, numbers=numbers), target


def _leaves(batch: Batch, found: Results) -> tuple[Array, Batch, Prices]:
    """The convex problems whose dual functions prove the bounds: their draws, and their prices."""
    proofs: Any = [found] if found.searches is None else found.searches
    prices = (np.concatenate([getattr(proof, key) for proof in proofs]) for key in _PROVING_PRICES)
    if found.searches is None:
        return np.arange(len(batch)), batch, tuple(prices)
    masks: Any = [leaf_routes(batch.take([row]), search) for row, search in enumerate(proofs)]
    owners = np.repeat(np.arange(len(batch)), [len(mask) for mask in masks])
    return owners, batch.take(owners).with_routes(np.concatenate(masks)), tuple(prices)


def _proves_impossible(batch: Batch, key: str, target: float, found: Results) -> Array:
    """Whether some prices, less those of whatever grows with the key, bound the bits too low."""
    numbers, reached, users = batch.numbers.copy(), batch.beam_gains > 0, batch.users
    # Under max-min, the users who hardly count may be those whose bits have no limit.
    shares = found.bit_prices * numbers["weight"][:, :users]
    values = np.where(shares >= 1e-3 * shares.max(axis=1, keepdims=True), found.bit_prices, 0.0)
    prices, received = found.energy_prices.copy(), np.where(reached, 0.0, np.nan)
    prices[:, :users] *= values > 0
    if key == MAX_POWER:
        # With any power at all, a node has no more than its harvester's saturation gives it.
        prices *= ~(reached & (numbers["harvester"] == LINEAR))
    else:
        # Stored energy is priced as high as the task allows, at which no second may earn anything.
        prices *= ~(reached & (numbers["max_power"] > 0))
        value = (prices * numbers["stored_energy"]).sum(axis=1, keepdims=True)
        allowed = target * (shares * (values > 0)).sum(axis=1, keepdims=True) * (1 - 1e-13)
        prices *= allowed / np.where(value > 0, value, np.inf)
    # In so long a block, any CPU of a user's that works at all does any task.
    numbers[key] = LARGEST_MAGNITUDE**5
    limit = bounds_at(replace(batch, numbers=numbers), (prices, received, values))
    earns = limit.time_prices[:, users:].any(axis=1) & (key != MAX_POWER)
    return (limit.upper_bound * _ROUNDED_UP < target) & ~earns
