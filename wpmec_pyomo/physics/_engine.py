"""Run a scalar function over a batch: compiled, unless compiling would be most of the wait."""

import time
from collections.abc import Callable
from typing import Any

from wpmec_pyomo.physics._scalar import interpret

# Nodes that a process solves in the interpreter, at about 10 ms each, before it compiles.
_PATIENCE = 200


class Engine:
    """Every call must have arguments of the same types, with arrays writable and in C order."""

    def __init__(self, function: Callable[..., None]) -> None:
        self._function = function
        self._compiled: Callable[..., Any] | None = None
        self._work = 0
        self._loading_seconds = 0.0

    def __call__(self, work: int, *arguments: Any) -> None:
        """`work` is about the number of small nodes that this call is worth."""
        if self._compiled is None:
            first, self._work = self._work == 0, self._work + max(work, 1)
            if first or self._work > _PATIENCE:
                start = time.perf_counter()
                from wpmec_pyomo.physics._compiler import compiled

                self._compiled = compiled(self._function, arguments, self._work > _PATIENCE)
                self._loading_seconds += time.perf_counter() - start
        if self._compiled is None:
            interpret(self._function, *arguments)
        else:
            self._compiled(*arguments)

    def clock(self) -> float:
        """Seconds that leave out compiling and loading, which are no part of any one solve."""
        return time.perf_counter() - self._loading_seconds

    def expect_much_work(self) -> None:
        self._work += _PATIENCE
