"""Find, for each draw of a batch, the least power or block that computes a task's bits.

The optimum is concave in either. Each solve gives a tangent, which bounds the value from below,
and perhaps an allocation that meets the task. A power law through the last solve proposes the
next value. Where that leaves the bracket, Newton's method takes over, and rises to the value.
"""

from collections.abc import Callable

import numpy as np

from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.proof import _task_bounds as bounds
from wpmec_pyomo.results._record import FAILED, IMPOSSIBLE, INACCURATE, OPTIMAL
from wpmec_pyomo.results._settings import TIGHTEST_TOLERANCE
from wpmec_pyomo.scenario._limits import LARGEST_MAGNITUDE, SMALLEST_MAGNITUDE
from wpmec_pyomo.scenario._task import MAX_POWER, Task
from wpmec_pyomo.scenario._values import Array

Columns = dict[str, Array]
Solver = Callable[[Batch, float], Columns]
"""From a batch and a tolerance to the columns of an ArraySolution, and any others to be kept."""
_MAX_ROUNDS = 60
_LONGEST_STRIDE = np.log(1e4)


class Search:
    """No draw's answer depends on the others."""

    def __init__(self, batch: Batch, task: Task, tolerance: float) -> None:
        self.batch, self.task, self.tolerance = batch, task, tolerance
        self.lower_bound, self.value = np.zeros(len(batch)), np.full(len(batch), np.inf)
        self.kept: Columns = {}
        """The solver's columns at `value` or, where that is infinite, at the last value tried."""
        self._start = float(batch.numbers[task.least][0, 0]) or 1.0
        may_be_free = task.least == MAX_POWER and batch.numbers["stored_energy"].any()
        self._trial = np.full(len(batch), 0.0 if may_be_free else self._start)
        self._accuracy = np.full(len(batch), tolerance)

    @property
    def status(self) -> Array:
        proved = self.lower_bound >= self.value * (1 - self.tolerance)
        return np.select([self.lower_bound == np.inf, proved], [IMPOSSIBLE, OPTIMAL], INACCURATE)

    def run(self, solve: Solver, out_of_time: Callable[[], bool] = bool) -> "Search":
        rows = np.arange(len(self.batch))
        for _ in range(_MAX_ROUNDS):
            tried, levels = self._trial[rows], self._accuracy[rows]
            for level in set(levels.tolist()) or [self.tolerance]:
                now = rows[levels == level]
                part = self.batch.take(now).with_values(self.task.least, self._trial[now])
                with np.errstate(all="ignore"):
                    self._learn(now, part, solve(part, level))
            moved = (self._trial[rows] != tried) | (self._accuracy[rows] < levels)
            rows = rows[moved & (self.status[rows] == INACCURATE)]
            if not len(rows) or out_of_time():
                break
        return self

    def _learn(self, rows: Array, part: Batch, found: Columns) -> None:
        task, trial, bits = self.task, self._trial[rows], found["total_bits"]
        met = (bits >= task.bits) & (found["status"] != FAILED)
        better = np.where(met, trial <= self.value[rows], self.value[rows] == np.inf)
        self.value[rows[met & better]] = trial[met & better]
        for name, column in found.items():
            if name not in self.kept:
                self.kept[name] = np.zeros((len(self.batch), *column.shape[1:]), column.dtype)
            self.kept[name][rows[better]] = column[better]

        bound, prices = found["upper_bound"], found["energy_prices"]
        slope = bounds.marginal_bits(part, task, bound, prices, found["power_price"])
        # At no power, some nodes cannot work, and so the prices say nothing of more power.
        least = np.where(trial > 0, bounds.least_values(part, task, bound, slope), 0.0)
        elasticity = np.nan_to_num(slope * trial / bound, posinf=0.0)
        # Only bits that level off can fall short for good.
        flat = np.flatnonzero((trial > 0) & (self.value[rows] == np.inf) & (elasticity < 0.1))
        if len(flat):
            least[flat[bounds.proves_impossible(part.take(flat), task, prices[flat])]] = np.inf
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
