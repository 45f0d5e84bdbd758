"""Map each cone onto itself, so that a solver sees its typical point at about size 1."""

import math
from collections.abc import Sequence

from wpmec_pyomo.backends._program import Block, Kind, View, lower_triangle


def view_of(block: Block, sizes: Sequence[float], scales: bool = True) -> View:
    """The typical point is the modeller's, or else follows from the sizes of the variables.

    A scaling factor multiplies the result. Given alone, it is all that is applied.
    """
    factor = block.factor or (None if scales else 1.0)
    if block.kind <= Kind.NONNEGATIVE:
        # A far bound, as in x ≤ 1e15, would be the largest number that the solver sees.
        (row,) = block.rows
        room = row.constant if block.kind == Kind.NONNEGATIVE else 0.0
        return View([factor or 1 / (max(row.size(sizes), room) or 1.0)])
    typical = block.typical
    if typical is None and factor is None:
        typical = [max(row.size(sizes), abs(row.constant)) for row in block.rows]
    view = _MAPS[block.kind](block, typical or [1.0] * len(block.rows))
    return view if factor is None else view._replace(factors=[factor * f for f in view.factors])


def _exponential(block: Block, typical: Sequence[float]) -> View:
    """(x − s·y, y, e⁻ˢz), at the typical exponent s = log(z/y)."""
    y = typical[1] or max(typical) or 1.0
    z = typical[2] or y
    shift = math.log(z) - math.log(y)
    return View([1 / y, 1 / y, 1 / z], ((1.0, -shift), (0.0, 1.0)) if shift else None)


def _power(block: Block, typical: Sequence[float]) -> View:
    """(x/a, y/b, z/(aᵅb¹⁻ᵅ))."""
    a, b = (size or max(typical) or 1.0 for size in typical[:2])
    return View([1 / a, 1 / b, 1 / (a**block.alpha * b ** (1 - block.alpha))])


def _second_order(block: Block, typical: Sequence[float]) -> View:
    """A common factor. ‖x‖² ≤ u·v is ‖(u/a − v/b)/2, x/√ab‖ ≤ (u/a + v/b)/2 for any a and b."""
    if not block.rotated:
        return View([1 / (typical[0] or max(typical) or 1.0)] * len(typical))
    b = typical[1] or 1.0
    a = typical[0] or max(typical[2:]) ** 2 / b or 1.0
    factors = [0.5, 0.5] + [1 / math.sqrt(a * b)] * (len(typical) - 2)
    return View(factors, ((1 / a, 1 / b), (1 / a, -1 / b)))


def _semidefinite(block: Block, typical: Sequence[float]) -> View:
    """D·M·D with a unit diagonal. √2 off the diagonal makes packing keep inner products."""
    places, largest = lower_triangle(block.order), max(typical) or 1.0
    diagonal = (size for (i, j), size in zip(places, typical, strict=True) if i == j)
    d = [(size or largest) ** -0.5 for size in diagonal]
    return View([d[i] * d[j] * (1.0 if i == j else math.sqrt(2)) for i, j in places])


_MAPS = {
    Kind.EXPONENTIAL: _exponential,
    Kind.POWER: _power,
    Kind.SECOND_ORDER: _second_order,
    Kind.PSD: _semidefinite,
}
