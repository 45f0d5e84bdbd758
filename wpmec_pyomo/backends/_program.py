"""A cone program: minimise ½xᵀPx + cost·x subject to offset − matrix·x in a product of cones."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, IntEnum, auto
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_matrix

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


class View(NamedTuple):
    """What a solver sees of a block: the first two rows mixed, then each row times its factor."""

    factors: Sequence[float]
    mix: tuple[tuple[float, float], tuple[float, float]] | None = None


class ConeProgram:
    """The arrays that a solver sees. Its variables are the model's, divided by their sizes."""

    def __init__(
        self,
        cost: Array,
        products: Products,
        cost_factor: float,
        blocks: Sequence[tuple[Block, View]],
        sizes: Array,
    ) -> None:
        """Sorts the blocks, and notes in each where its rows start."""
        self._views = sorted(blocks, key=lambda pair: pair[0].kind)
        self.blocks = [block for block, _ in self._views]
        self.sizes, self.cost_factor = sizes, cost_factor
        self.cost = cost * (cost_factor * sizes)
        self.curvature = _curvature(products, cost_factor, self.sizes)
        """The upper triangle of P, or None if it is 0."""
        rows: list[Affine] = []
        factors: list[float] = []
        for block, view in self._views:
            block.start = len(rows)
            rows += block.rows
            factors += view.factors
            for place, (a, b) in enumerate(view.mix or ()):
                rows[block.start + place] = combination((a, block.rows[0]), (b, block.rows[1]))
        self._factors = np.array(factors)
        self.offset = np.array([row.constant for row in rows]) * self._factors
        self._rows = np.repeat(np.arange(len(rows)), [len(row.terms) for row in rows])
        self._columns = np.array([column for row in rows for column in row.terms], int)
        self._entries = -np.array([value for row in rows for value in row.terms.values()], float)
        self._entries *= self._factors[self._rows] * self.sizes[self._columns]

    def matrix(self, positions: Array | None = None) -> csc_matrix:
        """The constraint matrix, with row i moved to positions[i] if they are given."""
        rows = self._rows if positions is None else positions[self._rows]
        shape = (len(self.offset), len(self.cost))
        # Sorted here, since SciPy's conversion from triplets costs a tenth of a small solve.
        order = np.lexsort((rows, self._columns))
        starts = np.searchsorted(self._columns[order], np.arange(shape[1] + 1))
        return csc_matrix((self._entries[order], rows[order], starts), shape=shape)

    def multipliers(self, duals: Array) -> Array:
        """The solver's duals as those of the blocks' own rows: the transpose of each view."""
        found = duals * self._factors / self.cost_factor
        for block, view in self._views:
            if view.mix:
                (a, b), (c, d) = view.mix
                first, second = found[block.start : block.start + 2].tolist()
                found[block.start : block.start + 2] = (
                    a * first + c * second,
                    b * first + d * second,
                )
        return found

    def of_kind(self, kind: Kind) -> list[Block]:
        return [block for block in self.blocks if block.kind == kind]

    def row_count(self, kind: Kind) -> int:
        return sum(len(block.rows) for block in self.of_kind(kind))


def _curvature(products: Products, factor: float, sizes: Array) -> csc_matrix | None:
    if not products:
        return None
    first, second, values = map(np.array, zip(*products, strict=True))
    values = values * factor * sizes[first] * sizes[second] * (1 + (first == second))
    places = np.minimum(first, second), np.maximum(first, second)
    return csc_matrix((values, places), shape=(len(sizes), len(sizes)))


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
    """Such a later pass aims higher but has fewer iterations, unless the options say otherwise."""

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


class ConeResult(NamedTuple):
    outcome: Outcome
    message: str
    x: Array
    duals: Array
    iterations: int
    seconds: float
    suspect: tuple[str, int] | None = None
    """What failed the test of a verdict: a "row" or a "column" and its number, or the "cost"."""


class OptionError(ValueError):
    """A solver does not know an option, or refuses its value."""
