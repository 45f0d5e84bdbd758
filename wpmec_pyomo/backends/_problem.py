"""A cone program in the modeller's own units, and how it is scaled and solved."""

from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

from wpmec_pyomo.backends._balance import view_of
from wpmec_pyomo.backends._program import (
    Affine,
    Array,
    Block,
    ConeProgram,
    ConeResult,
    Controls,
    Kind,
    Products,
)


class Problem(NamedTuple):
    cost: Affine
    products: Products
    sense: int
    """1 to minimise, and −1 to maximise."""
    cost_factor: float | None
    blocks: Sequence[Block]
    sizes: Sequence[float | None]
    """The typical size of each variable, where the modeller gave one."""

    def objective(self, x: Array) -> float:
        return sum(self._cost_terms(x.tolist()), self.cost.constant)

    def solve(self, adapter: ModuleType, controls: Controls) -> ConeResult:
        """The point and the rows' multipliers, in the modeller's units."""
        return self._solve_at([size or 1.0 for size in self.sizes], adapter, controls)

    def _cost_terms(self, x: Sequence[float]) -> list[float]:
        linear = [weight * x[column] for column, weight in self.cost.terms.items()]
        return linear + [weight * x[i] * x[j] for i, j, weight in self.products]

    def _solve_at(self, sizes: list[float], adapter: ModuleType, controls: Controls) -> ConeResult:
        blocks = self.blocks
        if not blocks:  # Neither solver takes a program without rows or columns.
            blocks, sizes = [Block(Kind.ZERO, [Affine({len(sizes): 1.0})])], [*sizes, 1.0]
        factor = self.cost_factor or 1 / (max(map(abs, self._cost_terms(sizes)), default=0) or 1.0)
        views = [(block, view_of(block, sizes)) for block in blocks]
        program = ConeProgram(self.cost, self.products, self.sense * factor, views, sizes)
        found: ConeResult = adapter.solve(program, controls)
        return found._replace(x=found.x * program.sizes, duals=program.multipliers(found.duals))
