"""A Pyomo model as Ipopt gets it by either route: checked, scaled, and its answer scaled back."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import casadi
import numpy as np
from pyomo.core.expr import replace_expressions, value

from wpmec_pyomo._interrupts import HeldInterrupt
from wpmec_pyomo.backends._passes import Pass, Zoom, solve_in_passes
from wpmec_pyomo.backends._problem import has_small_data
from wpmec_pyomo.backends._program import Array, Block, ConeResult, Controls, Outcome
from wpmec_pyomo.backends._sizes import guessed_sizes, with_certain_sizes
from wpmec_pyomo.solvers._base import Answer
from wpmec_pyomo.solvers._casadi_walker import CasadiWalker
from wpmec_pyomo.solvers._fixed_parts import resting_value, row_holds
from wpmec_pyomo.solvers._model_parts import ModelParts
from wpmec_pyomo.solvers._slopes import Slopes

_BOUND_SUFFIXES = ("ipopt_zL", "ipopt_zU")


class Scaled(NamedTuple):
    """Ipopt minimises cost_factor × the objective, over x/sizes, with the rows times factors.

    Multipliers are slopes of that objective: in the rows' bounds, then in the variables' lower
    bounds, then in their upper ones.
    """

    sizes: Array
    factors: Array
    cost_factor: float
    start: Array
    multipliers: Array


Route = Callable[["SmoothModel", Scaled, Controls], ConeResult]


class SmoothModel:
    def __init__(self, parts: ModelParts, interrupt: HeldInterrupt, is_embedded: bool) -> None:
        self.parts, self.interrupt = parts, interrupt
        self.contradiction: Any = None
        walker = self._walker = CasadiWalker(parts, interrupt, is_embedded)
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
                    self.contradiction = constraint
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
        self._stated = [(own := parts.factor(v)) and 1 / own for v in self.variables]
        self._owners: list[Any] = [*self.constraints, objective]
        self._factors = [1.0 if part is None else parts.factor(part) for part in self._owners]
        for place, part in enumerate(self._owners):
            if id(part) in walker.opaque:  # Its stand-in says nothing of its size.
                self._factors[place] = self._factors[place] or 1.0
        self.slopes = Slopes(self.x, functions, self.bounds, self.row_bounds, interrupt)

    def answer(self, route: Route, controls: Controls, details: str) -> Answer:
        if self.contradiction is not None:
            message = f"{self.contradiction.name} cannot hold, whatever is chosen"
            return Answer(Outcome.INFEASIBLE, message, details)
        count, equations = len(self.variables), np.equal(*self.row_bounds).sum()
        if equations > count:
            message = f"too few degrees of freedom: {equations} equations in {count} variables"
            return Answer(Outcome.ERROR, message, details)
        found = ConeResult(Outcome.OPTIMAL, "nothing is free", np.zeros(0), np.zeros(0), 0, 0.0)
        if count:
            if None in self._stated and not self._walker.opaque:
                self._stated = with_certain_sizes(self.slopes.exact_rows(), self._stated)
            sizes = [size or 1.0 for size in self._stated]
            if None in self._stated:
                sizes = guessed_sizes(self._evidence, self._stated, self.slopes.curved_columns())
            factors = dict.fromkeys([self._factors[-1], None])
            attempts = [partial(self._attempt, route, factor) for factor in factors]
            if id(self.parts.objective) in self._walker.opaque:
                controls = replace(controls, checks_sizes=False)
            found = solve_in_passes(
                attempts, sizes, self._stated, controls, lambda: has_small_data(self._evidence)
            )
            if found.outcome == Outcome.ERROR:
                for row in self.slopes.invalid(self.start, np.array(sizes))[:1]:
                    where = f"{self._owners[row].name} or its gradient is not a number at the start"
                    found = found._replace(message=f"{found.message}: {where}")
        return self._in_model_terms(found, details)

    def _in_model_terms(self, found: ConeResult, details: str) -> Answer:
        """Variables and rows that Ipopt never saw have multipliers of 0."""
        duals, at_bounds = np.split(found.duals, [len(self.constraints)])
        points = np.transpose([found.x, *at_bounds.reshape(2, -1)]).tolist()
        seen = dict(zip(map(id, self.variables), points, strict=True))
        seen |= dict(zip(map(id, self.constraints), duals.tolist(), strict=True))
        answer = Answer(found.outcome, found.message, details, constraints=len(self.constraints))
        answer.iterations, answer.seconds = found.iterations, found.seconds
        answer.duals = [(part, seen.get(id(part), 0.0)) for part in self.parts.constraints]
        for variable in self._walker.variables:
            level, low, high = seen.get(id(variable)) or (resting_value(variable), 0.0, 0.0)
            entry = {"Value": level, "Rc": low + high, "ipopt_zL_out": low, "ipopt_zU_out": high}
            answer.values.append((variable, entry))
        if (objective := self.parts.objective) is not None and answer.has_point:
            answer.objective = (objective, self._objective(objective, found.x, answer))
        return answer

    def _objective(self, objective: Any, x: Array, answer: Answer) -> float:
        if id(objective) not in self._walker.opaque:
            return float(casadi.Function("cost", [self.x], [self.cost])(x))
        point = {id(variable): entry["Value"] for variable, entry in answer.values}
        reached = value(replace_expressions(objective.expr, point), exception=False)
        return math.nan if reached is None else reached

    def _range(self, part: Any, lower: float | None, upper: float | None) -> tuple[float, float]:
        lower, upper = -math.inf if lower is None else lower, math.inf if upper is None else upper
        if lower > upper:
            self.contradiction = part
        return lower, upper

    def _attempt(
        self,
        route: Route,
        stated_factor: float | None,
        listed: Sequence[float],
        zoom: Zoom | None,
        controls: Controls,
    ) -> Pass:
        sizes, start = np.array(listed), self.start if zoom is None else zoom.x
        stated = [*self._factors[:-1], stated_factor]
        factors = np.array([(zoom is None and factor) or math.nan for factor in stated])
        if np.isnan(factors).any():
            factors = np.where(np.isnan(factors), self.slopes.factors(start, sizes), factors)
        cost_factor = self.sense * factors[-1]
        units = np.concatenate([factors[:-1], 1 / sizes, 1 / sizes]) / cost_factor
        scaled = Scaled(sizes, factors[:-1], cost_factor, start / sizes, self._given_duals / units)
        found = route(self, scaled, controls)
        self.interrupt.check()
        found = found._replace(x=found.x * sizes, duals=found.duals * units)
        if self.cost.is_constant() or not controls.checks_sizes:
            return Pass(found, 0.0, 1 / factors[-1], factors[-1])
        values, slopes = self.slopes.at(found.x)
        magnitude = max(abs(values[-1]), (abs(slopes[[-1]]) @ abs(found.x)).item())
        breach = 0.0 if self._walker.opaque else self.slopes.breach(found.x, factors[:-1])
        return Pass(found, self.sense * values[-1], magnitude, factors[-1], breach)

    @cached_property
    def _given_duals(self) -> Array:
        """A warm start, from the suffixes that Pyomo's own Ipopt interface reads."""
        duals = [self.parts.stated("dual", part) for part in self.constraints]
        for name in _BOUND_SUFFIXES:
            duals += [self.parts.stated(f"{name}_in", variable) for variable in self.variables]
        return np.array([dual or 0.0 for dual in duals], float)

    @cached_property
    def _evidence(self) -> list[Block]:
        return self.slopes.linear_rows(self.start, np.array([s or 1.0 for s in self._stated]))
