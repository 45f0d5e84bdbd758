"""The one function that Python calls, and its cache."""

import hashlib
import logging
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import event

from wpmec_pyomo.dual._kernel import _newton as nw
from wpmec_pyomo.dual._kernel._compile import ENTRY_OPTIONS
from wpmec_pyomo.dual._kernel._path import Plan, follow_path
from wpmec_pyomo.dual._kernel._response import COLUMNS
from wpmec_pyomo.scenario._values import Array

logger = logging.getLogger("wpmec_pyomo")


class _Announcer(event.Listener):
    """Numba raises its compile event only when the cache has nothing."""

    def __init__(self, message: str) -> None:
        self.message = message

    def on_start(self, _: object) -> None:
        if self.message:
            logger.warning(self.message)
            self.message = ""

    def on_end(self, _: object) -> None:
        pass


@cache
def kernel() -> Any:
    """The compiled solver, loaded from the cache or compiled now."""
    # Numba's cache watches only this file, but its key includes what a function closes over.
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    digest = int(hashlib.sha256(sources).hexdigest()[:12], 16)

    def solve_all(
        directions: Array,
        data: Array,
        shares: Array,
        plan: Plan,
        answers: Array,
        factors: Array,
        iterations: Array,
        history: Array,
    ) -> int:
        scenarios, all_nodes, rank = directions.shape
        work, nodes = nw.workspace(rank, all_nodes), np.zeros((all_nodes, COLUMNS))
        members, scales = np.zeros(all_nodes, np.int64), np.zeros(all_nodes)
        best = np.zeros((all_nodes, 4))
        for b in range(scenarios):
            count = 0
            for k in range(all_nodes):
                if shares[b, k] > 0:  # A node that can do nothing is left out.
                    members[count], scales[count] = k, shares[b, k]
                    count += 1
            if count == 0:
                continue
            if count != len(work.adjoint):
                work = nw.workspace(rank, count)
            for k in range(count):
                for i in range(rank):
                    work.columns[nw.U, i, k] = directions[b, members[k], i]
                    work.adjoint[k, i] = directions[b, members[k], i].conjugate()
                for column in range(data.shape[2]):
                    nodes[k, column] = data[b, members[k], column]
                for column in range(4):
                    best[k, column] = 0.0
            iterations[b] = follow_path(
                work, nodes[:count], scales, plan, best, factors[b], history[b]
            )
            for k in range(count):
                for column in range(4):
                    answers[b, members[k], column] = best[k, column]
        return digest

    notice = "Compiling the dual solver, which takes some seconds. "
    try:
        function = numba.njit(solve_all, cache=True, **ENTRY_OPTIONS)
        notice += "It is cached for later runs."
    except RuntimeError:
        function = numba.njit(solve_all, **ENTRY_OPTIONS)
        notice += "To keep it for later runs, set NUMBA_CACHE_DIR to a writable folder."
    matrices, table = numba.complex128[:, :, ::1], numba.float64[:, :, ::1]
    rows, plan = numba.float64[:, ::1], numba.typeof(Plan(False, 0.0, 0, 0.0, 0.0))
    with event.install_listener("numba:compile", _Announcer(notice)):
        function.compile((matrices, table, rows, plan, table, matrices, numba.int64[::1], rows))
    function.disable_compile()
    return function
