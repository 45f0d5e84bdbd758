"""A cone program: minimise cost·x subject to offset − matrix·x in a product of cones."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, IntEnum, auto
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_matrix

Array = NDArray[Any]


class Kind(IntEnum):
    """The cones, in the order that their rows take in a program. SCS insists on this one."""

    ZERO = auto()
    NONNEGATIVE = auto()
    SECOND_ORDER = auto()
    PSD = auto()
    EXPONENTIAL = auto()
    POWER = auto()


class Affine(NamedTuple):
    """constant + Σ coefficients·x[columns], with no column twice."""

    columns: Sequence[int] = ()
    coefficients: Sequence[float] = ()
    constant: float = 0.0

    def times(self, factor: float) -> "Affine":
        scaled = [factor * coefficient for coefficient in self.coefficients]
        return Affine(self.columns, scaled, factor * self.constant)


@dataclass(eq=False)
class Block:
    """Rows that lie in one cone. A PSD block lists its lower triangle column by column."""

    kind: Kind
    rows: Sequence[Affine]
    alpha: float = 0.0
    start: int = 0

    @property
    def order(self) -> int:
        """The side of a PSD block's matrix."""
        return (math.isqrt(8 * len(self.rows) + 1) - 1) // 2

    def row_weights(self) -> list[float]:
        """√2 off a matrix's diagonal, so that packing keeps inner products."""
        if self.kind != Kind.PSD:
            return [1.0] * len(self.rows)
        return [1.0 if i == j else math.sqrt(2) for i, j in lower_triangle(self.order)]

    def multipliers(self, duals: Array) -> Array:
        """This block's part of a dual vector, as a symmetric matrix for a PSD block."""
        part = duals[self.start : self.start + len(self.rows)]
        if self.kind != Kind.PSD:
            return part
        matrix = np.empty((self.order, self.order))
        rows, columns = zip(*lower_triangle(self.order), strict=True)
        matrix[rows, columns] = matrix[columns, rows] = part / self.row_weights()
        return matrix


def lower_triangle(order: int) -> list[tuple[int, int]]:
    return [(i, j) for j in range(order) for i in range(j, order)]


class ConeProgram:
    def __init__(self, variables: int, cost: Affine, blocks: Sequence[Block]) -> None:
        """Sorts the blocks, and notes in each where its rows start."""
        self.blocks = sorted(blocks, key=lambda block: block.kind)
        self.cost = np.zeros(variables)
        np.add.at(self.cost, list(cost.columns), cost.coefficients)
        rows: list[Affine] = []
        weights: list[float] = []
        for block in self.blocks:
            block.start = len(rows)
            rows += block.rows
            weights += block.row_weights()
        self.offset = np.array([row.constant for row in rows]) * weights
        self._rows = np.repeat(np.arange(len(rows)), [len(row.columns) for row in rows])
        self._columns = np.array([column for row in rows for column in row.columns], int)
        self._entries = -np.array([value for row in rows for value in row.coefficients])
        self._entries *= np.array(weights)[self._rows]

    def matrix(self, positions: Array | None = None) -> csc_matrix:
        """The constraint matrix, with row i moved to positions[i] if they are given."""
        rows = self._rows if positions is None else positions[self._rows]
        shape = (len(self.offset), len(self.cost))
        # Sorted here, since SciPy's conversion from triplets costs a tenth of a small solve.
        order = np.lexsort((rows, self._columns))
        starts = np.searchsorted(self._columns[order], np.arange(shape[1] + 1))
        return csc_matrix((self._entries[order], rows[order], starts), shape=shape)

    def of_kind(self, kind: Kind) -> list[Block]:
        return [block for block in self.blocks if block.kind == kind]

    def row_count(self, kind: Kind) -> int:
        return sum(len(block.rows) for block in self.of_kind(kind))


class Outcome(Enum):
    OPTIMAL = auto()
    INFEASIBLE = auto()
    UNBOUNDED = auto()
    ITERATION_LIMIT = auto()
    TIME_LIMIT = auto()
    STALLED = auto()
    ERROR = auto()


@dataclass(frozen=True)
class Controls:
    options: Mapping[str, Any] = field(default_factory=dict)
    """The solver's own settings, by its own names."""
    time_limit: float | None = None
    max_iterations: int | None = None
    verbose: bool = False


class ConeResult(NamedTuple):
    outcome: Outcome
    message: str
    x: Array
    duals: Array
    iterations: int
    seconds: float


class OptionError(ValueError):
    """A solver does not know an option, or refuses its value."""
