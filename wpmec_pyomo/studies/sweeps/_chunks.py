"""Solve one chunk of a sweep: a range of draws at one point, under some schemes or one policy."""

import threading
import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from wpmec_pyomo.dual._fast import compile_kernels
from wpmec_pyomo.methods._check import tight_bounds
from wpmec_pyomo.methods._solve import batch_of_draws
from wpmec_pyomo.methods._table import solve_batch
from wpmec_pyomo.methods._tasks import TaskSearch
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.physics._schemes import JOINT
from wpmec_pyomo.proof._certificate import as_one_draw
from wpmec_pyomo.proof._evaluation import measured, trimmed
from wpmec_pyomo.proof._results import Results
from wpmec_pyomo.results._settings import Settings
from wpmec_pyomo.results._status import FAILED, INACCURATE, OPTIMAL, statuses
from wpmec_pyomo.scenario._description import Description
from wpmec_pyomo.scenario._scenario import Task, draw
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
    def _drawn(self) -> tuple[Batch, Array]:
        """The draws differ from the first only in their channels."""
        (first,) = draw(self.description, self.draws[:1])
        return batch_of_draws(first, *self.description.channels(self.draws), JOINT)

    @property
    def batch(self) -> Batch:
        return self._drawn[0]

    def rows(self, name: str, status: Array, numbers: Sequence[Array], nodes: Array) -> Rows:
        """A draw whose channels are out of range has failed, and has no numbers."""
        bad = self._drawn[1]
        columns = np.where(bad, FAILED, status), *np.where(bad, np.nan, numbers)
        nodes[bad] = np.nan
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
    """Finds the BLAS libraries once, after loading the kernels, which may bring one."""
    from threadpoolctl import ThreadpoolController

    if needs_kernel:
        compile_kernels()
    return ThreadpoolController()


def _solve_series(work: Work, name: str) -> Rows:
    if work.policy:
        return _policy_rows(work, work.policy, work.settings.tolerance)
    settings = replace(work.settings, scheme=name)
    return _task_rows(work, work.task, settings) if work.task else _scheme_rows(work, settings)


def _scheme_rows(work: Work, settings: Settings) -> Rows:
    found = solve_batch(batch := work.batch.with_scheme(settings.scheme), settings)
    numbers = found.total_bits, found.upper_bound, found.gap, found.bits[:, 0]
    status = statuses(found, settings.tolerance)
    return work.rows(settings.scheme, status, numbers, _node_table(batch, found))


def _task_rows(work: Work, task: Task, settings: Settings) -> Rows:
    """Where no allocation meets the task, the least value is infinite and the bits are NaN."""
    search = TaskSearch(batch := work.batch.with_scheme(settings.scheme), task, settings)
    least, bound = search.value, search.lower_bound
    nodes = _node_table(batch.with_values(task.least, least), search.results)
    with np.errstate(invalid="ignore"):
        gap = (least - bound) / np.where(least > 0, least, 1.0)
    bits = np.where(np.isfinite(least), search.results.bits.sum(axis=1), np.nan)
    return work.rows(settings.scheme, search.status, (least, bound, gap, bits), nodes)


def _policy_rows(work: Work, policy: Policy, tolerance: float) -> Rows:
    """Trim each allocation until it is feasible, and score it against a tight bound."""
    batch, scenarios = work.batch, draw(work.description, work.draws)
    allocations, failure = run_policy(policy, work.description.seed, work.draws, scenarios)
    (claimed, bits), failed = np.zeros((2, len(batch))), np.ones(len(batch), bool)
    nodes = np.zeros((len(batch), batch.nodes, len(NODE_COLUMNS)))
    by_form_of_q: dict[Any, dict[int, list[Any]]] = defaultdict(dict)
    for row, allocation in allocations.items():
        *arrays, is_factor = as_one_draw(allocation)
        by_form_of_q[arrays[-1].shape, is_factor][row] = arrays
    for (_, is_factor), alike in by_form_of_q.items():
        part = batch.take(rows := list(alike))
        loads, slots, q = map(np.concatenate, zip(*alike.values(), strict=True))
        feasible = trimmed(part, given := measured(part, loads, slots, q, is_factor))
        nodes[rows], failed[rows] = _node_table(part, feasible), False
        claimed[rows], bits[rows] = given.total_bits, feasible.total_bits
    optimum = tight_bounds(batch, tolerance)
    bound = optimum.upper_bound
    gap = (bound - bits) / np.where(bound > 0, bound, 1.0)
    cases = {
        FAILED: failed,
        INACCURATE: ~(optimum.gap <= tolerance),
        TRIMMED: bits < claimed * (1 - tolerance),
        OPTIMAL: gap <= tolerance,
    }
    status = np.select(list(cases.values()), list(cases), SUBOPTIMAL)
    numbers = bits, bound, gap, nodes[:, 0, 0]
    return work.rows(policy.name, status, numbers, nodes)._replace(failure=failure)


def _node_table(batch: Batch, found: Results) -> Array:
    """Draws × nodes × NODE_COLUMNS. The user's compute slot is the block, even if it is idle."""
    slots = batch.flat_slots(found.slots[:, 1:])
    return np.dstack([found.bits, slots, found.harvested_energy, found.spent_energy])
