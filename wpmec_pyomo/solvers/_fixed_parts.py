"""Judge the parts of a model that a solver never sees, because nothing in them is free.

Variables are often fixed at an earlier optimum, so these parts get the slack of a solver.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from pyomo.core import Var, value
from pyomo.core.expr import identify_variables, replace_expressions

from wpmec_pyomo.solvers._model_parts import ModelParts

_SLACK = 1e-6
# What a solver leaves of a zero, as a share of the variable's typical size.
_NOISE = 1e-8


def resting_value(variable: Any) -> float:
    """For a free variable that drops out of every row: its value, moved into its bounds."""
    lower, upper = variable.bounds
    resting = variable.value if variable.value is not None and math.isfinite(variable.value) else 0
    return float(np.clip(resting, lower, upper))


def row_holds(
    parts: ModelParts, body: Any, constant: float, lower: float | None, upper: float | None
) -> bool:
    excess = max(0 if lower is None else lower - constant, 0 if upper is None else constant - upper)
    return excess <= 0 or excess <= sum(
        abs(moved[0] - constant) for moved in _nudged(parts, [body])
    )


def outside_bounds(parts: ModelParts, fixed: Iterable[Any]) -> Any:
    """The first of these variables that is fixed outside its bounds, or None."""
    return next((v for v in fixed if not row_holds(parts, v, v.value, *parts.bounds(v))), None)


def cone_holds(parts: ModelParts, cone: Any) -> bool:
    point = np.array(_evaluated(cone._terms, {}))
    if (excess := cone._violation_at(point)) <= 0:
        return True
    # An exponential or power cone can be far more sensitive than its arguments.
    reach = 0.0
    for moved in map(np.array, _nudged(parts, cone._terms)):
        reach += max(0.0, excess - min(map(cone._violation_at, (moved, 2 * point - moved))))
    return excess <= max(reach, 1e-12 * abs(point[: len(cone.arguments)]).max())


def _nudged(parts: ModelParts, expressions: Iterable[Any]) -> Iterable[list[float]]:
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
        free = {id(v): resting_value(v) for v in identify_variables(part, include_fixed=False)}
        numbers.append(float(value(replace_expressions(part, free | moved))))
    return numbers
