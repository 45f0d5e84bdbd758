"""Scalar Python that gives the same digits whether it is interpreted or compiled by Numba.

The interpreted code computes with NumPy scalars, which overflow and divide by zero as the compiled
code does, and both take `exp` and `log` from the C library. Compiled code allocates nothing and
counts no references: its caller makes every array. Importing this does not import Numba.
"""

import logging
import math
import time
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Record = Any
"""A row of a structured array. It refers to the array, so that writing to it writes there."""
Function = TypeVar("Function", bound=Callable[..., Any])
Fields = TypeVar("Fields", bound=tuple[Any, ...])

EPSILON = 2.0**-52
CALLED, INLINED, CALLED_BACK = "called", "inlined", "called back"
MARKED: dict[Callable[..., Any], str] = {}
"""The functions that compiled code may use, and how it reaches each."""


def jitable(function: Function) -> Function:
    """Mark a function that compiled code may call. It must not make or return an array."""
    MARKED[function] = CALLED
    return function


def inlined(function: Function) -> Function:
    """Likewise for a short one that is copied into its callers, which slows the compiler."""
    MARKED[function] = INLINED
    return function


def called_back(function: Function) -> Function:
    """Mark a function that compiled code runs in Python. It returns a float."""
    MARKED[function] = CALLED_BACK
    return function


def by_reference(fields: Fields) -> Fields:
    """A named tuple that compiled code passes on as one pointer, in place of all its arrays.

    That halves the time to compile. The result must not outlive the function that made it.
    """
    return fields


def record_type(*names: str, **others: Any) -> np.dtype[np.void]:
    """The type of a table with these columns, which hold floats unless a type is given."""
    return np.dtype([*((name, float) for name in names), *others.items()], align=True)


def _without_exceptions(function: Callable[[float], float], edge: Any) -> Callable[[float], float]:
    def ieee(x: float) -> float:
        try:
            return np.float64(function(x))
        except (OverflowError, ValueError):
            return edge(x)

    ieee.__name__ = edge.__name__
    return ieee


exp = _without_exceptions(math.exp, np.exp)
expm1 = _without_exceptions(math.expm1, np.expm1)
log = _without_exceptions(math.log, np.log)
log1p = _without_exceptions(math.log1p, np.log1p)
sqrt = _without_exceptions(math.sqrt, np.sqrt)
cbrt = _without_exceptions(lambda x: math.pow(x, 1 / 3), np.cbrt)
COMPILED_AS = {
    exp: lambda x: math.exp(x),
    expm1: lambda x: math.expm1(x),
    log: lambda x: math.log(x),
    log1p: lambda x: math.log1p(x),
    sqrt: lambda x: math.sqrt(x),
    cbrt: lambda x: math.pow(x, 1 / 3),
}


@jitable
def positive_part(value: float) -> float:
    """The value if it is positive and finite, and otherwise 0."""
    return value if 0 < value < math.inf else 0.0


def interpret(function: Callable[..., Any], *arguments: Any) -> Any:
    with np.errstate(all="ignore"):
        return function(*arguments)


class Kernel:
    """A scalar function, which runs as machine code once that is loaded, and until then in Python.

    Every call must have the types of `example()`, with its arrays in C order.
    """

    _loading_seconds, _numba_works = 0.0, True

    def __init__(self, function: Callable[..., None], example: Callable[[], tuple[Any, ...]]):
        self.function, self.example = function, example
        self.machine_code: Callable[..., None] | None = None

    def __call__(self, *arguments: Any) -> None:
        if self.machine_code is None:
            interpret(self.function, *arguments)
        else:
            self.machine_code(*arguments)


def load(*kernels: Kernel, may_compile: bool) -> None:
    """Load the kernels' machine code from the cache, and compile what is not there if it may."""
    start = time.perf_counter()
    try:
        if Kernel._numba_works:
            from wpmec_pyomo.numerics import _compiler

            _compiler.load(kernels, may_compile)
    except Exception as error:  # A later Numba may fail in any way, even on import.
        Kernel._numba_works = False
        logging.getLogger("wpmec_pyomo").warning(
            f"Numba cannot compile the fast solver ({error!r:.200}). "
            "It runs in Python instead, with the same results but far more slowly."
        )
    Kernel._loading_seconds += time.perf_counter() - start


def clock() -> float:
    """Seconds that leave out compiling and loading, which are no part of any one solve."""
    return time.perf_counter() - Kernel._loading_seconds
