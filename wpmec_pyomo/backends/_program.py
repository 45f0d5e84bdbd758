"""What the backends share: affine rows, blocks of cones, a solve's controls and its result."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, IntEnum, auto
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Products = Sequence[tuple[int, int, float]]
"""A quadratic form, as (column, column, coefficient)."""


class Kind(IntEnum):
    """The cones, in the order that their rows take in a program. SCS insists on this one."""

    ZERO = auto()
    NONNEGATIVE = auto()
    SECOND_ORDER = auto()
    PSD = auto()
    EXPONENTIAL = auto()
    POWER = auto()


class Affine(NamedTuple):
    """constant + Σ coefficient·x[column], with `terms` from column to coefficient."""

    terms: Mapping[int, float]
    constant: float = 0.0

    def size(self, sizes: Sequence[float]) -> float:
        """The largest term when each variable has its typical size; the constant is left out."""
        return max([abs(value) * sizes[column] for column, value in self.terms.items()], default=0)


def combination(*parts: tuple[float, Affine]) -> Affine:
    """The sum of weight × row."""
    terms: dict[int, float] = {}
    for weight, row in parts:
        for column, value in row.terms.items() if weight else ():
            terms[column] = terms.get(column, 0.0) + weight * value
    return Affine(terms, sum(weight * row.constant for weight, row in parts))


@dataclass(eq=False)
class Block:
    """Rows that lie in one cone. A PSD block lists its lower triangle column by column."""

    kind: Kind
    rows: Sequence[Affine]
    alpha: float = 0.0
    rotated: bool = False
    """A second-order block that stands for ‖rows[2:]‖² ≤ rows[0]·rows[1]."""
    typical: Sequence[float] | None = None
    """The size of each row, if the modeller gave a typical point."""
    factor: float | None = None
    """The modeller's scaling factor."""
    start: int = 0

    @property
    def order(self) -> int:
        """The side of a PSD block's matrix."""
        return (math.isqrt(8 * len(self.rows) + 1) - 1) // 2

    def part(self, multipliers: Array) -> Array:
        """This block's share of a vector of multipliers, as a symmetric matrix for a PSD block."""
        part = multipliers[self.start : self.start + len(self.rows)]
        if self.kind != Kind.PSD:
            return part
        half = np.zeros((self.order, self.order))
        half[tuple(zip(*lower_triangle(self.order), strict=True))] = part / 2
        return half + half.T


@lru_cache(maxsize=32)
def lower_triangle(order: int) -> list[tuple[int, int]]:
    return [(i, j) for j in range(order) for i in range(j, order)]


class Outcome(Enum):
    OPTIMAL = auto()
    INFEASIBLE = auto()
    UNBOUNDED = auto()
    INFEASIBLE_OR_UNBOUNDED = auto()
    ITERATION_LIMIT = auto()
    TIME_LIMIT = auto()
    STALLED = auto()
    ERROR = auto()


_TOLERANCES = ("eps_abs", "eps_rel", "tol", "tol_feas", "tol_gap_abs", "tol_gap_rel")


@dataclass(frozen=True)
class Controls:
    options: Mapping[str, Any] = field(default_factory=dict)
    """The solver's own settings, by its own names."""
    time_limit: float | None = None
    max_iterations: int | None = None
    verbose: bool = False
    verifies: bool = False
    """Whether to test the verdict, and to solve again with another scaling if it fails."""
    is_retry: bool = False
    """Such a later attempt may get tighter tolerances or fewer iterations by default."""

    @property
    def loosest_tolerance(self) -> float:
        return max((float(self.options.get(name, 0.0)) for name in _TOLERANCES), default=0.0)

    def is_own_limit(self, outcome: Outcome) -> bool:
        """Whether the solver stopped at a limit that the caller set."""
        is_set = self.max_iterations is not None or {"max_iter", "max_iters"} & set(self.options)
        return outcome == Outcome.TIME_LIMIT or (
            outcome == Outcome.ITERATION_LIMIT and bool(is_set)
        )

    def after(self, iterations: int, seconds: float) -> "Controls | None":
        """What is left for another solve, if anything."""
        steps = None if self.max_iterations is None else self.max_iterations - iterations
        time = None if self.time_limit is None else float(self.time_limit) - seconds
        if any(limit is not None and limit <= 0 for limit in (steps, time)):
            return None
        return replace(self, max_iterations=steps, time_limit=time)


class ProgramResult(NamedTuple):
    outcome: Outcome
    message: str
    x: Array
    duals: Array
    iterations: int
    seconds: float
    failed_at: tuple[str, int] | None = None
    """What failed the test of a verdict: a "row" or a "column" and its number, or the "cost"."""


class OptionError(ValueError):
    """A solver does not know an option, or refuses its value."""
