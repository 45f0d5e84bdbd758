"""A record of a model's components at one moment, to tell later what has been edited."""

from collections.abc import Callable, Iterable, Sequence
from itertools import chain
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
        self.members: list[Any] = []
        self.components: list[Any] = []
        self.definitions: list[tuple[Any, ...]] = []
        for component in model.component_objects(tuple(_DEFINITIONS), active=True):
            kind = component.ctype
            is_constant = kind is Param and not component.mutable
            if type(component) is ConeGuard or is_constant or not component.is_constructed():
                continue
            # The members that exist. `values()` would walk the index set, which is slow.
            members = component._data.values()
            if kind in RELATIONS:
                members = [part for part in members if part.active]
            self.members += members
            self.components += [component] * len(members)
            self.definitions += map(_DEFINITIONS[kind], members)

    def differences(
        self, later: "ModelSnapshot", with_parameters: bool, may_be_fixed: Iterable[Any] = ()
    ) -> tuple[list[Any], ...]:
        """The components that have since been added, edited, and removed or switched off."""
        if _identical(self._flattened(), later._flattened()):
            return [], [], []
        lengths = dict.fromkeys(map(id, may_be_fixed), _BEFORE_FIXING)
        before = {id(part): n for n, part in enumerate(self.members)}
        now = {id(part): n for n, part in enumerate(later.members)}
        added, edited, removed = [], [], []
        for key, new in now.items():
            end = lengths.get(key)
            if (old := before.pop(key, None)) is None:
                added.append(later.members[new])
            elif not _same(self.definitions[old][:end], later.definitions[new][:end]):
                edited.append(later.members[new])
        for old in before.values():
            is_orphan = self.members[old].parent_component() is None
            removed.append((self.components if is_orphan else self.members)[old])
        return tuple(
            [part for part in parts if with_parameters or part.ctype is not Param]
            for parts in (added, edited, removed)
        )

    def _flattened(self) -> list[Any]:
        return [*self.members, *chain.from_iterable(self.definitions)]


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


def _identical(before: Sequence[Any], now: Sequence[Any]) -> bool:
    return len(before) == len(now) and all(map(is_, before, now))


def _same(before: Sequence[Any], now: Sequence[Any]) -> bool:
    return len(before) == len(now) and all(
        a is b or (type(a) in native_types and type(b) in native_types and a == b)
        for a, b in zip(before, now, strict=True)
    )
