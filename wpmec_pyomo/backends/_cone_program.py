"""A cone program in the modeller's own units."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from types import ModuleType

import numpy as np

from wpmec_pyomo.backends._attempts import solve_program
from wpmec_pyomo.backends._feasibility import ConicConstraints, Triplets
from wpmec_pyomo.backends._program import (
    Affine,
    Array,
    Block,
    Controls,
    Kind,
    Outcome,
    Products,
    ProgramResult,
)
from wpmec_pyomo.backends._scaled_program import ScaledConeProgram, block_scaling
from wpmec_pyomo.backends._scaling import Scaling, equilibrated_sizes, first_scalings
from wpmec_pyomo.backends._verification import Linearisation


class ConeProgram:
    """Minimise sense × (cost + products), with each block's rows in its cone."""

    is_convex = True

    def __init__(
        self,
        cost: Affine,
        products: Products,
        sense: int,
        cost_factor: float | None,
        blocks: Sequence[Block],
        sizes: Sequence[float | None],
        exact_cost: Callable[[Array], float] | None = None,
    ) -> None:
        """`sizes` and `cost_factor` are the modeller's, where given. `exact_cost` evaluates the
        objective as it was written, for points at which the expanded products cancel.
        """
        self.cost, self.products, self.sense = cost, products, sense
        self.has_cost = bool(cost.terms or products)
        self._cost_factor, self._exact_cost = cost_factor, exact_cost
        if not blocks:  # Neither solver takes a program without rows or columns.
            blocks, sizes = [Block(Kind.ZERO, [Affine({len(sizes): 1.0})])], [*sizes, 1.0]
        self.blocks, self._sizes = sorted(blocks, key=lambda b: b.kind), np.array(sizes, float)
        self._linear_cost = np.zeros(len(sizes))
        self._linear_cost[list(cost.terms)] = list(cost.terms.values())
        first, second, weights = np.reshape(products, (-1, 3)).T
        places = np.append(first, second).astype(int), np.append(second, first).astype(int)
        self._hessian = Triplets(*places, np.append(weights, weights), (len(sizes), len(sizes)))

    def solve(self, adapter: ModuleType, controls: Controls) -> ProgramResult:
        """The point and the rows' multipliers, in the modeller's units."""
        self._adapter = adapter
        found = solve_program(self, controls)
        return found._replace(duals=self.sense * found.duals)

    def objective(self, x: Array) -> float:
        with np.errstate(all="ignore"):
            value = float(self.cost.constant + self._linear_cost @ x)
            if not self.products:
                return value
            value += float(x @ self._hessian.times(x)) / 2
            is_lost = abs(value) < 1e-6 * abs(x) @ self._hessian.terms(x) < np.inf
        return self._exact_cost(x) if is_lost and self._exact_cost else value

    def scalings(self) -> Iterator[Scaling]:
        def data() -> Array:
            parts = self._constraints.matrix.values, self._constraints.offset
            return np.concatenate([*parts, self._linear_cost, self._hessian.values])

        has_factors = bool(self._cost_factor) or any(b.factor or b.typical for b in self.blocks)
        origin = np.zeros(len(self._sizes))
        return first_scalings(self._sizes, origin, has_factors, data, self._estimated_sizes)

    def solve_once(self, scaling: Scaling, controls: Controls) -> tuple[ProgramResult, Scaling]:
        blocks, cost, origin = self.blocks, self._linear_cost, scaling.origin
        if not scaling.uses_factors:
            values = iter(
                (self._constraints.matrix.times(origin) + self._constraints.offset).tolist()
            )
            blocks = [
                replace(
                    b,
                    rows=[Affine(r.terms, next(values)) for r in b.rows],
                    factor=None,
                    typical=None,
                )
                for b in blocks
            ]
            cost = cost + self._hessian.times(origin)
        factor = scaling.cost_factor or (self._cost_factor if scaling.uses_factors else None)
        if factor is None and scaling.scales_rows:
            terms = scaling.sizes * (abs(cost) + self._hessian.terms(scaling.sizes) / 2)
            factor = 1 / (terms.max() or 1.0)
        factor, sizes = factor or 1.0, scaling.sizes.tolist()
        scaled = [(block, block_scaling(block, sizes, scaling.scales_rows)) for block in blocks]
        program = ScaledConeProgram(cost, self.products, self.sense * factor, scaled, scaling.sizes)
        found: ProgramResult = self._adapter.solve(program, controls)
        x, duals = origin + found.x * scaling.sizes, self.sense * program.multipliers(found.duals)
        if found.outcome == Outcome.INFEASIBLE:
            x = np.zeros(len(x))
        return found._replace(x=x, duals=duals), scaling._replace(cost_factor=factor)

    def linearised(self, x: Array) -> Linearisation:
        gradient = self.sense * (self._linear_cost + self._hessian.times(x))
        return Linearisation(self._constraints, self.sense * self.objective(x), gradient)

    def curvature(self, x: Array, multipliers: Array, cost_weight: float) -> Array:
        return cost_weight * self._hessian.terms(x)

    def curved_directions(self) -> Triplets:
        return self._hessian

    def without_cost(self) -> "ConeProgram":
        program = ConeProgram(Affine({}), (), 1, None, self.blocks, self._sizes.tolist())
        program._adapter = self._adapter
        return program

    @cached_property
    def _constraints(self) -> ConicConstraints:
        rows = [row for block in self.blocks for row in block.rows]
        matrix = Triplets(
            np.repeat(np.arange(len(rows)), [len(row.terms) for row in rows]),
            np.array([column for row in rows for column in row.terms], int),
            np.array([value for row in rows for value in row.terms.values()], float),
            (len(rows), len(self._sizes)),
        )
        start = 0
        for block in self.blocks:
            block.start, start = start, start + len(block.rows)
        kinds = np.array([int(block.kind) for block in self.blocks for _ in block.rows])
        return ConicConstraints(
            matrix,
            np.array([row.constant for row in rows], float),
            (kinds <= Kind.NONNEGATIVE, kinds == Kind.ZERO),
            [block for block in self.blocks if block.kind > Kind.NONNEGATIVE],
        )

    def _estimated_sizes(self, known: Array) -> Array:
        """The hints are the objective's terms, and the rows of its gradient."""
        count, cost, hessian = len(known), self._linear_cost, self._hessian
        each, last = np.arange(count), np.full(count, count)
        hints = Triplets(
            np.concatenate([hessian.rows, each, last]),
            np.concatenate([hessian.columns, last, each]),
            np.concatenate([hessian.values, cost, cost]),
            (count + 1, count + 1),
        )
        return equilibrated_sizes(self._constraints, hints, known)
