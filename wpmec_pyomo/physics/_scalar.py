"""Scalar Python that gives the same digits whether it is interpreted or compiled by Numba.

The interpreted code computes with NumPy scalars, which overflow and divide by zero as the
compiled code does. It takes these functions from the C library, as the compiled code does.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])
Record = Any
"""An entry of a structured array. It refers to the array, so that writing to it writes there."""

EPSILON = 2.0**-52
SCALAR: list[Callable[..., Any]] = []
INLINED: list[Callable[..., Any]] = []
ALLOCATING: list[Callable[..., Any]] = []
INTERPRETED: list[Callable[..., Any]] = []


def scalar(function: Function) -> Function:
    """Mark a function that compiled code may call. It must not make or return arrays."""
    SCALAR.append(function)
    return function


def inlined(function: Function) -> Function:
    """Likewise for one that is copied into its callers: faster to run, and slower to compile."""
    INLINED.append(function)
    return function


def allocating(function: Function) -> Function:
    """Likewise for one that makes arrays, and so pays for counting references to them."""
    ALLOCATING.append(function)
    return function


def interpreted(function: Function) -> Function:
    """Mark a function that compiled code calls back in Python. It returns a float."""
    INTERPRETED.append(function)
    return function


def records(*names: str, **others: type) -> np.dtype[np.void]:
    """The type of a table with these columns, which hold floats unless a type is given."""
    return np.dtype([*((name, float) for name in names), *others.items()], align=True)


def _with_ieee_edges(function: Callable[[float], float], edge: Any) -> Callable[[float], float]:
    def total(x: float) -> float:
        try:
            return np.float64(function(x))
        except (OverflowError, ValueError):
            return edge(x)

    total.__name__ = edge.__name__
    return total


exp = _with_ieee_edges(math.exp, np.exp)
expm1 = _with_ieee_edges(math.expm1, np.expm1)
log = _with_ieee_edges(math.log, np.log)
log1p = _with_ieee_edges(math.log1p, np.log1p)
sqrt = _with_ieee_edges(math.sqrt, np.sqrt)
cbrt = _with_ieee_edges(lambda x: math.pow(x, 1 / 3), np.cbrt)
COMPILED_AS = {
    exp: lambda x: math.exp(x),
    expm1: lambda x: math.expm1(x),
    log: lambda x: math.log(x),
    log1p: lambda x: math.log1p(x),
    sqrt: lambda x: math.sqrt(x),
    cbrt: lambda x: math.pow(x, 1 / 3),
}


@scalar
def positive(value: float) -> float:
    """The value if it is positive and finite, and otherwise 0."""
    return value if 0 < value < math.inf else 0.0


def interpret(function: Callable[..., Any], *arguments: Any) -> Any:
    with np.errstate(all="ignore"):
        return function(*arguments)
