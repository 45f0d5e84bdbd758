"""A scenario as a model holds it: a layout that fixes what is declared, and mutable parameters."""

import math
from collections.abc import Callable, Iterable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import Any as Anything
from pyomo.core import Param, value
from pyomo.core.base.set import OrderedScalarSet

from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.scenario._description import DEVICE_KEYS, IDEAL_DEVICE, SYSTEM_KEYS
from wpmec_pyomo.scenario._errors import ScenarioError, shown
from wpmec_pyomo.scenario._scenario import Scenario
from wpmec_pyomo.scenario._values import HARVESTERS, LINEAR, Array

SPAN, FULL = BASES = ("span", "full")
SLOTS = OFFLOAD, COMPUTE, REPLY = (1, 2, 3)
SCALAR_KEYS = (*SYSTEM_KEYS, "snr_gap")
NUMERIC_LIMITS = tuple(key for key in IDEAL_DEVICE if key != "harvester")
KEYS = (*SCALAR_KEYS, *DEVICE_KEYS, "link_gain", *NUMERIC_LIMITS)
"""The names of the parameters. A model has those of the limits only if its scenario has them."""
_MEANINGS = {
    "block_duration": "T, in seconds",
    "max_power": "P, in watts",
    "bandwidth": "B, in hertz",
    "result_ratio": "beta, result bits for a task bit",
    "snr_gap": "Gamma, a factor on all noise",
    "harvest_efficiency": "zeta",
    "capacitance": "xi, in joules for a cycle at one hertz",
    "cycles_per_bit": "C",
    "noise_power": "sigma^2, in watts",
    "link_gain": "h, the power gain between the user and a helper",
    "max_cpu_frequency": "f, in hertz",
    "max_transmit_power": "p, in watts on each band",
    "circuit_power": "c, in watts while sending",
    "stored_energy": "b, in joules",
    "saturation_power": "M, in watts",
}


class Layout(NamedTuple):
    """All that the declarations depend on. Two scenarios of one layout can share a model."""

    basis: str
    rows: int
    """Of Q."""
    harvesters: tuple[str, ...]
    limits: tuple[tuple[str, tuple[int, ...]], ...]
    """Each limit that is set, with the nodes that have it."""
    working: tuple[int, ...]
    """The nodes that can compute a bit. The others have no laws."""
    replies: bool
    powered: bool
    is_rotated: bool
    """Whether Q's rows stand for a basis of the channels' span, and not for the antennas."""
    spare_beams: int = 0
    """Columns of V beyond those that some optimum needs."""

    @classmethod
    def of(cls, batch: Batch, basis: str = SPAN, spare_beams: int = 0) -> "Layout":
        numbers, (_, nodes, antennas) = batch.numbers[0], batch.channels.shape
        ideal = {key: IDEAL_DEVICE[key] for key in NUMERIC_LIMITS} | {"snr_gap": 1}
        limits = ((key, _where(numbers[key] != default)) for key, default in ideal.items())
        # A harvester that nothing reaches gives 0 by any law, and the linear one says so best.
        kinds = zip(numbers["harvester"].tolist(), batch.channels[0].any(axis=1), strict=True)
        return cls(
            basis,
            antennas if basis == FULL else min(nodes, antennas),
            tuple(HARVESTERS[int(kind)] if reached else LINEAR for kind, reached in kinds),
            tuple(limit for limit in limits if limit[1]),
            _where(batch.problem.nodes["most_bits"] > 0),
            bool(numbers["result_ratio"][0]),
            bool(numbers["max_power"][0]),
            basis == SPAN and antennas > nodes,
            spare_beams,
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
    m: Any, scenario: Scenario, layout: Layout, on_change: Callable[..., bool] | None = None
) -> None:
    m.nodes = FixedSet(range(scenario.helpers + 1), doc="The user, 0, and the helpers")
    m.helpers = FixedSet(range(1, scenario.helpers + 1))
    indices = dict.fromkeys(DEVICE_KEYS, m.nodes) | {"link_gain": m.helpers} | dict(layout.limits)
    for key in KEYS:
        if key in SYSTEM_KEYS or key in indices:
            sets = [] if key in SCALAR_KEYS else [indices[key]]
            # The scenario judges each value, so that a bad one gets the scenario's own message.
            free = {"mutable": True, "within": Anything, "validate": on_change}
            values = _values(scenario, key, *sets)
            m.add_component(key, Param(*sets, initialize=values, **free, doc=_MEANINGS[key]))


def store_data(parts: dict[str, Any], scenario: Scenario) -> None:
    for key in parts.keys() & KEYS:
        parts[key].store_values(_values(scenario, key, parts[key].index_set()), check=False)


def changed_data(parts: dict[str, Any], scenario: Scenario) -> dict[str, Any]:
    """Where the parameters differ from a scenario, as arguments for its `replace`."""
    changes: dict[str, Any] = {}
    for key in (key for key in KEYS if key in parts):
        given = {index: _number(entry) for index, entry in parts[key].items()}
        if key in SCALAR_KEYS:
            changes |= {key: given[None]} if given[None] != getattr(scenario, key) else {}
        elif (new := (old := _column(scenario, key)) | given) != old:
            changes[_attribute(key)] = list(new.values())
    return changes


def _values(scenario: Scenario, key: str, nodes: Iterable[int] = ()) -> Any:
    if key in SCALAR_KEYS:
        return getattr(scenario, key)
    column = _column(scenario, key)
    return {k: column[k] for k in nodes}


def _attribute(key: str) -> str:
    return "link_gains" if key == "link_gain" else key


def _column(scenario: Scenario, key: str) -> dict[int, float]:
    return dict(enumerate(getattr(scenario, _attribute(key)).tolist(), int(key == "link_gain")))


def _number(entry: Any) -> float:
    given = value(entry, exception=False)
    if isinstance(given, Real) and not isinstance(given, bool | np.bool_) and math.isfinite(given):
        return float(given)
    is_limit = entry.parent_component().local_name in NUMERIC_LIMITS
    hint = "; to lift a limit, build a model of a scenario without it" if is_limit else ""
    raise ScenarioError(
        f"{entry.name}: must be a finite number in SI units, not {shown(given)}{hint}"
    )
