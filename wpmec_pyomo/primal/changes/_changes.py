"""What a modeller has changed in a model."""

from typing import Any, NamedTuple

from pyomo.core import Constraint, Param, SOSConstraint, Var
from pyomo.core.base.component import ComponentBase
from pyomo.core.expr import identify_variables

from wpmec_pyomo.cones import Cone
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.primal.model._data import KEYS
from wpmec_pyomo.primal.model._fixings import fixings, switched_off
from wpmec_pyomo.primal.model._ledger import RELATIONS, Ledger
from wpmec_pyomo.primal.model._origin import origin_of
from wpmec_pyomo.scenario._errors import ScenarioError

_OTHER_KEYS = ("harvester", "link_gains", "energy_channel", "energy_channels", "antennas")
_OF_Q = ("q_real", "q_imag", "v_real", "v_imag")


class Changes(NamedTuple):
    """Neither new data nor a scheme is a change."""

    added: list[Any]
    edited: list[Any]
    removed: list[Any]

    @classmethod
    def of(cls, model: Any, batch: Batch, now: Ledger) -> "Changes":
        ledger = origin_of(model).as_built
        assert ledger is not None
        fixed = (variable for variable, _ in fixings(model, batch))
        added, edited, removed = ledger.differences(now, False, fixed)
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
        is_own = isinstance(given, ComponentBase) and (given.ctype is not Param or may_be_used)
        if key in vars(model) and key not in parts and not is_own:
            raise ScenarioError(
                f"{key}: this model has no such parameter, so setting it did nothing. Build a "
                "model from a scenario that has the value, as scenario.replace(...) makes"
            )


def uses_of_q(model: Any, changes: Changes) -> list[Any]:
    """The changes in which an entry of Q or V takes part."""
    parts = origin_of(model).parts
    entries = {id(v) for name in _OF_Q if name in parts for v in parts[name].values()}
    return [
        part
        for part in changes.new_relations + changes.edited
        if any(id(v) in entries for term in expressions_of(part) for v in identify_variables(term))
    ]


def expressions_of(part: Any) -> list[Any]:
    if part.ctype is SOSConstraint:
        return list(part.get_variables())
    if part.ctype is Cone:
        return list(part.arguments)
    if part.ctype is Constraint:
        return [part.body]
    return [part if part.ctype is Var else part.expr]
