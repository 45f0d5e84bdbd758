"""The adapter for SCS."""

import ctypes
import math
import signal
import sys
import threading
from functools import cache
from typing import Any

import numpy as np
import scs
from scipy.sparse import block_diag, csc_matrix, diags, identity

from wpmec_pyomo._interrupts import HeldInterrupt
from wpmec_pyomo.backends._program import (
    Array,
    Block,
    Controls,
    Kind,
    OptionError,
    Outcome,
    ProgramResult,
)
from wpmec_pyomo.backends._scaled_program import ScaledConeProgram, block_scaling
from wpmec_pyomo.backends._streams import muted

Iterate = dict[str, Any]
"""x, y and s, and from a plain run SCS's `info`."""

VERSION: str = scs.__version__
# SCS's own tolerances of 1e-4 leave about three right digits. At tight ones, its Anderson
# acceleration often cycles on exponential and power cones, where plain steps converge.
_DEFAULTS = {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 100_000, "acceleration_lookback": 0}
# Some problems level off just short of that. SCS then goes on from there, to these.
_FALLBACK: dict[str, Any] = {"eps_abs": 1e-7, "eps_rel": 1e-7}
_FIRST_LENGTH, _ROUNDS, _CHECK_LENGTH, _RETRY_LENGTH = 2500, 8, 25, 15_000
_RECENTRED: dict[str, Any] = {
    "acceleration_lookback": 10, "acceleration_type_1": 0, "eps_abs": 1e-13, "eps_rel": 1e-13,
}  # fmt: skip
_OUTCOMES = {
    scs.SOLVED: Outcome.OPTIMAL,
    scs.INFEASIBLE: Outcome.INFEASIBLE,
    scs.UNBOUNDED: Outcome.UNBOUNDED,
}
# At a limit SCS guesses "solved (inaccurate)" or the like, and can be wrong by a wide margin.
_UNFINISHED = (
    scs.SOLVED_INACCURATE,
    scs.INFEASIBLE_INACCURATE,
    scs.UNBOUNDED_INACCURATE,
    scs.SIGINT,
)


def tolerances(accuracy: float) -> dict[str, float]:
    return {"eps_abs": accuracy, "eps_rel": accuracy}


def solve(program: ScaledConeProgram, controls: Controls) -> ProgramResult:
    """Runs of growing length, with recentred ones between them for as long as it is unsolved.

    The verdict always comes from a run on the program as it was given.
    """
    runs, length = _Runs(program, controls), _FIRST_LENGTH
    found = runs.plain(None, length)
    while _is_unfinished(found) and runs.may_go_on():
        found = _after_recentring(runs, found, 2 * length // 5)
        length *= 2
        if _is_unfinished(found) and runs.may_go_on():
            found = runs.plain(found, length)
    if found["info"]["status_val"] == scs.SOLVED_INACCURATE and _may_relax(controls):
        runs.steps_left = runs.settings["max_iters"]
        found = runs.plain(found, runs.steps_left, **_FALLBACK)
    outcome = _OUTCOMES.get(found["info"]["status_val"], Outcome.ERROR)
    if _is_unfinished(found):
        outcome = Outcome.ITERATION_LIMIT if runs.steps_left <= 0 else Outcome.TIME_LIMIT
    word = found["info"]["status"]
    return ProgramResult(outcome, word, found["x"], found["y"], runs.steps, runs.seconds)


def _after_recentring(runs: "_Runs", best: Iterate, length: int) -> Iterate:
    """The best iterate of a few rounds, each judged by a short plain run."""
    point = best
    for _ in range(_ROUNDS):
        if not (_is_point(point) and runs.may_go_on(length + _CHECK_LENGTH)):
            break
        if not _is_point(point := runs.recentred(point, length)):
            break
        judged = runs.plain(point, _CHECK_LENGTH)
        if judged["info"]["status_val"] == scs.SOLVED:
            return judged
        if _is_point(judged) and _error(judged) < _error(best):
            best = judged
    return best


def _is_unfinished(found: Iterate) -> bool:
    return found["info"]["status_val"] in _UNFINISHED


def _is_point(found: Iterate) -> bool:
    return all(np.isfinite(found[part]).all() for part in "xys")


def _error(found: Iterate) -> float:
    return max(abs(found["info"][key]) for key in ("res_pri", "res_dual", "gap"))


class _Runs:
    """Runs SCS, within what is left of the limits."""

    def __init__(self, program: ScaledConeProgram, controls: Controls) -> None:
        self.program, self.options, self.matrix = program, dict(controls.options), program.matrix()
        self.settings: dict[str, Any] = {**_DEFAULTS, "verbose": controls.verbose, **self.options}
        if controls.is_retry and "max_iters" not in self.options:
            self.settings["max_iters"] = _RETRY_LENGTH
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

    def may_go_on(self, steps: int = 0) -> bool:
        limit = self.settings.get("time_limit_secs") or math.inf
        return self.steps_left > steps and self.seconds < limit

    def plain(self, start: Iterate | None, length: int, **changes: Any) -> Iterate:
        program = self.program
        data = {"P": program.curvature, "A": self.matrix, "b": program.offset, "c": program.cost}
        point = [start[part] for part in "xys"] if start and _is_point(start) else []
        return self._run(data, point, length, changes)

    def recentred(self, start: Iterate, length: int) -> Iterate:
        program, (x, y, s) = self.program, (start[part] for part in "xys")
        forward, back = _recentring_map(program, x, y, s)
        matrix = forward @ self.matrix
        largest = abs(matrix).max(axis=0).toarray().ravel()
        units = diags(1 / np.where(largest > 0, largest, 1.0))
        data = {"A": (matrix @ units).tocsc(), "b": forward @ program.offset}
        data["c"] = units @ program.cost
        if program.curvature is not None:
            data["P"] = (units @ program.curvature @ units).tocsc()
        point = [x / units.diagonal(), back.T @ y, forward @ s]
        found = self._run(data, point, length, _RECENTRED)
        return {"x": units @ found["x"], "y": forward.T @ found["y"], "s": back @ found["s"]}

    def _run(
        self, data: dict[str, Any], start: list[Array], length: int, changes: dict[str, Any]
    ) -> Iterate:
        try:
            settings = self.settings | changes | {"max_iters": min(self.steps_left, length)}
            if self.steps and (limit := settings.get("time_limit_secs")):
                settings["time_limit_secs"] = max(limit - self.seconds, 1e-9)
            solver = scs.SCS(data, self.cones, **settings)
        except (TypeError, ValueError, OverflowError) as error:
            if not self.options:
                raise
            raise OptionError(f"scs refused the options {self.options}: {error}") from None
        finally:
            _forward_interrupt()
        # An unfinished run can print a warning.
        with HeldInterrupt() as interrupt, muted("stdout", not settings["verbose"]):
            interrupt.check()
            found: Iterate = solver.solve(bool(start), *start)
            _forward_interrupt(found["info"]["status_val"] == scs.SIGINT)
        steps = max(found["info"]["iter"], 0)
        self.steps, self.steps_left = self.steps + steps, self.steps_left - steps
        self.seconds += (found["info"]["setup_time"] + found["info"]["solve_time"]) / 1000
        return found


def _may_relax(controls: Controls) -> bool:
    """Tolerances and limits that the user chose are final."""
    chosen = {*_FALLBACK, "max_iters", "time_limit_secs"} & set(controls.options)
    limits = (controls.time_limit, controls.max_iterations)
    return not chosen and not controls.is_retry and limits == (None, None)


_FLOOR, _LEAST_SHARE, _TINY = 1e-3, 1e-6, 1e-100


def _recentring_map(
    program: ScaledConeProgram, x: Array, y: Array, s: Array
) -> tuple[csc_matrix, csc_matrix]:
    """A map of the cones onto themselves that scales them around an iterate, and its inverse.

    It centres each curved cone on its slack s, and gives each block the size of the cube root of
    its share of the objective. SCS moves a slack at the speed of its dual, so without this it
    converges slowly in a cone with a small dual.
    """
    curved = [block for block in program.blocks if block.kind >= Kind.EXPONENTIAL]
    maps = np.reshape([_centring(block, block.part(s)) for block in curved], (-1, 3, 3))
    flat = identity(len(s) - 3 * len(curved))
    forward, back = (block_diag([flat, *each], "csc") for each in (maps, np.linalg.inv(maps)))
    matrix, offset, y = abs(forward @ program.matrix()), abs(forward @ program.offset), back.T @ y
    starts = [block.start for block in program.blocks]
    primal = np.maximum.reduceat(matrix @ np.maximum(abs(x), _FLOOR) + offset, starts) + _TINY
    # The largest dual that a row could have without upsetting the balance of one of its columns.
    balance = matrix.T @ abs(y) + abs(program.cost) + _TINY
    dual = 1 / (np.maximum.reduceat(matrix @ (1 / balance), starts) + _TINY)
    share = primal * np.maximum(dual, np.maximum.reduceat(abs(y), starts))
    weights = np.cbrt(np.maximum(share / share.max(), _LEAST_SHARE)) / primal
    weights = np.repeat(weights, [len(block.rows) for block in program.blocks])
    return diags(weights) @ forward, back @ diags(1 / weights)


def _centring(block: Block, slack: Array) -> Array:
    typical = np.maximum(abs(slack), _FLOOR).tolist()
    view = block_scaling(Block(block.kind, block.rows, block.alpha, typical=typical), ())
    mix = np.eye(3)
    mix[:2, :2] = view.mix or np.eye(2)
    return np.diag(view.factors) @ mix


def _forward_interrupt(is_reported: bool = False) -> None:
    """Raise the SIGINT that SCS's own handler took. It drops one in its setup or last steps."""
    flag = _interrupt_flag()
    if is_reported or flag.value:
        flag.value = 0
        signal.raise_signal(signal.SIGINT)
        if threading.current_thread() is not threading.main_thread():
            raise KeyboardInterrupt


@cache
def _interrupt_flag() -> ctypes.c_int:
    """The first field of the state that SCS's extensions share, under this versioned name."""
    name = "scs_interrupt_state_v1"
    capsule = getattr(sys.modules.get("_scs_interrupt_registry"), name, None)
    if capsule is None:
        return ctypes.c_int(0)
    signature = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    pointer = signature(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, name.encode())
    return ctypes.c_int.from_address(pointer)
