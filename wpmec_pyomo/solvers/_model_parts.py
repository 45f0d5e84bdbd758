"""The active parts of a Pyomo model, their scaling factors, and whether the constant ones hold."""

import contextlib
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from pyomo.core import Block, Constraint, Objective, Suffix, Var, value
from pyomo.core.base.component import ActiveComponent
from pyomo.core.expr import identify_variables, replace_expressions

from wpmec_pyomo.cones import Cone
from wpmec_pyomo.cones._guard import ConeGuard

SCALING_FACTOR, TYPICAL_POINT = "scaling_factor", "typical_point"
_WARM_START = ("dual", "ipopt_zL_in", "ipopt_zU_in")
READ_SUFFIXES = (SCALING_FACTOR, TYPICAL_POINT, *_WARM_START)


class UnsupportedModelError(ValueError):
    """The model has a component that the solver cannot take. The message names it."""


class ModelParts:
    """Each active constraint and cone once, however many references lead to it."""

    def __init__(self, model: Any, solver: str, takes_cones: bool) -> None:
        self.model, self.solver = model, solver
        self._suffixes: dict[str, dict[int, Any]] = {name: {} for name in READ_SUFFIXES}
        for outer in outer_blocks(model):
            for suffix in outer.component_objects(Suffix, active=True, descend_into=False):
                self._note(suffix)
        found: dict[type, dict[int, Any]] = {Constraint: {}, Objective: {}, Cone: {}}
        for block in model.block_data_objects(active=True):
            for part in block.component_objects(descend_into=False):
                if not isinstance(part, ActiveComponent) or type(part) is ConeGuard:
                    continue
                if not part.active or part.ctype is Block:
                    continue
                if part.ctype is Suffix:
                    self._note(part)
                    continue
                members = part.values() if hasattr(part, "values") else [part]
                if not (active := {id(data): data for data in members if data.active}):
                    continue
                if part.ctype not in found or (part.ctype is Cone and not takes_cones):
                    hint = "; use scs or clarabel" if part.ctype is Cone else ""
                    raise self.refusal(part, f"is a {part.ctype.__name__}{hint}")
                found[part.ctype] |= active
        self.constraints, objectives, self.cones = (list(kind.values()) for kind in found.values())
        if len(objectives) > 1:
            raise self.refusal(objectives[1], "is a second active objective")
        self.objective: Any = objectives[0] if objectives else None

    def refusal(self, part: Any, reason: str) -> UnsupportedModelError:
        return UnsupportedModelError(f"{self.solver} cannot take {part.name!r}, which {reason}")

    def require_continuous(self, variable: Any) -> None:
        if variable.is_continuous():
            return
        reason = "is a binary or integer variable; fix or relax it"
        if variable.parent_component().local_name == "uses":
            reason += ', or let wp.solve choose the routes, with the scheme "binary" or "paired"'
        raise self.refusal(variable, reason)

    def bounded(self, constraint: Any) -> tuple[float | None, Any, float | None]:
        """The lower bound, the body and the upper bound."""
        try:
            return constraint.to_bounded_expression(evaluate_bounds=True)
        except (ArithmeticError, TypeError, ValueError) as error:
            raise self.refusal(constraint, f"has a bound that is not a number: {error}") from error

    def bounds(self, variable: Any) -> tuple[float | None, float | None]:
        try:
            return variable.bounds
        except (ArithmeticError, TypeError, ValueError) as error:
            raise self.refusal(variable, f"has a bound that is not a number: {error}") from error

    def factor(self, part: Any) -> float | None:
        """As in Pyomo, the solver sees factor × the variable, constraint or objective."""
        factor = self.stated(SCALING_FACTOR, part)
        if factor is None and part.ctype is not Cone:
            factor = self._suffixes[SCALING_FACTOR].get(id(None))
        if factor is None or (type(factor) is float and 0 < factor < math.inf):
            return factor
        with contextlib.suppress(TypeError, ValueError):
            if 0 < (number := float(value(factor))) < math.inf:
                return number
        raise self.refusal(part, f"has the scaling factor {factor}; it must be positive")

    def stated(self, suffix: str, part: Any) -> Any:
        """The suffix's entry for the part, or else for the component that it belongs to."""
        entries = self._suffixes[suffix]
        entry = entries.get(id(part))
        return entries.get(id(part.parent_component())) if entry is None and entries else entry

    def _note(self, suffix: Any) -> None:
        """Blocks come outermost first, and as in Pyomo the outer entry wins."""
        if suffix.local_name in _WARM_START and not suffix.export_enabled():
            return
        if (known := self._suffixes.get(suffix.local_name)) is not None:
            self._suffixes[suffix.local_name] = {id(k): v for k, v in suffix.items()} | known


def outer_blocks(block: Any) -> Iterator[Any]:
    if (parent := block.parent_block()) is not None:
        yield from outer_blocks(parent)
        yield parent


_SLACK = 1e-6
# A solver's error around 0, as a share of the variable's typical size.
_NOISE = 1e-8


def default_value(variable: Any) -> float:
    """For a free variable that drops out of every row: its value, moved into its bounds."""
    lower, upper = variable.bounds
    resting = variable.value if variable.value is not None and math.isfinite(variable.value) else 0
    return float(np.clip(resting, lower, upper))


def row_holds(
    parts: ModelParts, body: Any, constant: float, lower: float | None, upper: float | None
) -> bool:
    """Whether a row without free variables holds.

    Variables are often fixed at an earlier optimum, so it may be off by a solver's error.
    """
    excess = max(0 if lower is None else lower - constant, 0 if upper is None else constant - upper)
    return excess <= 0 or excess <= sum(
        abs(moved[0] - constant) for moved in _perturbed(parts, [body])
    )


def outside_bounds(parts: ModelParts, fixed: Iterable[Any]) -> Any:
    """The first of these variables that is fixed outside its bounds, or None."""
    return next((v for v in fixed if not row_holds(parts, v, v.value, *parts.bounds(v))), None)


def cone_holds(parts: ModelParts, cone: Any) -> bool:
    """Like `row_holds`, for a cone."""
    point = np.array(_evaluated(cone._terms, {}))
    if (excess := cone._violation_at(point)) <= 0:
        return True
    # An exponential or power cone can be far more sensitive than its arguments.
    allowed = 0.0
    for moved in map(np.array, _perturbed(parts, cone._terms)):
        allowed += max(0.0, excess - min(map(cone._violation_at, (moved, 2 * point - moved))))
    return excess <= max(allowed, 1e-12 * abs(point[: len(cone.arguments)]).max())


def _perturbed(parts: ModelParts, expressions: Iterable[Any]) -> Iterable[list[float]]:
    """The expressions' values as each fixed variable in turn moves by a solver's error."""
    yield [number * (1 + 1e-12) for number in _evaluated(expressions, {})]
    fixed = {id(v): v for part in expressions for v in identify_variables(part) if v.fixed}
    unit = None
    for key, variable in fixed.items():
        if (factor := parts.factor(variable)) is None and unit is None:
            unit = _common_unit(parts.model)
        step = _SLACK * abs(variable.value) + _NOISE * (1 / factor if factor else unit or 1.0)
        if variable.is_continuous():
            yield _evaluated(expressions, {key: variable.value + step})


def _common_unit(model: Any) -> float:
    """1, unless all the values in the model are smaller."""
    values = (abs(variable.value or 0) for variable in model.component_data_objects(Var))
    return min(1.0, max(values, default=1.0))


def _evaluated(expressions: Iterable[Any], moved: dict[int, float]) -> list[float]:
    numbers = []
    for part in expressions:
        free = {id(v): default_value(v) for v in identify_variables(part, include_fixed=False)}
        numbers.append(float(value(replace_expressions(part, free | moved))))
    return numbers
