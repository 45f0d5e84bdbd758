"""A record of what a model says at one moment, to tell later what has been edited."""

from collections.abc import Iterable, Iterator
from typing import Any

from pyomo.common.numeric_types import native_types
from pyomo.core import (
    Constraint,
    Expression,
    LogicalConstraint,
    Objective,
    Param,
    SOSConstraint,
    Var,
)

from wpmec_pyomo.cones import Cone
from wpmec_pyomo.cones._guard import ConeGuard

RELATIONS = (Constraint, Objective, Cone, SOSConstraint, LogicalConstraint)
_BEFORE_FIXING = 3  # The entries of a variable's statement that fixing it leaves alone.


class Ledger:
    """Pyomo never edits an expression in place, so an unedited one is the very same object."""

    def __init__(self, model: Any, with_parameters: bool) -> None:
        self.with_parameters = with_parameters
        self.entries = [(part, _statement(part)) for part in self._parts(model)]

    def differences(self, model: Any, may_be_fixed: Iterable[Any] = ()) -> tuple[list[Any], ...]:
        """The components that have since been added, edited, and removed or switched off."""
        lengths = dict.fromkeys(map(id, may_be_fixed), _BEFORE_FIXING)
        before = {id(part): (part, statement) for part, statement in self.entries}
        added, edited = [], []
        for part in self._parts(model):
            if (entry := before.pop(id(part), None)) is None:
                added.append(part)
            elif not _same(entry[1][: (end := lengths.get(id(part)))], _statement(part)[:end]):
                edited.append(part)
        return added, edited, [part for part, _ in before.values()]

    def _parts(self, model: Any) -> Iterator[Any]:
        kinds = (Var, Expression, *RELATIONS, *[Param] * self.with_parameters)
        seen = set()
        for component in model.component_objects(kinds, active=True):
            is_constant = component.ctype is Param and not component.mutable
            if type(component) is ConeGuard or is_constant or not component.is_constructed():
                continue
            members = component.sparse_values if component.ctype is Param else component.values
            for part in members():
                if part.active and id(part) not in seen:
                    seen.add(id(part))
                    yield part


def _statement(part: Any) -> tuple[Any, ...]:
    if (kind := part.ctype) is Var:
        return part.domain, *part.bounds, part.fixed, part.value if part.fixed else None
    if kind is Param:
        return (part(exception=False),)
    if kind is Cone:
        return part._terms
    if kind is SOSConstraint:
        return part.level, *part.get_variables()
    return part.expr, int(getattr(part, "sense", 0))


def _same(before: tuple[Any, ...], now: tuple[Any, ...]) -> bool:
    return len(before) == len(now) and all(
        a is b or (type(a) in native_types and type(b) in native_types and a == b)
        for a, b in zip(before, now, strict=True)
    )
