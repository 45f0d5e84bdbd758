"""A Pyomo model as Ipopt gets it by either route: checked, scaled, and its answer scaled back."""

import math
from collections.abc import Callable, Iterator
from copy import copy
from functools import cached_property
from typing import Any, NamedTuple

import casadi
import numpy as np
from pyomo.core import Var
from pyomo.core.expr import differentiate, identify_variables, replace_expressions, value
from scipy.sparse import csr_array

from wpmec_pyomo._interrupts import HeldInterrupt
from wpmec_pyomo.backends._attempts import solve_program
from wpmec_pyomo.backends._feasibility import ConicConstraints, Triplets
from wpmec_pyomo.backends._program import Array, Controls, Outcome, ProgramResult
from wpmec_pyomo.backends._scaling import Scaling, equilibrated_sizes, first_scalings
from wpmec_pyomo.backends._verification import Linearisation
from wpmec_pyomo.solvers._base import PluginResult, infeasible_message, unverified_message
from wpmec_pyomo.solvers._casadi_walker import CasadiWalker
from wpmec_pyomo.solvers._model_parts import ModelParts, default_value, outside_bounds, row_holds

_BOUND_SUFFIXES = ("ipopt_zL", "ipopt_zU")


class IpoptInput(NamedTuple):
    """Ipopt minimises cost_factor × the objective, over x/sizes, with the rows times factors.

    Multipliers are slopes of that objective: in the rows' bounds, then in the variables' lower
    bounds, then in their upper ones.
    """

    sizes: Array
    factors: Array
    cost_factor: float
    start: Array
    multipliers: Array


class _Rows(NamedTuple):
    """Each row is sign × (function − end), and is ≥ 0 or else = 0."""

    functions: Array
    signs: Array
    ends: Array
    is_equation: Array


IpoptRun = Callable[["SmoothModel", IpoptInput, Controls], ProgramResult]


class SmoothModel:
    """A model in CasADi's terms, which implements `Program` for Ipopt.

    Its functions are the constraints' bodies, then the variables, and last the objective. To
    verify a verdict, each finite bound of a constraint or variable is taken as one row.
    """

    is_convex = False

    def __init__(self, parts: ModelParts, interrupt: HeldInterrupt, is_embedded: bool) -> None:
        self.parts, self.interrupt = parts, interrupt
        self.infeasible_part: Any = None
        walker = self._walker = CasadiWalker(parts, interrupt, is_embedded)
        self.objective: Any = parts.objective
        self.cost, self.sense = casadi.SX(0), 1
        if (objective := parts.objective) is not None:
            self.cost = walker.translate(objective.expr, objective)
            self.sense = int(objective.sense)
        self.constraints, rows, row_bounds = [], [], []
        for constraint in parts.constraints:
            lower, body, upper = parts.bounded(constraint)
            row = walker.translate(body, constraint)
            if row.is_constant():
                if not row_holds(parts, body, float(row), lower, upper):
                    self.infeasible_part = constraint
            elif (lower, upper) != (None, None):
                self.constraints.append(constraint)
                rows.append(row)
                row_bounds.append(self._range(constraint, lower, upper))
        self.rows = casadi.vertcat(casadi.SX(0, 1), *rows)
        functions = casadi.vertcat(self.rows, self.cost)
        bounds = [self._range(v, *parts.bounds(v)) for v in walker.variables]
        symbols = casadi.vertcat(casadi.SX(0, 1), *walker.symbols)
        used = np.flatnonzero(casadi.which_depends(functions, symbols, 1) if bounds else [])
        self.variables = [walker.variables[column] for column in used]
        self.x = casadi.vertcat(casadi.SX(0, 1), *(walker.symbols[column] for column in used))
        self.bounds = np.reshape([bounds[column] for column in used], (-1, 2)).T
        self.row_bounds = np.reshape(row_bounds, (-1, 2)).T
        self.start = np.array([variable.value or 0.0 for variable in self.variables], float)
        for variable, start in zip(self.variables, self.start.tolist(), strict=True):
            parts.require_continuous(variable)
            if not math.isfinite(start):
                raise parts.refusal(variable, f"starts at {start}")
        self.has_cost = not self.cost.is_constant()
        self._stated = np.array(
            [(own := parts.factor(v)) and 1 / own for v in self.variables], float
        )
        owners = [*self.constraints, objective]
        self._factors = np.array([None if p is None else parts.factor(p) for p in owners], float)
        if self.infeasible_part is None:
            self.infeasible_part = outside_bounds(parts, walker.fixed.values())

    def answer(self, route: IpoptRun, controls: Controls, details: str) -> PluginResult:
        if self.infeasible_part is not None:
            message = infeasible_message(self.infeasible_part)
            return PluginResult(Outcome.INFEASIBLE, message, details)
        count, equations = len(self.variables), np.equal(*self.row_bounds).sum()
        if equations > count:
            message = f"too few degrees of freedom: {equations} equations in {count} variables"
            return PluginResult(Outcome.ERROR, message, details)
        self._route = route
        found = ProgramResult(Outcome.OPTIMAL, "nothing is free", np.zeros(0), np.zeros(0), 0, 0.0)
        if count:
            found = solve_program(self, controls)
        return self._in_model_terms(found._replace(message=self._explained(found)), details)

    def scalings(self) -> Iterator[Scaling]:
        def data() -> Array:
            ones = np.ones(len(self.start))
            local = self.linearised(self._interior(self.start + 0.1, ones))
            return np.concatenate(
                [local.constraints.matrix.values, local.gradient, self._rows.ends]
            )

        has_factors = not np.isnan(self._factors).all()
        return first_scalings(self._stated, self.start, has_factors, data, self._estimated_sizes)

    def solve_once(self, scaling: Scaling, controls: Controls) -> tuple[ProgramResult, Scaling]:
        sizes, start, count = scaling.sizes, scaling.origin, len(self.constraints)
        if controls.verifies and not self._given_duals.any():
            offsets = np.linspace(0.01, 0.02, len(start)) * sizes
            start = np.where(self._starts_stationary & (start == 0), offsets, start)
        factors = self._factors * (1.0 if scaling.uses_factors else np.nan)
        factors[-1] = scaling.cost_factor or (factors[-1] if self.has_cost else 1.0)
        if np.isnan(factors).any():
            derived = self._derived_factors(start, sizes) if scaling.scales_rows else 1.0
            factors = np.where(np.isnan(factors), derived, factors)
        cost_factor = self.sense * factors[-1]
        units = np.concatenate([factors[:-1], 1 / sizes, 1 / sizes]) / cost_factor
        scaled = IpoptInput(
            sizes, factors[:-1], cost_factor, start / sizes, self._given_duals / units
        )
        found = self._route(self, scaled, controls)
        self.interrupt.check()
        of_rows, of_bounds = np.split(self.sense * found.duals * units, [count])
        slopes, rows = np.append(of_rows, of_bounds.reshape(2, -1).sum(axis=0)), self._rows
        multipliers = rows.signs * slopes[rows.functions]
        multipliers = np.where(rows.is_equation, multipliers, np.maximum(multipliers, 0.0))
        found = found._replace(x=found.x * sizes, duals=multipliers)
        return found, scaling._replace(cost_factor=factors[-1])

    def linearised(self, x: Array) -> Linearisation:
        (values, jacobian), rows = self._evaluated(x), self._rows
        chosen = jacobian[rows.functions].tocoo()
        kept = chosen.data != 0
        entries = (chosen.data * rows.signs[chosen.row])[kept]
        matrix = Triplets(chosen.row[kept], chosen.col[kept], entries, chosen.shape)
        constants = np.where(self._is_curved, values - jacobian @ x, self._constants)
        offset = rows.signs * (constants[rows.functions] - rows.ends)
        constraints = ConicConstraints(
            matrix, offset, (np.ones(len(offset), bool), rows.is_equation)
        )
        gradient = self.sense * jacobian[[-1]].toarray().ravel()
        return Linearisation(constraints, self.sense * values[-1], gradient)

    def curvature(self, x: Array, multipliers: Array, cost_weight: float) -> Array:
        """From the change of the Lagrangian's gradient over a few tiny relative steps."""
        weights = np.append(-self._slopes(multipliers), self.sense * cost_weight)
        jacobian, rng = self._evaluated(x)[1], np.random.default_rng(0)
        steps = 1e-8 * x * rng.uniform(0.5, 1, (3, len(x))) * rng.choice([-1, 1], (3, len(x)))
        changes = [weights @ (self._evaluated(x + step)[1] - jacobian) for step in steps]
        return 1e8 * abs(_finite(np.array(changes))).max(axis=0)

    def curved_directions(self) -> Triplets:
        columns = np.flatnonzero(self._is_in_curved_term)
        each = np.arange(len(columns))
        return Triplets(each, columns, np.ones(len(each)), (len(each), len(self.variables)))

    def without_cost(self) -> "SmoothModel":
        other = copy(self)
        other.objective, other.cost, other.has_cost = None, casadi.SX(0), False
        return other

    def _explained(self, found: ProgramResult) -> str:
        owners = [*self.constraints, *self.variables, self.objective]
        if found.outcome == Outcome.ERROR:
            sizes = np.nan_to_num(self._stated, nan=1.0)
            values, jacobian = self._evaluated(self._interior(self.start, sizes))
            is_valid = np.isfinite(values) & np.isfinite(abs(jacobian).sum(axis=1))
            for number in np.flatnonzero(~is_valid)[:1]:
                where = f"{owners[number].name} or its gradient is not a number at the start"
                return f"{found.message}: {where}"
        if found.failed_at is None:
            return found.message
        kind, number = found.failed_at
        if kind == "row":
            return unverified_message(found.message, owners[self._rows.functions[number]])
        return unverified_message(
            found.message, self.variables[number] if kind == "column" else owners[-1]
        )

    def _in_model_terms(self, found: ProgramResult, details: str) -> PluginResult:
        """Variables and rows that Ipopt never saw have multipliers of 0."""
        duals, reduced = np.split(self._slopes(found.duals), [len(self.constraints)])
        at_bounds = self.sense * np.array([np.maximum(reduced, 0), np.minimum(reduced, 0)])
        points = np.transpose([found.x, *at_bounds]).tolist()
        seen = dict(zip(map(id, self.variables), points, strict=True))
        seen |= dict(zip(map(id, self.constraints), (self.sense * duals).tolist(), strict=True))
        answer = PluginResult(
            found.outcome, found.message, details, constraints=len(self.constraints)
        )
        answer.iterations, answer.seconds = found.iterations, found.seconds
        answer.duals = [(part, seen.get(id(part), 0.0)) for part in self.parts.constraints]
        for variable in self._walker.variables:
            level, low, high = seen.get(id(variable)) or (default_value(variable), 0.0, 0.0)
            entry = {"Value": level, "Rc": low + high, "ipopt_zL_out": low, "ipopt_zU_out": high}
            answer.values.append((variable, entry))
        if self.objective is not None and answer.has_point:
            if id(self.objective) in self._walker.calls_external:
                reached = self._by_pyomo(self.objective.expr, found.x)[0]
            else:
                reached = float(casadi.Function("cost", [self.x], [self.cost])(found.x))
            answer.objective = (self.objective, reached)
        return answer

    def _range(self, part: Any, lower: float | None, upper: float | None) -> tuple[float, float]:
        lower, upper = -math.inf if lower is None else lower, math.inf if upper is None else upper
        if lower > upper:
            self.infeasible_part = part
        return lower, upper

    def _slopes(self, multipliers: Array) -> Array:
        """The rows' multipliers, gathered into one for each constraint and variable."""
        count = len(self.constraints) + len(self.variables)
        return np.bincount(self._rows.functions, self._rows.signs * multipliers, count)

    def _evaluated(self, x: Array) -> tuple[Array, Any]:
        """The functions' values, and their Jacobian as a sparse matrix."""
        values, slopes = self._derivatives(x)
        values, jacobian = values.full().ravel(), csr_array(slopes.sparse())
        if self._walker.calls_external:
            for row, part in enumerate([*self.constraints, *self.variables, self.objective]):
                if id(part) in self._walker.calls_external:
                    body = part.expr if part is self.objective else self.parts.bounded(part)[1]
                    own = slice(*jacobian.indptr[row : row + 2])
                    values[row], gradient = self._by_pyomo(body, x)
                    jacobian.data[own] = gradient[jacobian.indices[own]]
        if not self.has_cost:
            values[-1], jacobian.data[jacobian.indptr[-2] :] = 0.0, 0.0
        return values, jacobian

    def _by_pyomo(self, expression: Any, x: Array) -> tuple[float, Array]:
        """The value and gradient of an expression that calls an external function."""
        point, columns = Var(range(len(x)), initialize=dict(enumerate(x.tolist()))), self.variables
        point.construct()
        substitutes = {id(v): default_value(v) for v in identify_variables(expression, False)}
        substitutes |= dict(zip(map(id, columns), point.values(), strict=True))
        moved = replace_expressions(expression, substitutes)
        try:
            return value(moved), np.array(differentiate(moved, wrt_list=list(point.values())))
        except (ArithmeticError, RuntimeError, ValueError):
            return math.nan, x * np.nan

    def _estimated_sizes(self, known: Array) -> Array:
        """Sizes from the linear rows and the start; for linear variables, from all tangents."""
        count = len(known)
        each = np.arange(count)
        starts = Triplets(
            np.append(each, each),
            np.append(each, np.full(count, count)),
            np.append(np.ones(count), self.start),
            (count, count + 1),
        )
        rows = self.linearised(np.zeros(count)).constraints
        is_linear = ~self._is_curved[self._rows.functions]
        kept = is_linear[rows.matrix.rows]
        i, j, entries, shape = rows.matrix
        matrix = Triplets(i[kept], j[kept], entries[kept], shape)
        linear = ConicConstraints(
            matrix, np.where(is_linear, rows.offset, 0.0), (is_linear, is_linear)
        )
        sizes = equilibrated_sizes(linear, starts, known)
        local = self.linearised(self._displaced(self.start, sizes))
        cost = Triplets(0 * each, each, local.gradient, (1, count + 1))
        known = np.where(self._is_in_curved_term, sizes, known)
        return equilibrated_sizes(local.constraints, starts.above(cost), known)

    def _derived_factors(self, x: Array, sizes: Array) -> Array:
        """1 over the most that a step of one size changes each constraint, and the objective."""
        changes = np.zeros(len(self._is_curved))
        for point in (self._interior(x, sizes), self._displaced(x, sizes)):  # x may be stationary.
            jacobian = self._evaluated(point)[1]
            jacobian.data = abs(_finite(jacobian.data))
            changes = np.maximum(changes, jacobian.multiply(sizes).max(axis=1).toarray().ravel())
        # A curved row may be flat here and steep at its bound.
        count = len(self.constraints)
        room = _finite(abs(self.row_bounds - self._evaluated(x)[0][:count]).min(axis=0))
        changes[:count] = np.maximum(changes[:count], room * self._is_curved[:count])
        changes = np.append(changes[:count], changes[-1])
        return 1 / np.where(changes < 1e-100, 1.0, changes)

    def _interior(self, x: Array, sizes: Array) -> Array:
        """Moved a little way from the bounds, as Ipopt does at its start."""
        gap = 0.01 * np.minimum(sizes, self.bounds[1] - self.bounds[0])
        return np.clip(x, self.bounds[0] + gap, self.bounds[1] - gap)

    def _displaced(self, x: Array, sizes: Array) -> Array:
        """Moved by half of each size, within the bounds."""
        x = self._interior(x, sizes)
        return self._interior(x + np.where(x + sizes < self.bounds[1], 0.5, -0.5) * sizes, sizes)

    def differentiating(self, work: Callable[[], Any]) -> Any:
        """CasADi can take minutes over a large problem's derivatives, and ignores Ctrl-C."""
        return self.interrupt.wait_for(work) if self.x.numel() > 100 else work()

    @cached_property
    def _rows(self) -> _Rows:
        lower, upper = np.hstack([self.row_bounds, self.bounds])
        below, above = np.isfinite(lower), np.isfinite(upper) & (lower != upper)
        functions = np.append(np.flatnonzero(below), np.flatnonzero(above))
        signs = np.append(np.ones(below.sum()), -np.ones(above.sum()))
        ends = np.append(lower[below], upper[above])
        return _Rows(functions, signs, ends, (lower == upper)[functions])

    @cached_property
    def _functions(self) -> Any:
        return casadi.vertcat(self.rows, self.x, self.cost)

    @cached_property
    def _derivatives(self) -> Any:
        jacobian = self.differentiating(lambda: casadi.jacobian(self._functions, self.x))
        return casadi.Function("slopes", [self.x], [self._functions, jacobian])

    @cached_property
    def _constants(self) -> Array:
        return self._derivatives(np.zeros(len(self.variables)))[0].full().ravel()

    @cached_property
    def _is_curved(self) -> Array:
        return np.array(casadi.which_depends(self._functions, self.x, 2, True))

    @cached_property
    def _is_in_curved_term(self) -> Array:
        return np.array(casadi.which_depends(self._functions, self.x, 2))

    @cached_property
    def _starts_stationary(self) -> Array:
        """Variables that start at 0 and whose curved terms are flat there: Ipopt would stay."""
        if self.start.all():
            return np.zeros(len(self.start), bool)
        slopes = self._is_curved @ abs(self._evaluated(self.start)[1])
        return (self.start == 0) & self._is_in_curved_term & (slopes == 0)

    @cached_property
    def _given_duals(self) -> Array:
        """A warm start, from the suffixes that Pyomo's own Ipopt interface reads."""
        duals = [self.parts.stated("dual", part) for part in self.constraints]
        for name in _BOUND_SUFFIXES:
            duals += [self.parts.stated(f"{name}_in", variable) for variable in self.variables]
        return np.array([dual or 0.0 for dual in duals], float)


def _finite(numbers: Array) -> Array:
    return np.where(np.isfinite(numbers), numbers, 0.0)
