"""The unit of work in a sweep: a run of draws at one value, under every scheme."""

import threading
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from wpmec_pyomo.files._studies import Study
from wpmec_pyomo.methods._arrays import solve_arrays
from wpmec_pyomo.methods._solve import solve_each
from wpmec_pyomo.results._record import OPTIMAL
from wpmec_pyomo.results._settings import Settings
from wpmec_pyomo.scenario._description import Description
from wpmec_pyomo.scenario._scenario import draw
from wpmec_pyomo.scenario._values import Array
from wpmec_pyomo.scenario._version import package_version

CSV_HEADER = "value,draw,scheme,status,total_bits,upper_bound,gap,user_bits\n"
_COLUMNS = ("status", "total_bits", "upper_bound", "gap", "bits")
# A Dask worker runs several threads, but Pyomo and Ipopt are not safe in more than one.
_ONE_AT_A_TIME = threading.Lock()


class Place(NamedTuple):
    point: int
    """The position of the value in the study."""
    draws: range


class Task(NamedTuple):
    """All that a worker needs: a seed and a few numbers, unless the draws are recorded."""

    place: Place
    value: float
    description: Description
    settings: tuple[Settings, ...]


class Chunk(NamedTuple):
    """The arrays are draws × schemes."""

    rows: bytes
    total_bits: Array
    upper_bound: Array
    certified: Array
    version: str


def chunk_length(study: Study, method: str) -> int:
    """Under a second of work where that is possible. It does not depend on the workers."""
    if method != "dual":
        return 8
    work = max(len(d.nodes) ** 2 * max(len(d.nodes), d.antennas) for d in study.descriptions)
    return int(np.clip(2 ** (21 - work.bit_length()), 1, 4096))


def places(study: Study, length: int) -> Iterator[Place]:
    for point in range(len(study.values)):
        for first in range(0, study.draws, length):
            yield Place(point, range(first, min(first + length, study.draws)))


@cache
def _thread_pools(method: str) -> Any:
    """The libraries are looked up once, so those that the method loads must be there first."""
    from threadpoolctl import ThreadpoolController

    if method == "dual":
        from wpmec_pyomo.dual._fast import load_kernel

        load_kernel()
    return ThreadpoolController()


def run_task(task: Task) -> tuple[Place, Chunk]:
    # One BLAS thread gives the same digits everywhere, and leaves the cores to other workers.
    with _ONE_AT_A_TIME, _thread_pools(task.settings[0].method).limit(limits=1):
        status, bits, bound, gap, loads = (np.stack(part, axis=1) for part in _solve(task))
    labels = [f"{task.value!r},{d},{s.scheme}" for d in task.place.draws for s in task.settings]
    columns = (part.ravel().tolist() for part in (status, bits, bound, gap, loads[..., 0]))
    rows = "".join(map("%s,%s,%r,%r,%.3e,%.10g\n".__mod__, zip(labels, *columns, strict=True)))
    return task.place, Chunk(rows.encode(), bits, bound, status == OPTIMAL, package_version())


def _solve(task: Task) -> list[list[Any]]:
    """For each column, its values under each scheme."""
    description, draws = task.description, task.place.draws
    if task.settings[0].method == "dual":
        (template,), channels = draw(description, draws[:1]), description.channels(draws)
        arrays = [solve_arrays(template, *channels, s.scheme, s.tolerance) for s in task.settings]
        return [[getattr(found, name) for found in arrays] for name in _COLUMNS]
    scenarios = draw(description, draws)
    solved = [solve_each(scenarios, settings) for settings in task.settings]
    return [[[getattr(one, name) for one in each] for each in solved] for name in _COLUMNS]
