"""A scenario as a model holds it: its structure, its sets and its parameters."""

import math
from collections.abc import Callable, Iterable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import Any as Anything
from pyomo.core import Param, value
from pyomo.core.base.set import OrderedScalarSet

from wpmec_pyomo.numerics._jit import Array
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.primal.model._routes import RouteTable, route_sets
from wpmec_pyomo.scenario._errors import ScenarioError, shown
from wpmec_pyomo.scenario._keys import HARVESTERS, LIMITS, LINEAR, MAX_MIN, MODEL_PARAMETERS, SUM

SPAN, FULL = BASES = ("span", "full")
# A model has the parameter of a limit only where its scenario departs from the default.
_LIMITS = {name: key.default for name, key in MODEL_PARAMETERS.items() if name in LIMITS}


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
    time_shared: bool
    objective: str | None
    """None for the paper's, which is the bits of one user without a weight."""
    extra_columns: int = 0
    """Columns of V beyond those that some optimum needs."""

    @classmethod
    def of(cls, batch: Batch, basis: str = SPAN, extra_columns: int = 0) -> "ModelStructure":
        numbers, (_, nodes, antennas) = batch.numbers[0], batch.channels.shape
        limits = ((key, _where(numbers[key] != default)) for key, default in _LIMITS.items())
        # A harvester with a zero channel gives 0 by any law, and the linear law needs no cone.
        kinds = zip(numbers["harvester"].tolist(), batch.channels[0].any(axis=1), strict=True)
        network = batch.network
        is_weighted = batch.user_axis or numbers["weight"][0] != 1
        return cls(
            basis,
            antennas if basis == FULL else min(nodes, antennas),
            tuple(HARVESTERS[int(kind)] if reached else LINEAR for kind, reached in kinds),
            tuple(limit for limit in limits if limit[1]),
            RouteTable.of(network, bool(batch.user_axis)),
            bool(numbers["result_ratio"][0]),
            bool(numbers["max_power"][0]),
            basis == SPAN and antennas > nodes,
            bool(network.time_shared),
            MAX_MIN if network.max_min else SUM if is_weighted else None,
            extra_columns,
        )

    @property
    def meaning_of_rows(self) -> str:
        rows = 'rows are a basis of the channels\' span, not antennas; see basis="full"'
        return (rows if self.is_rotated else "row n is antenna n") + self.meaning_of_watts

    @property
    def meaning_of_watts(self) -> str:
        return "; a mean over the block, t_c/T of the value while charging" * self.time_shared

    @property
    def antenna_doc(self) -> str | None:
        return f"Watts from an antenna{self.meaning_of_watts}" if self.time_shared else None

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
    _declare_sets(m, batch, structure)
    # What a scheme has added, by name, and each equation's rows with their expressions.
    m._added, m._as_added = {}, {}
    members = {**dict(structure.limits), "link_gain": route_sets(m)[1]}
    members |= {"weight": m.users} if structure.objective else {}
    for name, key in MODEL_PARAMETERS.items():
        if name in members or key.default is None:
            sets = [members.get(name, m.nodes)] if key.is_per_node else []
            # The scenario judges each value, so that a bad one gets the scenario's own message.
            free = {"mutable": True, "within": Anything, "validate": on_change}
            values = _values(batch, name, *sets)
            m.add_component(name, Param(*sets, initialize=values, **free, doc=key.doc))


def _declare_sets(m: Any, batch: Batch, structure: ModelStructure) -> None:
    table = m._routes = structure.routes
    m._time_shared = structure.time_shared
    order = "The users, and then the helpers" if table.has_users else "The user, 0, and the helpers"
    m.nodes = FixedSet(range(batch.nodes), doc=order)
    if structure.objective:
        m.users = FixedSet(range(batch.users))
    m.helpers = FixedSet(range(batch.users, batch.nodes))
    if table.has_users:
        m.routes = FixedSet(table.indexed, 2, doc="(user, worker); (u, u) is the user's own CPU")
    if table.mains_powered:
        powered = (k for k in m.nodes if k not in table.mains_powered)
        m.harvesting_nodes = FixedSet(powered, doc="All but the mains-powered helpers")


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
                gains = np.reshape(list(given.values()), batch.link_gains.shape[1:])
                changes["link_gains"] = gains.tolist()
            else:
                nodes = range(batch.users if key == "weight" else batch.nodes)
                changes[key] = list((_values(batch, key, nodes) | given).values())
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
