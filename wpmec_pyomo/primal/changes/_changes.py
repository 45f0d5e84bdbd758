"""What a modeller has changed in a model, and whether the model's values respect it."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from pyomo.core import Constraint, Expression, Param, SOSConstraint, Var, value
from pyomo.core.base.component import ComponentBase
from pyomo.core.expr import identify_variables

from wpmec_pyomo.cones import Cone
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.primal.model._data import KEYS
from wpmec_pyomo.primal.model._fixings import fixings, switched_off
from wpmec_pyomo.primal.model._ledger import RELATIONS
from wpmec_pyomo.primal.model._origin import origin_of
from wpmec_pyomo.scenario._errors import ScenarioError

_SLACK = 1e-6
_OTHER_KEYS = ("harvester", "link_gains", "energy_channel", "energy_channels", "antennas")
_OF_Q = ("q_real", "q_imag", "v_real", "v_imag")


class Changes(NamedTuple):
    """Neither new data nor a scheme is a change."""

    added: list[Any]
    edited: list[Any]
    removed: list[Any]

    @classmethod
    def of(cls, model: Any, batch: Batch) -> "Changes":
        ledger = origin_of(model).as_built
        assert ledger is not None
        added, edited, removed = ledger.differences(model, (v for v, _ in fixings(model, batch)))
        off = set(map(id, switched_off(model, batch.scheme)))
        return cls(added, edited, [part for part in removed if id(part) not in off])

    @property
    def new_relations(self) -> list[Any]:
        """A new variable, parameter or expression changes nothing until one of these uses it."""
        return [part for part in self.added if part.ctype in RELATIONS]

    @property
    def exist(self) -> bool:
        return bool(self.edited or self.removed or self.new_relations)

    @property
    def in_force(self) -> list[Any]:
        return self.added + self.edited


def refuse_unread_keys(model: Any, changes: Changes) -> None:
    """Python lets any attribute be set, and no constraint would hear of it.

    A new parameter under such a name is the modeller's own, if anything of theirs could use it.
    """
    parts = origin_of(model).parts
    relations = model.component_objects(RELATIONS)
    may_be_used = changes.exist or any(part.local_name not in parts for part in relations)
    for key in (*KEYS, *_OTHER_KEYS):
        given = vars(model).get(key)
        if key in parts and given is not parts[key]:
            raise ScenarioError(f"{key}: the parameter was replaced; give it a new value instead")
        is_own = isinstance(given, ComponentBase) and (given.ctype is not Param or may_be_used)
        if key in vars(model) and key not in parts and not is_own:
            raise ScenarioError(
                f"{key}: this model has no such parameter, so setting it did nothing. Build a "
                "model from a scenario that has the value, as scenario.replace(...) makes"
            )


def refuse_uses_of_q(model: Any, changes: Changes, scheme: str) -> None:
    parts = origin_of(model).parts
    entries = {id(v) for name in _OF_Q if name in parts for v in parts[name].values()}
    for part in changes.in_force:
        if part.ctype is not Expression and any(id(v) in entries for v in _variables(part)):
            raise ScenarioError(
                f"{part.name}: is about Q, which has no part in the model once the scheme "
                f"{scheme} fixes the beams; remove it, or undo the transformation"
            )


def _variables(part: Any) -> Iterator[Any]:
    if part.ctype is SOSConstraint:
        return iter(part.get_variables())
    terms = part.arguments if part.ctype is Cone else [part if part.ctype is Var else part.expr]
    return (variable for term in terms for variable in identify_variables(term))


def first_broken(model: Any, changes: Changes) -> Any:
    """A changed component that the variables' values break, if there is one."""
    for part in changes.in_force:
        if part.ctype is Cone:
            sizes = [_size(model, argument) for argument in part.arguments]
            if None in sizes or part.violation() > _SLACK * max(filter(None, sizes), default=0):
                return part
        elif part.ctype in (Constraint, Var):
            body = part.body if part.ctype is Constraint else part
            if (size := _size(model, body)) is None:
                if part.ctype is Var:  # No solver sees a variable that nothing uses.
                    continue
                return part
            now = value(body)
            if part.has_lb() and now < part.lb - _SLACK * size:
                return part
            if part.has_ub() and now > part.ub + _SLACK * size:
                return part
    return None


def _size(model: Any, expression: Any) -> float | None:
    """The expression's size, and how far it moves when its variables move by theirs."""
    if any(variable.value is None for variable in identify_variables(expression)):
        return None
    if (now := value(expression, exception=False)) is None:
        return None
    size, factors = abs(now), getattr(model, "scaling_factor", {})
    for variable in identify_variables(expression):
        before, stale = variable.value, variable.stale
        typical = 1 / value(factors.get(variable, factors.get(variable.parent_component(), 1.0)))
        variable.set_value(before + _SLACK * max(typical, abs(before)), skip_validation=True)
        moved = value(expression, exception=False)
        variable.set_value(before, skip_validation=True)
        variable.stale = stale
        size += 0.0 if moved is None else abs(moved - now) / _SLACK
    return size
