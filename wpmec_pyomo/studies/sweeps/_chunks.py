"""Solve one chunk of a sweep: a range of draws at one point, under some schemes or one policy."""

import threading
import time
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from wpmec_pyomo.dual._fast import compile_kernels
from wpmec_pyomo.methods._solve import batch_of_draws
from wpmec_pyomo.methods._table import solve_batch
from wpmec_pyomo.methods._tasks import TaskSearch
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.physics._network import COMPUTE
from wpmec_pyomo.physics._schemes import JOINT, scheme_named
from wpmec_pyomo.proof._results import Results
from wpmec_pyomo.results._settings import Settings
from wpmec_pyomo.results._status import FAILED, statuses
from wpmec_pyomo.scenario._description import Description
from wpmec_pyomo.scenario._scenario import Task, draw
from wpmec_pyomo.scenario._values import Array
from wpmec_pyomo.scenario._version import package_version
from wpmec_pyomo.studies.sweeps._checkpoints import BLOCK_DRAWS, SeriesRows
from wpmec_pyomo.studies.sweeps._policies import Policy, run_policy
from wpmec_pyomo.studies.sweeps._scoring import score_answers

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
    """Their scheme is the one that a policy is scored against."""
    columns: tuple[str, ...]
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

    def rows(
        self, name: str, status: Array, batch: Batch, found: Results, **others: Array
    ) -> SeriesRows:
        """A draw whose channels are out of range has failed, and has no numbers."""
        bad, nodes = self._drawn[1], _node_table(batch, found)
        named = found._asdict() | {"user_bits": nodes[:, : batch.users, 0].sum(axis=1)} | others
        numbers = np.where(bad, np.nan, [named[column] for column in self.columns[1:]])
        nodes[bad] = np.nan
        columns = [np.where(bad, FAILED, status), *numbers]
        return SeriesRows.of(self.label, self.draws, name, columns, nodes)


class Chunk(NamedTuple):
    """What a worker sends back."""

    draws: range
    series: dict[str, SeriesRows]
    """By key."""
    policy: str | None
    seconds: float
    version: str


def chunk_length(
    description: Description, task: Task | None, method: str, schemes: tuple[str, ...]
) -> int:
    """The draws in a chunk, so that it takes under a second where that is possible."""
    is_searched = any(scheme_named(scheme).exclusive for scheme in schemes)
    solves = (8 if task else 1) * (16 if is_searched else 1)
    if method != "dual":
        return 1 if solves > 1 else SHORT_CHUNK
    nodes = len(description.nodes)
    cost = nodes**2 * max(nodes, description.antennas) * solves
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


def _solve_series(work: Work, name: str) -> SeriesRows:
    if work.policy:
        return _policy_rows(work, work.policy)
    batch, settings = work.batch.with_scheme(name), replace(work.settings, scheme=name)
    if work.task:
        return _task_rows(work, TaskSearch(batch, work.task, settings), batch)
    found = solve_batch(batch, settings)
    return work.rows(name, statuses(found, settings.tolerance), batch, found)


def _task_rows(work: Work, search: TaskSearch, batch: Batch) -> SeriesRows:
    """Where no allocation meets the task, the least value is infinite and the bits are NaN."""
    least, bound, found = search.value, search.lower_bound, search.results
    with np.errstate(invalid="ignore"):
        gap = (least - bound) / np.where(least > 0, least, 1.0)
    bits = np.where(np.isfinite(least), found.bits.sum(axis=1), np.nan)
    columns = {"least": least, "lower_bound": bound, "gap": gap, "total_bits": bits}
    met = batch.with_values(search.key, least)
    return work.rows(batch.scheme.name, search.status, met, found, **columns)


def _policy_rows(work: Work, policy: Policy) -> SeriesRows:
    batch = work.batch.with_scheme(work.settings.scheme)
    scenarios = draw(work.description, work.draws)
    answers, failure = run_policy(policy, work.description.seed, work.draws, scenarios)
    status, found = score_answers(batch, answers, work.settings.tolerance)
    rows = work.rows(policy.name, status, batch, found)
    return rows._replace(failure=failure)


def _node_table(batch: Batch, found: Results) -> Array:
    """Draws × nodes × NODE_COLUMNS.

    A node has the bits that it computes. A helper's slots are summed over the users, and a user's
    radio slots over the helpers. A user's compute slot is the block, even if it is idle.
    """
    shape = (len(batch), batch.users, batch.helpers + 1)
    bits, slots = found.bits.reshape(shape), found.slots.reshape(*shape, 3)[:, :, 1:]
    of_users = slots.sum(axis=2) if batch.user_axis else np.zeros((len(batch), 1, 3))
    of_users[..., COMPUTE] = batch.values("block_duration")[:, None]
    columns = [
        np.hstack([bits[..., 0], bits[..., 1:].sum(axis=1)]),
        np.hstack([of_users, slots.sum(axis=1)]),
        found.harvested_energy,
        found.spent_energy,
    ]
    if batch.user_axis:
        columns.append(np.pad(bits.sum(axis=2), ((0, 0), (0, batch.helpers))))
    return np.dstack(columns)
