"""A scenario and a scheme as a model holds them: its structure, parameters and fixed variables."""

import math
from collections.abc import Callable, Iterable
from itertools import compress
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import Any as Anything
from pyomo.core import Param, value
from pyomo.core.base.set import OrderedScalarSet

from wpmec_pyomo.numerics._jit import Array
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.physics._schemes import Scheme
from wpmec_pyomo.primal.model._routes import RouteTable, route_sets
from wpmec_pyomo.scenario._errors import ScenarioError, shown
from wpmec_pyomo.scenario._keys import HARVESTERS, LINEAR, MODEL_PARAMETERS

SPAN, FULL = BASES = ("span", "full")
# A model has the parameter of a limit only where its scenario departs from the default.
_LIMITS = {name: key.default for name, key in MODEL_PARAMETERS.items() if key.default is not None}
Fixings = list[tuple[Any, float]]


class ModelStructure(NamedTuple):
    """All that the declarations depend on. Two scenarios of one structure can share a model."""

    basis: str
    rows: int
    """The number of rows of Q."""
    harvesters: tuple[str, ...]
    limits: tuple[tuple[str, tuple[int, ...]], ...]
    """Each limit that is set, with the nodes that have it."""
    routes: RouteTable
    replies: bool
    """Whether the helpers send results back."""
    powered: bool
    """Whether the transmitter has any power."""
    is_rotated: bool
    """Whether Q's rows stand for a basis of the channels' span, and not for the antennas."""
    extra_columns: int = 0
    """Columns of V beyond those that some optimum needs."""

    @classmethod
    def of(cls, batch: Batch, basis: str = SPAN, extra_columns: int = 0) -> "ModelStructure":
        numbers, (_, nodes, antennas) = batch.numbers[0], batch.channels.shape
        limits = ((key, _where(numbers[key] != default)) for key, default in _LIMITS.items())
        # A harvester with a zero channel gives 0 by any law, and the linear law needs no cone.
        kinds = zip(numbers["harvester"].tolist(), batch.channels[0].any(axis=1), strict=True)
        return cls(
            basis,
            antennas if basis == FULL else min(nodes, antennas),
            tuple(HARVESTERS[int(kind)] if reached else LINEAR for kind, reached in kinds),
            tuple(limit for limit in limits if limit[1]),
            RouteTable.of(batch.network),
            bool(numbers["result_ratio"][0]),
            bool(numbers["max_power"][0]),
            basis == SPAN and antennas > nodes,
            extra_columns,
        )

    @property
    def meaning_of_rows(self) -> str:
        if self.is_rotated:
            return 'rows are a basis of the channels\' span, not antennas; see basis="full"'
        return "row n is antenna n"

    def harvesting(self, *kinds: str) -> list[int]:
        return [k for k, kind in enumerate(self.harvesters) if kind in kinds]

    def channels(self, batch: Batch) -> Array:
        """Each node's g, in the basis in which Q is written."""
        return (batch.channels if self.basis == FULL else batch.channels @ batch.basis.conj())[0]

    def on_antennas(self, batch: Batch, factor: Array) -> Array:
        """A factor of Q in the model's basis, as one for the real antennas."""
        return factor if self.basis == FULL else batch.basis[0] @ factor


def _where(holds: Array) -> tuple[int, ...]:
    return tuple(holds.nonzero()[0].tolist())


class FixedSet(OrderedScalarSet):
    """A set over which the model is declared. Nothing would follow an edit, so it refuses one."""

    def __init__(self, members: Iterable[Any], dimen: int = 1, doc: str | None = None) -> None:
        super().__init__(initialize=list(members), dimen=dimen, doc=doc)

    def _refuse(self, *_: Any) -> None:
        raise ScenarioError(
            f"{self.name}: this set cannot be edited, since the model is declared over it. Build "
            "a model of a scenario with the helpers that you want, or fix a helper's bits at 0"
        )

    add = remove = discard = pop = clear = update = set_value = _refuse


def declare_data(
    m: Any, batch: Batch, structure: ModelStructure, on_change: Callable[..., bool] | None = None
) -> None:
    m.nodes = FixedSet(range(batch.nodes), doc="The user, 0, and the helpers")
    m.helpers = FixedSet(range(batch.users, batch.nodes))
    m._routes = structure.routes
    limited = dict(structure.limits)
    for name, key in MODEL_PARAMETERS.items():
        if name in limited or name not in _LIMITS:
            members = limited.get(name, route_sets(m)[1] if name == "link_gain" else m.nodes)
            sets = [members] if key.is_per_node else []
            # The scenario judges each value, so that a bad one gets the scenario's own message.
            free = {"mutable": True, "within": Anything, "validate": on_change}
            values = _values(batch, name, *sets)
            m.add_component(name, Param(*sets, initialize=values, **free, doc=key.doc))


def store_data(parts: dict[str, Any], batch: Batch) -> None:
    for key in parts.keys() & MODEL_PARAMETERS.keys():
        parts[key].store_values(_values(batch, key, parts[key].index_set()), check=False)


def changed_data(parts: dict[str, Any], batch: Batch) -> dict[str, Any]:
    """Where the parameters differ from a batch, as arguments for `Scenario.replace`."""
    changes: dict[str, Any] = {}
    for key in (key for key in MODEL_PARAMETERS if key in parts):
        given = {index: _number(entry) for index, entry in parts[key].items()}
        if not MODEL_PARAMETERS[key].is_per_node:
            changes |= {key: given[None]} if given[None] != _values(batch, key) else {}
        elif given != _values(batch, key, given):
            if key == "link_gain":
                changes["link_gains"] = list(given.values())
            else:
                changes[key] = list((_values(batch, key, range(batch.nodes)) | given).values())
    return changes


def _values(batch: Batch, key: str, members: Iterable[Any] = ()) -> Any:
    """A parameter's one number, or those of its members."""
    if key == "link_gain":
        return dict(zip(members, batch.link_gains[0].ravel().tolist(), strict=True))
    column = batch.numbers[key][0].tolist()
    return {k: column[k] for k in members} if MODEL_PARAMETERS[key].is_per_node else column[0]


def _number(entry: Any) -> float:
    given = value(entry, exception=False)
    if isinstance(given, Real) and not isinstance(given, bool | np.bool_) and math.isfinite(given):
        return float(given)
    is_limit = entry.parent_component().local_name in _LIMITS and entry.index() is not None
    hint = "; to lift a limit, build a model of a scenario without it" if is_limit else ""
    raise ScenarioError(
        f"{entry.name}: must be a finite number in SI units, not {shown(given)}{hint}"
    )


def fixings(m: Any, batch: Batch) -> Fixings:
    """The variables that the batch's scheme fixes, with their values."""
    scheme, routes = batch.scheme, batch.new_tables().routes
    pairs: Fixings = []
    if scheme.beams and hasattr(m, "received"):
        watts = batch.network.power * batch.network.nodes["beam_gain"]
        pairs += zip(m.received.values(), watts.tolist(), strict=True)
    if scheme.idle:
        pairs += [(load, 0.0) for load in compress(m.bits.values(), routes["closed"])]
    if scheme.slots:
        shares = routes["stages"]["share"][routes["link"] >= 0]
        seconds = shares.ravel() * batch.values("block_duration")
        pairs += zip(m.slot.values(), seconds.tolist(), strict=True)
    return pairs


def switched_off(m: Any, scheme: Scheme) -> list[Any]:
    """With the beams fixed, Q has no part in the model."""
    names = ("reception", "power_budget", "q_semidefinite") if scheme.beams else ()
    return [member for name in names for member in getattr(m, name, {}).values()]


def impose(m: Any, batch: Batch) -> None:
    for variable, number in fixings(m, batch):
        variable.fix(number, skip_validation=True)
    for part in switched_off(m, batch.scheme):
        part.deactivate()


def is_fixed_at(variable: Any, number: float) -> bool:
    return variable.fixed and variable.value is not None and math.isclose(variable.value, number)


def is_imposed(m: Any, batch: Batch) -> bool:
    return all(is_fixed_at(*pair) for pair in fixings(m, batch)) and not any(
        part.active for part in switched_off(m, batch.scheme)
    )


def overlap(first: Scheme, second: Scheme) -> bool:
    """Whether two schemes fix the same thing."""
    return any(a and b for a, b in zip(first[1:], second[1:], strict=True))
