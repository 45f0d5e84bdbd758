"""Solve one chunk of a sweep: a range of draws at one point, under some schemes or one policy."""

import threading
import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from wpmec_pyomo.dual._fast import load_kernel
from wpmec_pyomo.methods._arrays import ArraySolution, solve_arrays
from wpmec_pyomo.methods._solve import solve_each
from wpmec_pyomo.methods._tasks import meet_task, meet_tasks
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.physics._schemes import JOINT
from wpmec_pyomo.proof._scoring import Given, Scores, score
from wpmec_pyomo.results._record import FAILED, INACCURATE, OPTIMAL
from wpmec_pyomo.results._settings import TIGHTEST_TOLERANCE, Settings
from wpmec_pyomo.results._solution import Solution
from wpmec_pyomo.scenario._description import Description
from wpmec_pyomo.scenario._keys import BLOCK_DURATION
from wpmec_pyomo.scenario._scenario import Scenario, Task, draw
from wpmec_pyomo.scenario._values import Array
from wpmec_pyomo.scenario._version import package_version
from wpmec_pyomo.studies.sweeps._checkpoints import (
    BLOCK_DRAWS,
    NODE_COLUMNS,
    SUBOPTIMAL,
    TRIMMED,
    Rows,
)
from wpmec_pyomo.studies.sweeps._policies import Policy, run_policy

SHORT_CHUNK = 8
# A Dask worker runs several threads, but Pyomo and Ipopt are not safe in more than one.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True, eq=False)
class Work:
    """What a worker is sent: a seed and a few numbers, unless the draws are recorded.

    The worker draws the channels once, for all the schemes.
    """

    label: str
    """The cells with which the point's rows begin."""
    description: Description
    task: Task | None
    draws: range
    settings: Settings
    keys: dict[str, str]
    """The key of each scheme's series, or of the policy's, by name."""
    policy: Policy | None

    @cached_property
    def template(self) -> Scenario:
        """The first draw, which differs from the others only in its channels."""
        return draw(self.description, self.draws[:1])[0]

    @cached_property
    def channels(self) -> tuple[Array, Array]:
        """The energy channels and the link gains of all the draws."""
        return self.description.channels(self.draws)

    @cached_property
    def scenarios(self) -> list[Scenario]:
        return draw(self.description, self.draws)

    def rows(self, name: str, columns: Sequence[Array], nodes: Array) -> Rows:
        return Rows.of(self.label, self.draws, name, columns, nodes)


class Chunk(NamedTuple):
    """What a worker sends back."""

    draws: range
    series: dict[str, Rows]
    """By key."""
    policy: str | None
    seconds: float
    version: str


def chunk_length(description: Description, task: Task | None, method: str) -> int:
    """The draws in a chunk, so that it takes under a second where that is possible."""
    if method != "dual":
        return 1 if task else SHORT_CHUNK
    nodes = len(description.nodes)
    cost = nodes**2 * max(nodes, description.antennas) * (8 if task else 1)
    return int(np.clip(2 ** (21 - cost.bit_length()), 1, BLOCK_DRAWS))


def run_work(work: Work) -> Chunk:
    pools = _thread_pools(work.settings.method == "dual" or work.policy is not None)
    # One BLAS thread gives the same digits everywhere, and leaves the cores to other workers.
    with _ONE_AT_A_TIME, pools.limit(limits=1):
        start = time.perf_counter()
        series = {key: _solve_series(work, name) for name, key in work.keys.items()}
    policy = work.policy.name if work.policy else None
    return Chunk(work.draws, series, policy, time.perf_counter() - start, package_version())


@cache
def _thread_pools(needs_kernel: bool) -> Any:
    """Finds the BLAS libraries once, after loading the kernel, which brings one of its own."""
    from threadpoolctl import ThreadpoolController

    if needs_kernel:
        load_kernel()
    return ThreadpoolController()


def _solve_series(work: Work, name: str) -> Rows:
    if work.policy:
        return _policy_rows(work, work.policy, work.settings.tolerance)
    settings = replace(work.settings, scheme=name)
    return _task_rows(work, work.task, settings) if work.task else _scheme_rows(work, settings)


def _scheme_rows(work: Work, settings: Settings) -> Rows:
    names = ("status", "total_bits", "upper_bound", "gap")
    if settings.method == "dual":
        found = solve_arrays(work.template, *work.channels, settings.scheme, settings.tolerance)
        columns = [getattr(found, name) for name in names]
        nodes = _node_table(found, work.template.block_duration)
    else:
        solved = solve_each(work.scenarios, settings)
        columns = [np.array([getattr(one, name) for one in solved]) for name in names]
        nodes = np.array([_node_rows(one) for one in solved])
    return work.rows(settings.scheme, (*columns, nodes[:, 0, 0]), nodes)


def _task_rows(work: Work, task: Task, settings: Settings) -> Rows:
    """Where no allocation meets the task, the least value is infinite and the bits are NaN."""
    asked, durations = (settings.scheme, settings.tolerance), work.template.block_duration
    if settings.method == "dual":
        status, least, bound, found = meet_tasks(work.template, *work.channels, task, *asked)
        nodes = _node_table(found, least if task.least == BLOCK_DURATION else durations)
    else:
        met = [
            meet_task(s, *task, settings.method, settings.solver, *asked) for s in work.scenarios
        ]
        names = ("status", "value", "lower_bound")
        status, least, bound = (np.array([getattr(one, name) for one in met]) for name in names)
        nodes = np.array([_node_rows(one.solution) for one in met])
    with np.errstate(invalid="ignore"):
        gap = (least - bound) / np.where(least > 0, least, 1.0)
    bits = np.where(np.isfinite(least), nodes[..., 0].sum(axis=1), np.nan)
    return work.rows(settings.scheme, (status, least, bound, gap, bits), nodes)


def _policy_rows(work: Work, policy: Policy, tolerance: float) -> Rows:
    """Trim each allocation until it is feasible, and score it against a tight bound."""
    count, node_count, _ = work.channels[0].shape
    allocations, failure = run_policy(policy, work.description.seed, work.draws, work.scenarios)
    batch = Batch.of(work.template).with_channels(*work.channels)
    (claimed, bits), failed = np.zeros((2, count)), np.ones(count, bool)
    nodes = np.zeros((count, node_count, len(NODE_COLUMNS)))
    by_factor_shape = defaultdict(list)
    for row, given in allocations.items():
        by_factor_shape[given.factor is not None and given.factor.shape].append(row)
    for rows in by_factor_shape.values():
        scores = score(batch.take(rows), _stacked([allocations[row] for row in rows]))
        nodes[rows] = _node_table(scores, work.template.block_duration)
        claimed[rows], bits[rows], failed[rows] = scores.total_bits, scores.feasible_bits, False
    accuracy = max(tolerance / 1000, TIGHTEST_TOLERANCE)
    optimum = solve_arrays(work.template, *work.channels, JOINT, accuracy)
    bound = optimum.upper_bound
    gap = (bound - bits) / np.where(bound > 0, bound, 1.0)
    statuses = {
        FAILED: failed,
        INACCURATE: ~(optimum.gap <= tolerance),
        TRIMMED: bits < claimed * (1 - tolerance),
        OPTIMAL: gap <= tolerance,
    }
    status = np.select(list(statuses.values()), list(statuses), SUBOPTIMAL)
    columns = status, bits, bound, gap, nodes[:, 0, 0]
    return work.rows(policy.name, columns, nodes)._replace(failure=failure)


def _stacked(allocations: list[Given]) -> Given:
    fields = zip(*allocations, strict=True)
    return Given._make(None if field[0] is None else np.concatenate(field) for field in fields)


def _node_table(found: ArraySolution | Scores, durations: Array | float) -> Array:
    """Draws × nodes × NODE_COLUMNS."""
    table = np.zeros((*found.bits.shape, len(NODE_COLUMNS)))
    table[..., 0], table[:, 1:, 1:4], table[:, 0, 2] = found.bits, found.slots, durations
    table[..., 4], table[..., 5] = found.harvested_energy, found.spent_energy
    return table


def _node_rows(solution: Solution) -> Array:
    """Nodes × NODE_COLUMNS."""
    slots = np.vstack([(0, solution.scenario.block_duration, 0), solution.slots])
    spent = solution.computing_energy + solution.transmit_energy
    return np.column_stack([solution.bits, slots, solution.harvested_energy, spent])
