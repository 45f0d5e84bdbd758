"""A cone program as a solver gets it, with each cone scaled so that its typical point has size 1.

Minimise ½xᵀPx + cost·x subject to offset − matrix·x in a product of cones.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_matrix

from wpmec_pyomo.backends._program import (
    Affine,
    Array,
    Block,
    Kind,
    Products,
    combination,
    lower_triangle,
)


class BlockScaling(NamedTuple):
    """What a solver sees of a block: the first two rows mixed, then each row times its factor."""

    factors: Sequence[float]
    mix: tuple[tuple[float, float], tuple[float, float]] | None = None


class ScaledConeProgram:
    """The arrays that a solver sees. Its variables are the model's, divided by their sizes."""

    def __init__(
        self,
        cost: Array,
        products: Products,
        cost_factor: float,
        blocks: Sequence[tuple[Block, BlockScaling]],
        sizes: Array,
    ) -> None:
        """Sorts the blocks, and notes in each where its rows start."""
        self._scalings = sorted(blocks, key=lambda pair: pair[0].kind)
        self.blocks = [block for block, _ in self._scalings]
        self.sizes, self.cost_factor = sizes, cost_factor
        self.cost = cost * (cost_factor * sizes)
        self.curvature = _curvature(products, cost_factor, self.sizes)
        """The upper triangle of P, or None if it is 0."""
        rows: list[Affine] = []
        factors: list[float] = []
        for block, scaling in self._scalings:
            block.start = len(rows)
            rows += block.rows
            factors += scaling.factors
            for place, (a, b) in enumerate(scaling.mix or ()):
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
        """The solver's duals as those of the blocks' own rows: the transpose of each scaling."""
        found = duals * self._factors / self.cost_factor
        for block, scaling in self._scalings:
            if scaling.mix:
                (a, b), (c, d) = scaling.mix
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


def block_scaling(block: Block, sizes: Sequence[float], scales: bool = True) -> BlockScaling:
    """The typical point is the modeller's, or else follows from the sizes of the variables.

    A scaling factor multiplies the result. Given alone, it is all that is applied.
    """
    factor = block.factor or (None if scales else 1.0)
    if block.kind <= Kind.NONNEGATIVE:
        # A far bound, as in x ≤ 1e15, would be the largest number that the solver sees.
        (row,) = block.rows
        room = row.constant if block.kind == Kind.NONNEGATIVE else 0.0
        return BlockScaling([factor or 1 / (max(row.size(sizes), room) or 1.0)])
    typical = block.typical
    if typical is None and factor is None:
        typical = [max(row.size(sizes), abs(row.constant)) for row in block.rows]
    scaling = _MAPS[block.kind](block, typical or [1.0] * len(block.rows))
    return (
        scaling
        if factor is None
        else scaling._replace(factors=[factor * f for f in scaling.factors])
    )


def _exponential(block: Block, typical: Sequence[float]) -> BlockScaling:
    """(x − s·y, y, e⁻ˢz), at the typical exponent s = log(z/y)."""
    y = typical[1] or max(typical) or 1.0
    z = typical[2] or y
    shift = math.log(z) - math.log(y)
    return BlockScaling([1 / y, 1 / y, 1 / z], ((1.0, -shift), (0.0, 1.0)) if shift else None)


def _power(block: Block, typical: Sequence[float]) -> BlockScaling:
    """(x/a, y/b, z/(aᵅb¹⁻ᵅ))."""
    a, b = (size or max(typical) or 1.0 for size in typical[:2])
    return BlockScaling([1 / a, 1 / b, 1 / (a**block.alpha * b ** (1 - block.alpha))])


def _second_order(block: Block, typical: Sequence[float]) -> BlockScaling:
    """A common factor. ‖x‖² ≤ u·v is ‖(u/a − v/b)/2, x/√ab‖ ≤ (u/a + v/b)/2 for any a and b."""
    if not block.rotated:
        return BlockScaling([1 / (typical[0] or max(typical) or 1.0)] * len(typical))
    b = typical[1] or 1.0
    a = typical[0] or max(typical[2:]) ** 2 / b or 1.0
    factors = [0.5, 0.5] + [1 / math.sqrt(a * b)] * (len(typical) - 2)
    return BlockScaling(factors, ((1 / a, 1 / b), (1 / a, -1 / b)))


def _semidefinite(block: Block, typical: Sequence[float]) -> BlockScaling:
    """D·M·D with a unit diagonal. √2 off the diagonal makes packing keep inner products."""
    places, largest = lower_triangle(block.order), max(typical) or 1.0
    diagonal = (size for (i, j), size in zip(places, typical, strict=True) if i == j)
    d = [(size or largest) ** -0.5 for size in diagonal]
    return BlockScaling([d[i] * d[j] * (1.0 if i == j else math.sqrt(2)) for i, j in places])


_MAPS = {
    Kind.EXPONENTIAL: _exponential,
    Kind.POWER: _power,
    Kind.SECOND_ORDER: _second_order,
    Kind.PSD: _semidefinite,
}
