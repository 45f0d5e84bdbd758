"""The method "dual": an interior-point method on the K+1 energy prices, for whole batches."""

import math
import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from wpmec_pyomo.physics._allocation import Points
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.physics._normalised import Normalised
from wpmec_pyomo.physics._schemes import EQUAL_TIME, LOCAL_ONLY
from wpmec_pyomo.proof._certificate import Outcomes, certify_batch
from wpmec_pyomo.proof._repair import repair
from wpmec_pyomo.results._settings import Settings
from wpmec_pyomo.results._solution import Run, Solution
from wpmec_pyomo.results._verdict import solutions, usable_prices
from wpmec_pyomo.scenario._scenario import Scenario
from wpmec_pyomo.scenario._values import Array

# (share of the tolerance to aim at, caution, iterations). The first proves nearly everything.
_ATTEMPTS = ((1.0, 0.0, 60), (1e-2, 0.5, 150), (1e-4, 1.0, 300))
_ENTRIES_PER_BATCH = 2**15


class Solved(NamedTuple):
    outcomes: Outcomes
    iterations: Array
    history: Array


def batch_length(nodes: int, antennas: int) -> int:
    """How many scenarios to solve at once, so that NumPy's temporaries stay in the cache."""
    return max(1, _ENTRIES_PER_BATCH // (nodes * max(nodes, antennas)))


def solve(scenario: Scenario, settings: Settings) -> Solution:
    return next(_solve_alike([scenario], settings, keep_history=True))


def solve_many(scenarios: Sequence[Scenario], settings: Settings) -> list[Solution]:
    by_shape: dict[tuple[int, ...], list[int]] = {}
    for index, scenario in enumerate(scenarios):
        by_shape.setdefault(scenario.energy_channels.shape, []).append(index)
    found: dict[int, Solution] = {}
    for indices in by_shape.values():
        alike = [scenarios[index] for index in indices]
        found.update(zip(indices, _solve_alike(alike, settings), strict=True))
    return [found[index] for index in range(len(scenarios))]


def _solve_alike(
    scenarios: Sequence[Scenario], settings: Settings, keep_history: bool = False
) -> Iterator[Solution]:
    nodes, antennas = scenarios[0].energy_channels.shape
    length = batch_length(nodes, antennas)
    if settings.scheme != LOCAL_ONLY:
        load_kernel()
    for first in range(0, len(scenarios), length):
        start, part = time.perf_counter(), scenarios[first : first + length]
        solved = solve_batch(Batch.of(*part), settings, keep_history)
        bounds = solved.history[0][solved.history[0] > 0].tolist()
        run = Run(
            "dual",
            solve_seconds=(time.perf_counter() - start) / len(part),
            variables=nodes + 1,
            constraints=nodes + 1,
            history=tuple((step, None, bound) for step, bound in enumerate(bounds)),
        )
        counts = solved.iterations.tolist()
        runs = {count: run._replace(iterations=count) for count in set(counts)}
        yield from solutions(part, solved.outcomes, settings, map(runs.__getitem__, counts))


def load_kernel() -> None:
    from wpmec_pyomo.dual._kernel._entry import kernel

    kernel()


def solve_batch(batch: Batch, settings: Settings, keep_history: bool = False) -> Solved:
    """Scenarios that one attempt leaves unproved get a more cautious one of their own."""
    if settings.scheme == LOCAL_ONLY:
        return _local_only(batch)
    deadline = time.perf_counter() + (settings.time_limit or math.inf) * len(batch)
    solved = _attempt(batch, settings, *_ATTEMPTS[0], deadline, keep_history)
    for share, caution, limit in _ATTEMPTS[1:]:
        unproved = ~solved.outcomes.certified(settings.tolerance)
        for row in np.flatnonzero(unproved).tolist():
            left = min(limit, (settings.max_iterations or 2**31) - solved.iterations[row])
            if left <= 0 or time.perf_counter() > deadline:
                continue
            again = _attempt(batch.take([row]), settings, share, caution, left, deadline, False)
            solved.iterations[row] += again.iterations[0]
            if not again.outcomes.gap[0] >= solved.outcomes.gap[row]:
                for kept, better in zip(solved.outcomes, again.outcomes, strict=True):
                    kept[row] = better[0]
    return solved


def _attempt(
    batch: Batch,
    settings: Settings,
    share: float,
    caution: float,
    limit: int,
    deadline: float,
    keep_history: bool,
) -> Solved:
    from wpmec_pyomo.dual._kernel._entry import kernel
    from wpmec_pyomo.dual._kernel._path import Plan

    limit = int(min(limit, settings.max_iterations or limit))
    target = max(share * settings.tolerance, 1e-14)
    plan = Plan(settings.scheme == EQUAL_TIME, target, limit, deadline, caution)
    problem, (basis, directions) = Normalised.of(batch), batch.span
    count, nodes, rank = directions.shape
    data = np.zeros((count, nodes, 5))
    data[..., 0] = problem.cpu_cost
    links = (problem.offload_noise, problem.reply_noise, problem.offload_nats, problem.reply_nats)
    for column, values in enumerate(links, 1):
        data[:, 1:, column] = values
    answers, factors = np.zeros((count, nodes, 4)), np.zeros((count, rank, rank), complex)
    iterations, history = np.zeros(count, np.int64), np.zeros((count, keep_history * (limit + 1)))
    kernel()(directions, data, problem.shares, plan, answers, factors, iterations, history)

    slots = answers[:, 1:, :3] * batch.duration[..., None]
    factor = basis @ factors if batch.channels.shape[2] > nodes else factors
    points = repair(batch, Points(np.zeros((count, nodes)), slots, factor), settings.scheme)
    prices = answers[..., 3] * problem.price_units
    outcomes = certify_batch(batch, points, prices, settings.scheme)
    return Solved(outcomes, iterations, history * problem.bit_unit)


def _local_only(batch: Batch) -> Solved:
    """The dual has a closed form here: one beam at the user, whose price is ℓ_0/(3E_0)."""
    count, nodes, _ = batch.channels.shape
    beam = batch.directions[:, 0, :, None]
    points = Points(np.zeros((count, nodes)), np.zeros((count, nodes - 1, 3)), beam)
    prices = usable_prices(batch) * (np.arange(nodes) == 0)
    outcomes = certify_batch(batch, repair(batch, points, LOCAL_ONLY), prices, LOCAL_ONLY)
    return Solved(outcomes, np.zeros(count, np.int64), np.zeros((count, 0)))
