"""`SolverFactory("scs")` and `("clarabel")`: a Pyomo model as a cone program, and the way back."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import value
from pyomo.core.expr import replace_expressions
from pyomo.opt import SolverFactory

from wpmec_pyomo.backends import backend
from wpmec_pyomo.backends._cone_program import ConeProgram
from wpmec_pyomo.backends._program import (
    Affine,
    Array,
    Block,
    Controls,
    Kind,
    Outcome,
    Products,
    combination,
    lower_triangle,
)
from wpmec_pyomo.cones import ExpCone, HermitianCone, PowerCone, PSDCone, SecondOrderCone
from wpmec_pyomo.solvers._base import (
    PluginResult,
    PluginSolver,
    infeasible_message,
    unverified_message,
    version_numbers,
)
from wpmec_pyomo.solvers._linear_terms import NotQuadraticError, TermReader
from wpmec_pyomo.solvers._model_parts import (
    TYPICAL_POINT,
    ModelParts,
    cone_holds,
    default_value,
    outside_bounds,
    row_holds,
)

_KINDS = (
    (ExpCone, Kind.EXPONENTIAL),
    (PowerCone, Kind.POWER),
    (SecondOrderCone, Kind.SECOND_ORDER),
    (PSDCone, Kind.PSD),
)
_USE_CONES = "write it with the cones in wpmec_pyomo.cones"
Sides = list[tuple[Block, int]]
"""The blocks of a range, with the sign of the body in each block's first row."""


class _ConeRows(NamedTuple):
    """A cone's block. ‖xs‖ ≤ t may have become ‖others‖² ≤ (t + xₖ)(t − xₖ), with k the pivot."""

    block: Block
    pivot: int = 0

    def dual(self, multipliers: Array) -> Array:
        dual = self.block.part(multipliers)
        if not self.pivot:
            return dual
        return np.insert(np.append(dual[0] + dual[1], dual[2:]), self.pivot, dual[0] - dual[1])


class CompiledModel:
    """A model as a `ConeProgram`, with the map from its columns and rows back to components."""

    def __init__(self, parts: ModelParts) -> None:
        self.parts, self._reader = parts, TermReader()
        self._blocks: list[Block] = []
        self.infeasible_part: Any = None
        """A component that fails whatever the variables are."""
        cost, sense, factor = Affine({}), 1, None
        products: Products = ()
        if (objective := parts.objective) is not None:
            cost, products = self._read(objective.expr, objective)
            sense, factor = int(objective.sense), parts.factor(objective)
            if products:
                self._squares(objective, objective.expr, products, cost, sense)
        self._rows = [(part, self._add_constraint(part)) for part in parts.constraints]
        self._cones = [(cone, self._add_cone(cone)) for cone in parts.cones]
        used = {column for block in self._blocks for row in block.rows for column in row.terms}
        used.update(cost.terms, *(product[:2] for product in products))
        variables = self._reader.variables
        self._bounds = [self._add_bounds(c, v, c in used) for c, v in enumerate(variables)]
        sizes = [(own := parts.factor(variable)) and 1 / own for variable in variables]
        self.program = ConeProgram(
            cost, products, sense, factor, self._blocks, sizes, self._cost_at
        )
        if self.infeasible_part is None:
            self.infeasible_part = outside_bounds(parts, self._reader.fixed.values())

    def component(self, kind: str, number: int) -> Any:
        """The component behind a "row" or a "column" of the program, or else the objective."""
        if kind == "column":
            return self._reader.variables[number]
        owners = [*self._rows, *zip(self._reader.variables, self._bounds, strict=True)]
        for cone, found in self._cones:
            each = [[(found.block, 1)]] if isinstance(found, _ConeRows) else found
            owners += [(cone, sides) for sides in each]
        for owner, sides in owners if kind == "row" else ():
            if any(block.start == number for block, _ in sides or ()):
                return owner
        return self.parts.objective

    def values(self, x: Array, multipliers: Array) -> list[tuple[Any, dict[str, float]]]:
        """Each variable with its value and its reduced cost, which is the dual of its bounds."""
        listed = multipliers.tolist()
        return [
            (variable, {"Value": default_value(variable), "Rc": 0.0})
            if sides is None
            else (variable, {"Value": number, "Rc": _dual(sides, listed)})
            for variable, sides, number in zip(
                self._reader.variables, self._bounds, x.tolist(), strict=False
            )
        ]

    def duals(self, multipliers: Array) -> list[tuple[Any, Any]]:
        """Pyomo's rule: the objective's change for a unit more on the right-hand side.

        A cone counts as "arguments ⪰ 0", so its dual lies in the dual cone when minimising.
        """
        listed = multipliers.tolist()
        duals: list[tuple[Any, Any]] = [(part, _dual(sides, listed)) for part, sides in self._rows]
        for cone, found in self._cones:
            if isinstance(found, _ConeRows):
                duals.append((cone, found.dual(multipliers)))
            else:
                each = np.array([_dual(sides, listed) for sides in found])
                is_matrix = isinstance(cone.parent_component(), PSDCone)
                duals.append((cone, each.reshape(cone.order, -1) if is_matrix else each))
        return duals

    def _read(self, expression: Any, owner: Any) -> tuple[Affine, Products]:
        try:
            row, products = self._reader.read(expression)
        except NotQuadraticError:
            raise self.parts.refusal(owner, f"is not affine or quadratic; {_USE_CONES}") from None
        except (ArithmeticError, TypeError, ValueError, RecursionError) as error:
            raise self.parts.refusal(owner, f"cannot be evaluated: {error}") from error
        total = sum(row.terms.values(), row.constant)
        if not math.isfinite(sum([p[2] for p in products], total) if products else total):
            raise self.parts.refusal(owner, "holds NaN or infinity")
        return row, products

    def _affine(self, expression: Any, cone: Any) -> Affine:
        row, products = self._read(expression, cone)
        if products:
            raise self.parts.refusal(cone, f"is not affine in its argument {expression}")
        return row

    def _squares(
        self, owner: Any, expression: Any, products: Products, rest: Affine, sign: int
    ) -> tuple[list[Affine], Affine]:
        from wpmec_pyomo.backends._quadratic import NotConvexError, completed_squares

        for column in {column for product in products for column in product[:2]}:
            self.parts.require_continuous(self._reader.variables[column])
        signed = [(first, second, sign * weight) for first, second, weight in products]
        try:
            return completed_squares(
                signed, combination((sign, rest)), lambda at: sign * self._value(expression, at)
            )
        except NotConvexError:
            reason = f"is not affine, and as a quadratic it is not convex; if you can, {_USE_CONES}"
            raise self.parts.refusal(owner, reason) from None

    def _value(self, expression: Any, point: Mapping[int, float]) -> float:
        numbers = {id(v): point.get(c, 0.0) for c, v in enumerate(self._reader.variables)}
        return float(value(replace_expressions(expression, numbers)))

    def _cost_at(self, x: Array) -> float:
        return self._value(self.parts.objective.expr, dict(enumerate(x.tolist())))

    def _add_constraint(self, constraint: Any) -> Sides:
        lower, body, upper = self.parts.bounded(constraint)
        row, products = self._read(body, constraint)
        if products:
            sides = []
            for bound, sign in ((lower, 1), (upper, -1)):
                if bound is not None:
                    shifted = Affine(row.terms, row.constant - bound)
                    squares, rest = self._squares(
                        constraint, body - bound, products, shifted, -sign
                    )
                    rows = [combination((-1, rest)), Affine({}, 1.0), *squares]
                    self._blocks.append(block := Block(Kind.SECOND_ORDER, rows, rotated=True))
                    sides.append((block, sign))
            return sides
        if not row.terms and not row_holds(self.parts, body, row.constant, lower, upper):
            self.infeasible_part = constraint
        return self._add_range(row, lower, upper, self.parts.factor(constraint))

    def _add_bounds(self, column: int, variable: Any, is_used: bool) -> Sides | None:
        """A variable that drops out of every row is held at 0, and later gets `default_value`."""
        lower, upper = self.parts.bounds(variable)
        if lower is not None and upper is not None and lower > upper:
            self.infeasible_part = variable
        if not is_used:
            self._add_range(Affine({column: 1.0}), 0, 0)
            return None
        self.parts.require_continuous(variable)
        return self._add_range(Affine({column: 1.0}), lower, upper)

    def _add_range(
        self, row: Affine, lower: float | None, upper: float | None, factor: float | None = None
    ) -> Sides:
        sides, kind = [], Kind.ZERO if lower == upper else Kind.NONNEGATIVE
        for bound, sign in ((lower, 1), (None if lower == upper else upper, -1)):
            if bound is not None and row.terms:
                terms = row.terms if sign > 0 else {c: -v for c, v in row.terms.items()}
                signed = Affine(terms, sign * (row.constant - bound))
                self._blocks.append(block := Block(kind, [signed], factor=factor))
                sides.append((block, sign))
        return sides

    def _add_cone(self, cone: Any) -> _ConeRows | list[Sides]:
        component, arguments = cone.parent_component(), cone.arguments
        kind = next((kind for known, kind in _KINDS if isinstance(component, known)), None)
        if kind is None:
            raise self.parts.refusal(cone, "is a cone of no known kind")
        alpha = cone.alpha if kind == Kind.POWER else 0.0
        if kind == Kind.PSD:
            rows = self._triangle(cone)
        else:
            rows = [self._affine(argument, cone) for argument in arguments]
        if not any(row.terms for row in rows):
            if not cone_holds(self.parts, cone):
                self.infeasible_part = cone
            return [[] for _ in arguments]
        if ranges := _flat_face(kind, rows):
            for argument, row, bounds in zip(arguments, rows, ranges, strict=True):
                if not row.terms and not row_holds(self.parts, argument, row.constant, *bounds):
                    self.infeasible_part = cone
            return [self._add_range(row, *bounds) for row, bounds in zip(rows, ranges, strict=True)]
        typical, factor = self._typical_point(cone, kind), self.parts.factor(cone)
        is_unscaled = kind == Kind.SECOND_ORDER and typical is None and factor is None
        if pivot := _cancelling_row(rows) if is_unscaled else 0:
            sums = [combination((1, rows[0]), (sign, rows[pivot])) for sign in (1, -1)]
            sums = [Affine({c: v for c, v in row.terms.items() if v}, row.constant) for row in sums]
            rows = [*sums, *rows[1:pivot], *rows[pivot + 1 :]]
        self._blocks.append(block := Block(kind, rows, alpha, bool(pivot), typical, factor))
        return _ConeRows(block, pivot)

    def _triangle(self, cone: Any) -> list[Affine]:
        entries, order = cone.arguments, cone.order
        distinct = {id(entry): entry for entry in entries}
        read = {key: self._affine(entry, cone) for key, entry in distinct.items()}
        rows = [read[id(entry)] for entry in entries]
        for i, j in lower_triangle(order):
            below, above = rows[i * order + j], rows[j * order + i]
            if below != above and not _same(below, above, rows[i * order + i], rows[j * order + j]):
                kind, size = "symmetric", order
                if isinstance(cone.parent_component(), HermitianCone):
                    kind, size = "Hermitian", order // 2
                raise self.parts.refusal(
                    cone, f"is not {kind}: see row {i % size}, column {j % size}"
                )
        return [rows[i * order + j] for i, j in lower_triangle(order)]

    def _typical_point(self, cone: Any, kind: Kind) -> list[float] | None:
        if (point := self.parts.stated(TYPICAL_POINT, cone)) is None:
            return None
        count = len(cone.arguments)
        try:
            entries = point if type(point) is tuple and kind != Kind.PSD else np.ravel(point)
            sizes = [abs(float(value(entry))) for entry in entries]
        except (ArithmeticError, TypeError, ValueError):
            sizes = []
        if len(sizes) != count or not math.isfinite(sum(sizes)):
            reason = f"has the {TYPICAL_POINT} {point}; it needs {count} finite numbers"
            raise self.parts.refusal(cone, reason)
        if kind == Kind.PSD:
            return [sizes[i * cone.order + j] for i, j in lower_triangle(cone.order)]
        return sizes


def _dual(sides: Sides, multipliers: list[float]) -> float:
    return sum([sign * multipliers[block.start] for block, sign in sides], 0.0)


def _cancelling_row(rows: list[Affine]) -> int:
    """The k for which t + xₖ or t − xₖ loses a variable, or 0 if there is none.

    That is how u·v ≥ w² is written as a norm, and only u and v can be scaled apart.
    """
    for number, row in enumerate(rows[1:] if len(rows) > 2 else (), 1):
        if any(abs(rows[0].terms.get(c, 0.0)) == abs(v) for c, v in row.terms.items()):
            return number
    return 0


def _flat_face(kind: Kind, rows: list[Affine]) -> list[tuple[float | None, float | None]] | None:
    """Bounds on each argument, if a constant zero leaves the cone with only a flat face.

    Such a face has no interior, which costs an interior-point solver most of its digits.
    """
    zero = [not row.terms and row.constant == 0 for row in rows]
    if kind == Kind.EXPONENTIAL and zero[1]:
        return [(None, 0), (0, 0), (0, None)]
    if kind == Kind.POWER and any(zero):
        return [(0, None), (0, None), (0, 0)]
    if kind == Kind.SECOND_ORDER and (zero[0] or all(zero[1:])):
        return [(0, None)] + [(0, 0)] * (len(rows) - 1)
    return None


def _same(below: Affine, above: Affine, *diagonal: Affine) -> bool:
    """Whether they differ only by rounding, at their own size or that of the diagonal."""
    rows = [{**row.terms, -1: row.constant} for row in (below, above, *diagonal)]
    floor = 1e-15 * max(map(abs, rows[0].values()))
    for key in rows[0] | rows[1]:
        first, second, *others = (row.get(key, 0.0) for row in rows)
        if abs(first - second) > max(floor, *(1e-12 * abs(n) for n in (first, *others))):
            return False
    return True


class ConeSolver(PluginSolver):
    """A plugin for linear, convex quadratic and cone constraints. A subclass names its backend."""

    backend_name: str

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**{"type": self.backend_name, **keywords})

    def _get_version(self) -> tuple[int, ...]:
        return version_numbers(backend(self.backend_name).VERSION)

    def answer(self, model: Any, controls: Controls) -> PluginResult:
        adapter = backend(self.backend_name)
        details = f"{self.backend_name} {adapter.VERSION}"
        parts = ModelParts(model, self.name, takes_cones=True)
        compiled = CompiledModel(parts)
        if compiled.infeasible_part is not None:
            message = infeasible_message(compiled.infeasible_part)
            return PluginResult(Outcome.INFEASIBLE, message, details)
        program, objective = compiled.program, parts.objective
        result = program.solve(adapter, controls)
        message = result.message
        if result.failed_at is not None:
            message = unverified_message(message, compiled.component(*result.failed_at))
        return PluginResult(
            result.outcome,
            message,
            details,
            values=compiled.values(result.x, result.duals),
            duals=compiled.duals(result.duals),
            objective=None if objective is None else (objective, program.objective(result.x)),
            iterations=result.iterations,
            seconds=result.seconds,
            constraints=len(result.duals),
        )


@SolverFactory.register("scs", doc="SCS, a first-order solver of cone programs")
class SCS(ConeSolver):
    backend_name = "scs"


@SolverFactory.register("clarabel", doc="Clarabel, an interior-point solver of cone programs")
class Clarabel(ConeSolver):
    backend_name = "clarabel"
