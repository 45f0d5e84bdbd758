"""The method "dual": the interior-point method over a batch, compiled unless the work is small."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from wpmec_pyomo._progress import report_iteration
from wpmec_pyomo.dual._interior_point import MONITOR, Attempt, Memory, solve_draws
from wpmec_pyomo.dual._newton import new_workspace
from wpmec_pyomo.numerics._jit import Array, Kernel, clock, load
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.proof._dual_layout import new_smooth_dual
from wpmec_pyomo.proof._evaluation import EVALUATOR, new_scratch, with_fixed_beams
from wpmec_pyomo.proof._results import Results, Run
from wpmec_pyomo.results._settings import Settings

# (least tolerance, damped, iterations, misses). The first proves nearly everything. The last gives
# a fair answer where rounding has spoilt the search for more digits.
_ATTEMPTS = ((0.0, False, 50, 5), (0.0, True, 400, 200), (1e-6, True, 400, 200))
# Multiplications in an iteration, for all the draws of a batch. It then takes well under a second.
_WORK_PER_BATCH = 2**19
# Routes that a process solves in the interpreter, at about 10 ms each, before it compiles.
_PATIENCE = 200
# Making the memory for a small solve takes about as long as the solve, so some is kept.
_MOST_ROUTES_KEPT, _MOST_MEMORIES_KEPT = 64, 16
_idle_memories: dict[Any, Memory] = {}
_work_so_far = 0
_NO_CUTOFF = np.array([-np.inf])


def _batch_length(batch: Batch) -> int:
    small, large = sorted((batch.nodes, batch.antennas))
    return _WORK_PER_BATCH // (batch.nodes * large * (small + 4) + 8 * batch.routes) or 1


def solve(batch: Batch, settings: Settings) -> Results:
    """Draws that one attempt leaves unproved get another, with damped steps."""
    count, allowed = len(batch), settings.max_iterations or 2**31
    start, deadline = clock(), settings.time_limit and Deadline(clock, settings.time_limit * count)
    history = np.zeros((count, (min(_ATTEMPTS[0][2], allowed) + 1) * settings.keep_history))
    found = _attempt(batch, settings, _ATTEMPTS[0], allowed, deadline, history)
    for attempt in _ATTEMPTS[1:]:
        if count == 1 and found.gap.item() <= settings.tolerance:  # Far faster than with arrays
            break
        is_done = (found.gap <= max(settings.tolerance, attempt[0])) | (
            found.upper_bound <= _cutoffs(batch)
        )
        if is_done.all():
            break
        unproved = np.flatnonzero(~is_done & (found.iterations < allowed))
        # What is left of a limit on iterations differs from draw to draw.
        for rows in unproved[:, None] if settings.max_iterations else [unproved]:
            if deadline and deadline.is_near():
                break
            left = allowed - found.iterations[rows].max()
            again = _attempt(batch.take(rows), settings, attempt, left, deadline, history[:, :0])
            found.iterations[rows] = again.iterations[:] = found.iterations[rows] + again.iterations
            better = ~(again.gap >= found.gap[rows])
            found = found.updated(rows[better], again.take(better))
    bounds = history[0, : found.iterations[0] + 1].tolist() if history.size else ()
    run = Run(
        "dual",
        solve_seconds=(clock() - start) / max(count, 1),
        variables=batch.nodes + 1,
        constraints=batch.nodes + 1,
        history=tuple([(step, None, bound) for step, bound in enumerate(bounds) if bound > 0]),
    )
    (runs := np.empty(count, object)).fill(run)
    return with_fixed_beams(batch, Results(*found[:-2], runs))


def _attempt(
    batch: Batch,
    settings: Settings,
    limits: tuple[float, bool, int, int],
    allowed: int,
    deadline: Any,
    history: Array,
) -> Results:
    def should_stop(iteration: int, gap: float) -> bool:
        report_iteration(iteration, gap)
        return bool(deadline) and deadline.is_near()

    (least, damped, iterations, misses), tolerance = limits, settings.tolerance
    monitored = bool(deadline) or _batch_length(batch) == 1
    attempt = Attempt(
        max(tolerance, least), damped, int(min(iterations, allowed)), misses, monitored
    )
    # A memory is out of the dictionary while it is in use, so no two threads share one.
    key = batch.nodes, batch.antennas, batch.helpers, batch.rank
    found = Results.blank(batch, batch.rank)
    memory, token = _idle_memories.pop(key, None) or _new_memory(batch), MONITOR.set(should_stop)
    try:
        SOLVER(batch.draws, *_in_span(batch), _cutoffs(batch), attempt, memory, found, history)
    finally:
        MONITOR.reset(token)
    if max(batch.routes, batch.antennas) <= _MOST_ROUTES_KEPT:
        if len(_idle_memories) >= _MOST_MEMORIES_KEPT:
            _idle_memories.clear()
        _idle_memories[key] = memory
    return found


def _cutoffs(batch: Batch) -> Array:
    return _NO_CUTOFF if batch.cutoffs is None else batch.cutoffs


def _in_span(batch: Batch) -> tuple[Array, Array]:
    """The channels in the basis of Q, and that basis."""
    if batch.scheme.beams:
        return batch.channels, np.empty((1, batch.antennas, 0), complex)
    basis = batch.basis
    return batch.channels @ basis.conj() if batch.rank < batch.antennas else batch.channels, basis


def _new_memory(batch: Batch) -> Memory:
    return Memory(
        batch.new_tables(),
        new_smooth_dual(batch.nodes, batch.routes),
        new_workspace(batch),
        new_scratch(batch, batch.rank),
        Results.blank(batch, batch.rank, count=1),
    )


class Deadline:
    """Iterations can take seconds, so none is begun that would end after the time limit."""

    # One more iteration, and the certificate after it, take about this many of the last one.
    _RESERVE = 1.5

    def __init__(self, now: Callable[[], float], seconds: float) -> None:
        self._now, self._last_look = now, now()
        self._end, self._near = self._last_look + seconds, False

    def is_near(self) -> bool:
        before, self._last_look = self._last_look, self._now()
        end = self._last_look + self._RESERVE * (self._last_look - before)
        self._near = self._near or end > self._end
        return self._near


def _example() -> tuple[Any, ...]:
    batch, attempt = Batch.empty(), Attempt(math.nan, False, 0, 0, False)
    results, history = Results.blank(batch), np.zeros((0, 0))
    return (
        batch.draws,
        *_in_span(batch),
        _cutoffs(batch),
        attempt,
        _new_memory(batch),
        results,
        history,
    )


SOLVER = Kernel(solve_draws, _example)


def prepare(batch: Batch) -> int:
    """Get ready to solve a batch, and return how many of its draws to solve in one call.

    The first solve looks in the cache. Compiling waits until the interpreter has had its share.
    """
    global _work_so_far
    if SOLVER.machine_code is None and _work_so_far <= _PATIENCE:
        work = len(batch) * batch.routes * (1 + batch.rank**2 // 16)
        is_first, total = _work_so_far == 0, _work_so_far + max(work, 1)
        if is_first or total > _PATIENCE:
            load(SOLVER, EVALUATOR, may_compile=total > _PATIENCE)
        _work_so_far = total
    return _batch_length(batch)


def compile_kernels() -> bool:
    """Compile now, or load what was compiled. Returns whether there is machine code."""
    if not (SOLVER.machine_code and EVALUATOR.machine_code):
        load(SOLVER, EVALUATOR, may_compile=True)
    return is_compiled()


def is_compiled() -> bool:
    return SOLVER.machine_code is not None
