"""Turn a Pyomo model into a cone program, and the program's answer back into its terms."""

import math
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_numeric_types

from wpmec_pyomo.backends._program import Affine, Array, Block, ConeProgram, Kind, lower_triangle
from wpmec_pyomo.cones import ExpCone, PowerCone, PSDCone
from wpmec_pyomo.solvers._linear_terms import NotAffineError, linear_terms
from wpmec_pyomo.solvers._model_parts import ModelParts

_CONSTANT_SLACK = 1e-12


class CompiledModel:
    def __init__(self, parts: ModelParts) -> None:
        self.parts = parts
        self.variables: list[Any] = []
        self._columns: dict[int, int] = {}
        self._units: list[float] = []
        self._blocks: list[Block] = []
        self.contradiction: Any = None
        """A component that fails whatever the variables are."""
        cost, self._cost_factor = Affine(), 1.0
        if (objective := parts.objective) is not None:
            cost = self._affine(objective.expr, objective)
            self._cost_factor = int(objective.sense) * self._row_factor(objective, cost)
        self._cost = cost
        self._linear = [(part, self._add_constraint(part)) for part in parts.constraints]
        self._conic = [(cone, self._add_cone(cone)) for cone in parts.cones]
        for column, (variable, unit) in enumerate(zip(self.variables, self._units, strict=True)):
            lower, upper = variable.bounds
            if lower is not None or upper is not None:
                self._add_range(variable, Affine([column], [unit]), lower, upper, 1 / unit)
        # Neither solver takes a program without rows or columns; a dummy gives it both.
        count = len(self.variables)
        if not (count and self._blocks):
            self._blocks.append(Block(Kind.ZERO, [Affine([count], [1.0])]))
            count += 1
        self.program = ConeProgram(count, cost.times(self._cost_factor), self._blocks)

    def values(self, x: Array) -> list[float]:
        return (x[: len(self._units)] * self._units).tolist()

    def objective_value(self, x: Array) -> float:
        return float(self.program.cost @ x) / self._cost_factor + self._cost.constant

    def duals(self, multipliers: Array) -> list[tuple[Any, Any]]:
        """Pyomo's rule: the objective's change for a unit more on the right-hand side.

        A cone counts as "arguments ⪰ 0", so its dual lies in the dual cone when minimising.
        """
        scaled = multipliers / self._cost_factor
        listed = scaled.tolist()
        duals: list[tuple[Any, Any]] = [
            (part, sum((factor * listed[block.start] for block, factor in rows), 0.0))
            for part, rows in self._linear
        ]
        for cone, found in self._conic:
            if isinstance(found, Block):
                duals.append((cone, found.multipliers(scaled)))
            else:
                each = [sum(f * listed[block.start] for block, f in rows) for rows in found]
                duals.append((cone, np.array(each, float)))
        return duals

    def _column(self, variable: Any) -> int:
        column = self._columns.get(id(variable))
        if column is None:
            self.parts.require_continuous(variable)
            column = self._columns[id(variable)] = len(self.variables)
            self.variables.append(variable)
            self._units.append(1 / (self.parts.factor(variable) or 1.0))
        return column

    def _affine(self, expression: Any, owner: Any) -> Affine:
        if type(expression) in native_numeric_types and math.isfinite(expression):
            return Affine(constant=float(expression))
        try:
            terms, constant = linear_terms(expression)
        except NotAffineError:
            reason = "is not affine; write it with the cones in wpmec_pyomo.cones"
            raise self.parts.refusal(owner, reason) from None
        except (ArithmeticError, TypeError, ValueError) as error:
            raise self.parts.refusal(owner, f"cannot be evaluated: {error}") from error
        columns, coefficients = [], []
        for coefficient, variable in terms:
            columns.append(column := self._column(variable))
            coefficients.append(coefficient * self._units[column])
        if not math.isfinite(sum(coefficients) + constant):
            raise self.parts.refusal(owner, "holds NaN or infinity")
        return Affine(columns, coefficients, constant)

    def _row_factor(self, part: Any, row: Affine) -> float:
        """The modeller's factor, or else one that brings the largest coefficient to 1."""
        return self.parts.factor(part) or 1 / (max(map(abs, row.coefficients), default=0) or 1.0)

    def _add_constraint(self, constraint: Any) -> list[tuple[Block, float]]:
        lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
        row = self._affine(body, constraint)
        return self._add_range(constraint, row, lower, upper, self._row_factor(constraint, row))

    def _add_range(
        self, owner: Any, row: Affine, lower: float | None, upper: float | None, factor: float = 1.0
    ) -> list[tuple[Block, float]]:
        """Add lower ≤ row ≤ upper. Returns the blocks, each with the factor that it was given."""
        equal, added = lower == upper, []
        for bound, sign in ((lower, 1), (None if equal else upper, -1)):
            if bound is None:
                continue
            if not math.isfinite(bound):
                raise self.parts.refusal(owner, f"has the bound {bound}")
            shifted = Affine(row.columns, row.coefficients, row.constant - bound)
            if row.columns:
                kind = Kind.ZERO if equal else Kind.NONNEGATIVE
                self._blocks.append(block := Block(kind, [shifted.times(sign * factor)]))
                added.append((block, sign * factor))
                continue
            shortfall = abs(shifted.constant) if equal else -sign * shifted.constant
            if shortfall > _CONSTANT_SLACK * max(abs(bound), 1 / factor):
                self.contradiction = owner
        return added

    def _add_cone(self, cone: Any) -> Block | list[list[tuple[Block, float]]]:
        if isinstance(cone, PSDCone):
            block = Block(Kind.PSD, self._triangle(cone))
        else:
            rows = [self._affine(argument, cone) for argument in cone.arguments]
            if ranges := _flattened(cone, rows):
                pairs = zip(rows, ranges, strict=True)
                return [self._add_range(cone, row, *bounds) for row, bounds in pairs]
            if isinstance(cone, PowerCone):
                block = Block(Kind.POWER, rows, cone.alpha)
            else:
                kind = Kind.EXPONENTIAL if isinstance(cone, ExpCone) else Kind.SECOND_ORDER
                block = Block(kind, rows)
        self._blocks.append(block)
        return block

    def _triangle(self, cone: Any) -> list[Affine]:
        entries, order, rows = cone.arguments, cone.order, []
        for i, j in lower_triangle(order):
            below, above = entries[i * order + j], entries[j * order + i]
            rows.append(self._affine(below, cone))
            if above is not below and not _same(rows[-1], self._affine(above, cone)):
                raise self.parts.refusal(cone, f"is not symmetric: see row {i}, column {j}")
        return rows


def _flattened(cone: Any, rows: list[Affine]) -> list[tuple[float | None, float | None]] | None:
    """Bounds on each argument, if a constant zero leaves the cone with only a flat face.

    Such a face has no interior, which costs an interior-point solver most of its digits.
    """
    zero = [not row.columns and row.constant == 0 for row in rows]
    if isinstance(cone, ExpCone):
        return [(None, 0), (0, 0), (0, None)] if zero[1] else None
    if isinstance(cone, PowerCone):
        return [(0, None), (0, None), (0, 0)] if any(zero) else None
    return [(0, None)] + [(0, 0)] * (len(rows) - 1) if zero[0] or all(zero[1:]) else None


def _same(first: Affine, second: Affine) -> bool:
    ours, theirs = (
        dict(zip(row.columns, row.coefficients, strict=True)) | {-1: row.constant}
        for row in (first, second)
    )
    size = max(map(abs, ours.values()))
    return all(abs(ours.get(key, 0) - theirs.get(key, 0)) <= 1e-12 * size for key in ours | theirs)
