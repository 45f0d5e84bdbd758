"""The unit of work in a sweep: a run of draws at one point, under some schemes or one policy."""

import threading
import time
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from wpmec_pyomo.dual._fast import load_kernel
from wpmec_pyomo.results._settings import Settings
from wpmec_pyomo.scenario._description import Description
from wpmec_pyomo.scenario._task import Task
from wpmec_pyomo.scenario._version import package_version
from wpmec_pyomo.studies.sweeps import _answers as answers
from wpmec_pyomo.studies.sweeps._parts import Part, Rows, exact_sums
from wpmec_pyomo.studies.sweeps._policies import Policy

SHORTEST, LONGEST = 8, 4096
# A Dask worker runs several threads, but Pyomo and Ipopt are not safe in more than one.
_ONE_AT_A_TIME = threading.Lock()


class Work(NamedTuple):
    """All that a worker needs: a seed and a few numbers, unless the draws are recorded."""

    label: str
    description: Description
    task: Task | None
    draws: range
    settings: Settings
    keys: dict[str, str]
    """The schemes or the policy by name, each with the key under which its rows are kept."""
    policy: Policy | None


class Chunk(NamedTuple):
    draws: range
    parts: dict[str, Part]
    """By key."""
    policy: str | None
    seconds: float
    version: str


def chunk_length(description: Description, task: Task | None, method: str) -> int:
    """Under a second of work where that is possible."""
    if method != "dual":
        return 1 if task else SHORTEST
    nodes = len(description.nodes)
    work = nodes**2 * max(nodes, description.antennas) * (8 if task else 1)
    return int(np.clip(2 ** (21 - work.bit_length()), 1, LONGEST))


@cache
def _thread_pools(needs_kernel: bool) -> Any:
    """The libraries are looked up once, so those that the method loads must be there first."""
    from threadpoolctl import ThreadpoolController

    if needs_kernel:
        load_kernel()
    return ThreadpoolController()


def run_work(work: Work) -> Chunk:
    pools = _thread_pools(work.settings.method == "dual" or work.policy is not None)
    # One BLAS thread gives the same digits everywhere, and leaves the cores to other workers.
    with _ONE_AT_A_TIME, pools.limit(limits=1):
        start = time.perf_counter()
        drawn = answers.Drawn(work.description, work.draws)
        parts = {key: _part(work, drawn, name) for name, key in work.keys.items()}
    policy = work.policy.name if work.policy else None
    return Chunk(work.draws, parts, policy, time.perf_counter() - start, package_version())


def _part(work: Work, drawn: answers.Drawn, name: str) -> Part:
    if work.policy:
        found = answers.of_policy(drawn, work.policy, work.settings.tolerance)
    elif work.task:
        found = answers.of_task(drawn, work.task, replace(work.settings, scheme=name))
    else:
        found = answers.of_scheme(drawn, replace(work.settings, scheme=name))
    rows = Rows.written(work.label, work.draws, name, *found.columns)
    kept = found.nodes[np.isfinite(rows.found)]
    return Part(rows, exact_sums(kept.reshape(-1, found.nodes[0].size)), found.failure)
