"""What a long solve reports to, and asks whether it may go on."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from wpmec_pyomo.physics._scalar import interpreted
from wpmec_pyomo.results._progress import report_progress

_DEADLINE: ContextVar[float] = ContextVar("deadline")


@contextmanager
def watching(deadline: float) -> Iterator[None]:
    token = _DEADLINE.set(deadline)
    try:
        yield
    finally:
        _DEADLINE.reset(token)


@interpreted
def is_overdue(iteration: int, gap: float) -> float:
    """Running any Python also lets Ctrl-C through."""
    report_progress(iteration, gap)
    return float(time.perf_counter() > _DEADLINE.get())
