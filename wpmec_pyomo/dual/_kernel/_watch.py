"""What a long solve reports to, and asks whether it may go on."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

from wpmec_pyomo.physics._scalar import interpreted
from wpmec_pyomo.results._progress import report_progress

# One more iteration, and the certificate after it, take about this many of the last one.
_RESERVE = 1.5


class Watch:
    """Iterations can take seconds, so none is begun that would end after the time limit."""

    def __init__(self, clock: Callable[[], float], seconds: float) -> None:
        self._clock, self._last_look = clock, clock()
        self._deadline, self._expired = self._last_look + seconds, False

    def has_expired(self) -> bool:
        before, self._last_look = self._last_look, self._clock()
        end = self._last_look + _RESERVE * (self._last_look - before)
        self._expired = self._expired or end > self._deadline
        return self._expired

    def over(self, kernel: Callable[..., None], *arguments: Any) -> None:
        token = _CURRENT.set(self)
        try:
            kernel(*arguments)
        finally:
            _CURRENT.reset(token)


_CURRENT: ContextVar[Watch] = ContextVar("watch")


@interpreted
def is_overdue(iteration: int, gap: float) -> float:
    """Running any Python also lets Ctrl-C through."""
    report_progress(iteration, gap)
    return float(_CURRENT.get().has_expired())
