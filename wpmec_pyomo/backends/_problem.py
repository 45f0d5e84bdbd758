"""A cone program in the modeller's own units, and how it is scaled and solved."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from types import ModuleType
from typing import NamedTuple

import numpy as np

from wpmec_pyomo.backends._balance import ORDINARY, row_sizes, view_of
from wpmec_pyomo.backends._passes import Pass, Zoom, solve_in_passes
from wpmec_pyomo.backends._program import (
    Affine,
    Array,
    Block,
    ConeProgram,
    ConeResult,
    Controls,
    Kind,
    Outcome,
    Products,
    combination,
)
from wpmec_pyomo.backends._sizes import guessed_sizes, with_certain_sizes

_AFTER_A_RAY = {Outcome.OPTIMAL: Outcome.UNBOUNDED, Outcome.INFEASIBLE: Outcome.INFEASIBLE}
# Below this share of the largest, a ray's entry or its slope in a row is noise.
_STILL = 1e-4


class Problem(NamedTuple):
    cost: Affine
    products: Products
    sense: int
    """1 to minimise, and −1 to maximise."""
    cost_factor: float | None
    blocks: Sequence[Block]
    sizes: Sequence[float | None]
    """The typical size of each variable, where the modeller gave one."""
    cost_squares: Sequence[Affine] = ()
    """The rows whose squares make up a quadratic cost; they too say how large a variable is."""

    def objective(self, x: Array) -> float:
        return sum(self._cost_terms(x.tolist()), self.cost.constant)

    def solve(self, adapter: ModuleType, controls: Controls) -> ConeResult:
        """The point and the rows' multipliers, in the modeller's units."""
        evidence = [*self.blocks, *(Block(Kind.ZERO, [row]) for row in self.cost_squares)]
        stated = self.sizes
        if None in stated:
            rows = [block.rows[0] for block in self.blocks if block.kind <= Kind.NONNEGATIVE]
            rows += [combination((-1, b.rows[0])) for b in self.blocks if b.kind == Kind.ZERO]
            stated = with_certain_sizes(rows, stated)
        sizes = guessed_sizes(evidence, stated)
        factors = dict.fromkeys([self.cost_factor, None])
        attempts = [partial(self._attempt, adapter, factor) for factor in factors]
        small = partial(has_small_data, evidence)
        found = solve_in_passes(attempts, sizes, stated, controls, small)
        if found.outcome != Outcome.UNBOUNDED:
            return found
        # The solver has shown a ray along which the cost falls, but no point to start it from.
        outcome, message = Outcome.INFEASIBLE_OR_UNBOUNDED, found.message
        if (left := controls.after(found.iterations, found.seconds)) is not None:
            if (larger := _sizes_where_it_ends(self.blocks, found.x, sizes)) is not None:
                again = self._replace(sizes=larger, cost_factor=None).solve(adapter, left)
                steps, seconds = found.iterations + again.iterations, found.seconds + again.seconds
                return again._replace(iterations=steps, seconds=seconds)
            probe = self._replace(cost=Affine({}), products=()).solve(adapter, left)
            outcome = _AFTER_A_RAY.get(probe.outcome, outcome)
            message = probe.message if outcome == Outcome.INFEASIBLE else message
        return found._replace(outcome=outcome, message=message)

    def _cost_terms(self, x: Sequence[float]) -> list[float]:
        linear = [weight * x[column] for column, weight in self.cost.terms.items()]
        return linear + [weight * x[i] * x[j] for i, j, weight in self.products]

    def _attempt(
        self,
        adapter: ModuleType,
        stated_factor: float | None,
        sizes: Sequence[float],
        zoom: Zoom | None,
        controls: Controls,
    ) -> Pass:
        blocks = self.blocks
        if not blocks:  # Neither solver takes a program without rows or columns.
            blocks, sizes = [Block(Kind.ZERO, [Affine({len(sizes): 1.0})])], [*sizes, 1.0]
        factor = stated_factor or 1 / (max(map(abs, self._cost_terms(sizes)), default=0) or 1.0)
        views = [(b, view_of(b if zoom is None else _zoomed(b, zoom), sizes)) for b in blocks]
        program = ConeProgram(self.cost, self.products, self.sense * factor, views, sizes)
        found: ConeResult = adapter.solve(program, controls)
        with np.errstate(all="ignore"):  # A failed solve can end on any numbers.
            x, duals = found.x * program.sizes, program.multipliers(found.duals)
        found = found._replace(x=x, duals=duals)
        terms = self._cost_terms(point := x.tolist())
        magnitude = max(map(abs, terms), default=1 / factor)  # With no cost, any point is as good.
        breach = _breach(blocks, point, sizes) if controls.checks_sizes else 0.0
        has_cones = program.blocks[-1].kind > Kind.NONNEGATIVE
        return Pass(found, self.sense * sum(terms), magnitude, factor, breach, has_cones)


def _sizes_where_it_ends(
    blocks: Sequence[Block], ray: Array, sizes: Sequence[float]
) -> list[float] | None:
    """A solver takes the way to a far bound for a ray. These sizes bring that bound near."""
    moves = np.abs(ray[: len(sizes)]) / sizes
    direction = np.where(moves > _STILL * moves.max(), ray[: len(sizes)], 0.0)
    steps = []
    for row in (block.rows[0] for block in blocks if block.kind == Kind.NONNEGATIVE):
        terms = [weight * direction[column] for column, weight in row.terms.items()]
        if row.constant > 0 and sum(terms) < -_STILL * max(map(abs, terms)):
            steps.append(row.constant / -sum(terms))
    if min(steps, default=0.0) * moves.max() > ORDINARY[1]:
        return np.maximum(sizes, min(steps) * np.abs(direction)).tolist()
    return None


def _breach(blocks: Sequence[Block], x: Sequence[float], sizes: Sequence[float]) -> float:
    """In a row without a constant all terms may be noise around 0, so its size counts too."""
    worst = 0.0
    for block in blocks:
        if block.kind <= Kind.NONNEGATIVE and not block.factor:
            (row,) = block.rows
            terms = [row.constant, *(weight * x[column] for column, weight in row.terms.items())]
            room = sum(terms) / max(abs(row.constant) or row.size(sizes) or 1.0, *map(abs, terms))
            worst = max(worst, -room, room * (block.kind == Kind.ZERO))
    return worst


def has_small_data(blocks: Sequence[Block]) -> bool:
    rows = (row for block in blocks for row in block.rows if row.constant)
    return any(
        abs(row.constant) < ORDINARY[0] * max(map(abs, row.terms.values()), default=1)
        for row in rows
    )


def _zoomed(block: Block, zoom: Zoom) -> Block:
    if block.kind <= Kind.NONNEGATIVE or block.rotated:
        return replace(block, factor=None)
    x, former = zoom.x.tolist(), block.typical or row_sizes(block, zoom.former_sizes)
    now = (row.constant + sum(v * x[c] for c, v in row.terms.items()) for row in block.rows)
    typical = [max(abs(new), zoom.shrink * old) for new, old in zip(now, former, strict=True)]
    return replace(block, factor=None, typical=typical)
