"""A record of a model's components at one moment, to tell later what has been edited."""

from collections.abc import Callable, Iterable
from operator import is_
from typing import Any

from pyomo.common.errors import DeveloperError
from pyomo.common.numeric_types import native_types
from pyomo.core import (
    Constraint,
    Expression,
    LogicalConstraint,
    Model,
    Objective,
    Param,
    SOSConstraint,
    Var,
)

from wpmec_pyomo.cones import Cone
from wpmec_pyomo.cones._guard import ConeGuard

RELATIONS = (Constraint, Objective, Cone, SOSConstraint, LogicalConstraint)
_DEFINITIONS: dict[type, Callable[[Any], tuple[Any, ...]]] = {
    Var: lambda part: (part.domain, *part.bounds, part.fixed, part.value if part.fixed else None),
    Param: lambda part: (part(exception=False),),
    Expression: lambda part: (part.expr,),
    Constraint: lambda part: (part.expr,),
    LogicalConstraint: lambda part: (part.expr,),
    Objective: lambda part: (part.expr, int(part.sense)),
    Cone: lambda part: part._terms,
    SOSConstraint: lambda part: (part.level, *part.get_variables()),
}
_BEFORE_FIXING = 3  # The entries of a variable's definition that fixing it leaves alone.


class ModelSnapshot:
    """The expression, bounds or value of each active member of a model's components.

    Pyomo never edits an expression in place, so an unedited one is the very same object.
    Each member is kept with its component. Members stay in suffixes after their component is
    deleted, and Pyomo can copy them only while it lives.
    """

    def __init__(self, model: Any) -> None:
        self.entries: list[tuple[Any, Any, tuple[Any, ...]]] = []
        for component in model.component_objects(tuple(_DEFINITIONS), active=True):
            kind = component.ctype
            is_constant = kind is Param and not component.mutable
            if type(component) is ConeGuard or is_constant or not component.is_constructed():
                continue
            members = component.sparse_values() if kind is Param else component.values()
            if kind in RELATIONS:
                members = [part for part in members if part.active]
            definition = _DEFINITIONS[kind]
            self.entries += [(part, component, definition(part)) for part in members]

    def differences(
        self, later: "ModelSnapshot", with_parameters: bool, may_be_fixed: Iterable[Any] = ()
    ) -> tuple[list[Any], ...]:
        """The components that have since been added, edited, and removed or switched off."""
        lengths = dict.fromkeys(map(id, may_be_fixed), _BEFORE_FIXING)
        before = {id(entry[0]): entry for entry in self.entries}
        now = {id(entry[0]): entry for entry in later.entries}
        added, edited, removed = [], [], []
        for key, (part, _, definition) in now.items():
            if (entry := before.pop(key, None)) is None:
                added.append(part)
            elif not _same(entry[2][: (end := lengths.get(key))], definition[:end]):
                edited.append(part)
        for part, component, _ in before.values():
            removed.append(component if part.parent_component() is None else part)
        return tuple(
            [part for part in parts if with_parameters or part.ctype is not Param]
            for parts in (added, edited, removed)
        )


def is_attached(part: Any) -> bool:
    """Whether it still belongs to a model, and has been neither deleted nor cleared."""
    while not isinstance(part, Model):
        component = part.parent_component()
        if component is None or (block := component.parent_block()) is None:
            return False
        if part is not component:
            try:
                part.index()
            except DeveloperError:
                return False
        part = block
    return True


def name_of(part: Any) -> str:
    """A member of a component that was cleared has no name of its own."""
    try:
        return part.name
    except (AttributeError, DeveloperError):
        return getattr(part.parent_component(), "local_name", "a deleted component")


def _same(before: tuple[Any, ...], now: tuple[Any, ...]) -> bool:
    if len(before) != len(now):
        return False
    return all(map(is_, before, now)) or all(
        a is b or (type(a) in native_types and type(b) in native_types and a == b)
        for a, b in zip(before, now, strict=True)
    )
