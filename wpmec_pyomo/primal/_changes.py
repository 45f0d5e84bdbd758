"""Tell what a modeller has changed in a model, and whether a point respects it."""

from collections.abc import Collection, Iterator
from typing import Any

from pyomo.core import Constraint, Expression, Objective, Var, value
from pyomo.core.expr import identify_variables

from wpmec_pyomo.cones import Cone
from wpmec_pyomo.cones._guard import ConeGuard

_SLACK = 1e-6


class Ledger:
    """The model as it was built."""

    def __init__(self, model: Any) -> None:
        self.relations = [(part, *_statement(part)) for part in _relations(model)]
        self.variables = [(v, v.bounds, v.domain) for v in model.component_data_objects(Var)]

    def changes(self, model: Any, scheme_variables: Collection[Any]) -> list[Any]:
        """The components that were added, removed, rewritten, bounded or fixed since."""
        built = {id(entry[0]): entry for entry in self.relations}
        changed = []
        for part in _relations(model):
            _, expression, sense = built.pop(id(part), (None, None, "new"))
            now = _statement(part)
            if now[0] is not expression or now[1] != sense:
                changed.append(part)
        excused = set(map(id, scheme_variables))
        changed += [
            variable
            for variable, bounds, domain in self.variables
            if variable.bounds != bounds
            or variable.domain is not domain
            or (variable.fixed and id(variable) not in excused)
        ]
        return changed + [entry[0] for entry in built.values()]


def _relations(model: Any) -> Iterator[Any]:
    for part in model.component_objects((Constraint, Objective, Expression, Cone), active=True):
        if type(part) is not ConeGuard:
            yield from (data for data in part.values() if data.active)


def _statement(part: Any) -> tuple[Any, Any]:
    return getattr(part, "expr", None), getattr(part, "sense", None)


def first_broken(model: Any, changes: list[Any]) -> Any:
    """A changed component that the variables' values break, if there is one."""
    for part in changes:
        if not part.active or part.model() is not model:
            continue
        if part.ctype is Cone:
            sizes = [_size(model, argument) for argument in part.arguments]
            if None in sizes or part.violation() > _SLACK * max(filter(None, sizes), default=0):
                return part
        elif part.ctype in (Constraint, Var):
            body = part.body if part.ctype is Constraint else part
            if (size := _size(model, body)) is None:
                return part
            now = value(body)
            if part.has_lb() and now < part.lb - _SLACK * size:
                return part
            if part.has_ub() and now > part.ub + _SLACK * size:
                return part
    return None


def _size(model: Any, expression: Any) -> float | None:
    """The expression's size, and how far it moves when its variables move by theirs."""
    if (now := value(expression, exception=False)) is None:
        return None
    size = abs(now)
    for variable in identify_variables(expression):
        factors, before = model.scaling_factor, variable.value
        typical = 1 / factors.get(variable, factors.get(variable.parent_component(), 1.0))
        stale = variable.stale
        variable.set_value(before + _SLACK * max(typical, abs(before)), skip_validation=True)
        moved = value(expression, exception=False)
        variable.set_value(before, skip_validation=True)
        variable.stale = stale
        size += 0.0 if moved is None else abs(moved - now) / _SLACK
    return size
