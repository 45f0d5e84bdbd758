"""The adapter for SCS."""

import math
from typing import Any

import numpy as np
import scs

from wpmec_pyomo.backends._program import (
    Array,
    ConeProgram,
    ConeResult,
    Controls,
    Kind,
    OptionError,
    Outcome,
)

VERSION: str = scs.__version__
# SCS's own tolerances of 1e-4 leave about three right digits. At tight ones, its Anderson
# acceleration often cycles on exponential and power cones, where plain steps converge.
_DEFAULTS = {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 100_000, "acceleration_lookback": 0}
# Some problems level off just short of that. SCS then goes on from there, to these.
_FALLBACK: dict[str, Any] = {"eps_abs": 1e-7, "eps_rel": 1e-7}
_FIRST_LENGTH = 2500
_REWEIGHTED: dict[str, Any] = {
    "normalize": False, "acceleration_lookback": 10, "eps_abs": 1e-11, "eps_rel": 1e-11,
}  # fmt: skip
_TINY = 1e-100
_OUTCOMES = {
    scs.SOLVED: Outcome.OPTIMAL,
    scs.INFEASIBLE: Outcome.INFEASIBLE,
    scs.UNBOUNDED: Outcome.UNBOUNDED,
}
# At a limit SCS guesses "solved (inaccurate)" or the like, and can be wrong by a wide margin.
_GUESSES = (scs.SOLVED_INACCURATE, scs.INFEASIBLE_INACCURATE, scs.UNBOUNDED_INACCURATE)


def tolerances(accuracy: float) -> dict[str, float]:
    return {"eps_abs": accuracy, "eps_rel": accuracy}


def solve(program: ConeProgram, controls: Controls) -> ConeResult:
    """Runs of growing length, each from the last one's end, with a reweighted run between them.

    The verdict always comes from a run on the program as it was given.
    """
    runs, length = _Runs(program, controls), _FIRST_LENGTH
    runs.run(length)
    while runs.is_unfinished and runs.steps_left > 0 and runs.seconds_left > 0:
        if runs.steps_left > 2 * length and runs.info["status_val"] == scs.SOLVED_INACCURATE:
            runs.run(length, row_weights(program, runs.x, runs.y), **_REWEIGHTED)
        runs.run(length)
        length *= 2
    if runs.info["status_val"] == scs.SOLVED_INACCURATE and _may_relax(controls):
        runs.steps_left = runs.settings["max_iters"]
        runs.run(runs.steps_left, **_FALLBACK)
    outcome = _OUTCOMES.get(runs.info["status_val"], Outcome.ERROR)
    if runs.is_unfinished:
        outcome = Outcome.ITERATION_LIMIT if runs.steps_left <= 0 else Outcome.TIME_LIMIT
    return ConeResult(outcome, runs.info["status"], runs.x, runs.y, runs.steps, runs.seconds)


class _Runs:
    """The present iterate, and what is left of the limits."""

    info: dict[str, Any]
    x: Array
    y: Array
    s: Array

    def __init__(self, program: ConeProgram, controls: Controls) -> None:
        self.program, self.options, self.matrix = program, dict(controls.options), program.matrix()
        self.settings: dict[str, Any] = {**_DEFAULTS, "verbose": controls.verbose, **self.options}
        if controls.time_limit is not None:
            self.settings["time_limit_secs"] = float(controls.time_limit)
        if controls.max_iterations is not None:
            self.settings["max_iters"] = controls.max_iterations
        self.steps, self.seconds, self.steps_left = 0, 0.0, self.settings["max_iters"]
        self.cones = {
            "z": program.row_count(Kind.ZERO),
            "l": program.row_count(Kind.NONNEGATIVE),
            "q": [len(block.rows) for block in program.of_kind(Kind.SECOND_ORDER)],
            "s": [block.order for block in program.of_kind(Kind.PSD)],
            "ep": len(program.of_kind(Kind.EXPONENTIAL)),
            "p": [block.alpha for block in program.of_kind(Kind.POWER)],
        }

    @property
    def is_unfinished(self) -> bool:
        return self.info["status_val"] in _GUESSES

    @property
    def seconds_left(self) -> float:
        return (self.settings.get("time_limit_secs") or math.inf) - self.seconds

    def run(self, length: int, weights: Array | None = None, **changes: Any) -> None:
        program, matrix = self.program, self.matrix.copy()
        weights = np.ones(len(program.offset)) if weights is None else weights
        matrix.data *= weights[matrix.indices]
        data = {"P": program.curvature, "A": matrix, "b": program.offset * weights}
        try:
            settings = self.settings | changes | {"max_iters": min(self.steps_left, length)}
            if self.steps and self.seconds_left < math.inf:
                settings["time_limit_secs"] = max(self.seconds_left, 1e-9)
            solver = scs.SCS(data | {"c": program.cost}, self.cones, **settings)
        except (TypeError, ValueError, OverflowError) as error:
            if not self.options:
                raise
            raise OptionError(f"scs refused the options {self.options}: {error}") from None
        if self.steps and np.isfinite([*self.x, *self.y, *self.s]).all():
            found = solver.solve(True, self.x, self.y / weights, self.s * weights)
        else:
            found = solver.solve()
        self.info = found["info"]
        if self.info["status_val"] == scs.SIGINT:
            raise KeyboardInterrupt
        self.x, self.y, self.s = found["x"], found["y"] * weights, found["s"] / weights
        self.steps += self.info["iter"]
        self.steps_left -= self.info["iter"]
        self.seconds += (self.info["setup_time"] + self.info["solve_time"]) / 1000


def row_weights(program: ConeProgram, x: Array, y: Array) -> Array:
    """A factor for each cone that gives its slack and its dual about the same size.

    SCS moves a slack at the speed of its dual, so a cone with a tiny dual creeps for ever.
    """
    matrix, starts = abs(program.matrix()), [block.start for block in program.blocks]
    primal = np.maximum.reduceat(matrix @ abs(x) + abs(program.offset), starts)
    # The largest dual that a row could have without upsetting the balance of one of its columns.
    balance = matrix.T @ abs(y) + abs(program.cost) + _TINY
    dual = 1 / (np.maximum.reduceat(matrix @ (1 / balance), starts) + _TINY)
    dual = np.maximum(dual, np.maximum.reduceat(abs(y), starts))
    weights = np.sqrt(dual / np.maximum(primal, 1e-3 * np.median(primal) + _TINY))
    weights = np.clip(weights / np.quantile(weights, 0.75), 1e-3, 1e3)
    return np.repeat(weights, [len(block.rows) for block in program.blocks])


def _may_relax(controls: Controls) -> bool:
    """Tolerances and limits that the user chose are final."""
    chosen = {*_FALLBACK, "max_iters", "time_limit_secs"} & set(controls.options)
    return not chosen and controls.time_limit is None and controls.max_iterations is None
