"""The method "dual": an interior-point method on the energy prices, for whole batches."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from wpmec_pyomo.dual._kernel._entry import solve_draws
from wpmec_pyomo.dual._kernel._path import Attempt
from wpmec_pyomo.dual._kernel._watch import Watch
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.physics._engine import Engine
from wpmec_pyomo.physics._schemes import JOINT, scheme_named
from wpmec_pyomo.proof._outcomes import Outcomes, with_fixed_beams
from wpmec_pyomo.results._record import Run
from wpmec_pyomo.results._settings import Settings
from wpmec_pyomo.results._solution import Solution
from wpmec_pyomo.results._verdict import solutions
from wpmec_pyomo.scenario._scenario import NUMBERS, Scenario
from wpmec_pyomo.scenario._values import Array

# (careful, iterations, misses). The first proves nearly everything.
_ATTEMPTS = ((False, 50, 5), (True, 400, 40))
# Multiplications in an iteration, for all the draws of a batch. It then takes well under a second.
_WORK_PER_BATCH = 2**19
_ENGINE = Engine(solve_draws)
Item = TypeVar("Item")
Result = TypeVar("Result")


class Solved(NamedTuple):
    outcomes: Outcomes
    iterations: Array
    history: Array


def batch_length(nodes: int, antennas: int) -> int:
    return max(1, _WORK_PER_BATCH // (nodes * max(nodes, antennas) * (min(nodes, antennas) + 4)))


def batches(count: int, shape: tuple[int, ...], threads: int) -> list[slice]:
    """At least one. Threads get several each, of one length, so that they finish together."""
    rounds = math.ceil(count / (batch_length(*shape) * threads)) * (1 if threads == 1 else 3)
    step = max(math.ceil(count / max(rounds * threads, 1)), 1)
    return [slice(first, first + step) for first in range(0, max(count, 1), step)]


def in_threads(
    function: Callable[[Item], Result], items: Sequence[Item], threads: int
) -> Iterator[Result]:
    """`map`, side by side. The kernel lets go of Python's lock."""
    if threads == 1 or len(items) < 2:
        yield from map(function, items)
        return
    from concurrent.futures import ThreadPoolExecutor

    pool = ThreadPoolExecutor(threads)
    try:
        yield from pool.map(function, items)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def solve(scenario: Scenario, settings: Settings) -> Solution:
    return _solve_alike([scenario], settings, keep_history=True)[0]


def solve_many(
    scenarios: Sequence[Scenario], settings: Settings, threads: int = 1
) -> list[Solution]:
    by_shape: dict[tuple[int, ...], list[int]] = {}
    for index, scenario in enumerate(scenarios):
        by_shape.setdefault(scenario.energy_channels.shape, []).append(index)
    parts = [
        indices[rows]
        for shape, indices in by_shape.items()
        for rows in batches(len(indices), shape, threads)
    ]
    solved = in_threads(
        lambda part: _solve_alike([scenarios[index] for index in part], settings), parts, threads
    )
    found: dict[int, Solution] = {}
    for part, answers in zip(parts, solved, strict=True):
        found.update(zip(part, answers, strict=True))
    return [found[index] for index in range(len(scenarios))]


def _solve_alike(
    scenarios: Sequence[Scenario], settings: Settings, keep_history: bool = False
) -> list[Solution]:
    start = _ENGINE.clock()
    solved = solve_batch(Batch.of(*scenarios, scheme=settings.scheme), settings, keep_history)
    seconds = max(_ENGINE.clock() - start, 0.0)
    counts, size = solved.iterations.tolist(), scenarios[0].helpers + 2
    bounds = solved.history[0, : counts[0] + 1].tolist()
    history = tuple((step, None, bound) for step, bound in enumerate(bounds) if bound > 0)
    runs = {
        count: Run(
            "dual",
            iterations=count,
            solve_seconds=seconds / len(scenarios),
            variables=size,
            constraints=size,
            history=history,
        )
        for count in set(counts)
    }
    return solutions(scenarios, solved.outcomes, settings, map(runs.__getitem__, counts))


def load_kernel() -> None:
    """Compile now, or load what was compiled, ahead of much work."""
    _ENGINE.expect_much_work()
    numbers, channels = np.zeros((0, 1), NUMBERS), np.zeros((0, 1, 1), complex)
    solve_batch(Batch(numbers, channels, np.zeros((0, 0)), scheme_named(JOINT)), Settings("dual"))


def solve_batch(batch: Batch, settings: Settings, keep_history: bool = False) -> Solved:
    """Scenarios that one attempt leaves unproved get a more careful one."""
    watch = Watch(_ENGINE.clock, (settings.time_limit or math.inf) * max(len(batch), 1))
    allowed = settings.max_iterations or 2**31
    solved = _attempt(batch, settings, *_ATTEMPTS[0], allowed, watch, keep_history)
    for attempt in _ATTEMPTS[1:]:
        if (certified := solved.outcomes.certified(settings.tolerance)).all():
            break
        unproved = np.flatnonzero(~certified & (solved.iterations < allowed))
        # What is left of a limit on iterations differs from draw to draw.
        for rows in unproved[:, None] if settings.max_iterations else [unproved]:
            if watch.has_expired():
                break
            left = allowed - solved.iterations[rows].max()
            again = _attempt(batch.take(rows), settings, *attempt, left, watch, False)
            solved.iterations[rows] += again.iterations
            better = ~(again.outcomes.gap >= solved.outcomes.gap[rows])
            for kept, found in zip(solved.outcomes, again.outcomes, strict=True):
                kept[rows[better]] = found[better]
    return solved._replace(outcomes=with_fixed_beams(batch, solved.outcomes))


def _attempt(
    batch: Batch,
    settings: Settings,
    careful: bool,
    limit: int,
    misses: int,
    allowed: int,
    watch: Watch,
    keep_history: bool,
) -> Solved:
    count, nodes, antennas = batch.channels.shape
    basis = np.empty((1, antennas, 0), complex) if batch.scheme.beams else batch.basis
    rank, limit = basis.shape[2], int(min(limit, allowed))
    in_span = batch.channels @ basis.conj() if 0 < rank < antennas else batch.channels
    watched = bool(settings.time_limit) or batch_length(nodes, antennas) == 1
    attempt = Attempt(settings.tolerance, careful, limit, misses, watched)
    solved = Solved(
        Outcomes.blank(count, nodes, antennas, rank),
        np.zeros(count, np.int64),
        np.zeros((count, keep_history * (limit + 1))),
    )
    work = count * nodes * (1 + rank * rank // 16)
    watch.over(_ENGINE, work, batch.draws, in_span, basis, attempt, *solved)
    return solved
