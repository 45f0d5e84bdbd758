"""One instance of the problem: every value known, in SI units."""

from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from wpmec_pyomo.scenario._description import (
    DEVICE_KEYS,
    IDEAL_DEVICE,
    LIMIT_KEYS,
    SYSTEM_KEYS,
    Description,
)
from wpmec_pyomo.scenario._errors import Mistakes, ScenarioError, require_choice
from wpmec_pyomo.scenario._parsing import parse_description
from wpmec_pyomo.scenario._units import engineering
from wpmec_pyomo.scenario._values import HARVESTERS, Array, read_list

_FIELDS = (
    *SYSTEM_KEYS, "snr_gap", *DEVICE_KEYS, *LIMIT_KEYS, "energy_channels", "link_gains", "names",
)  # fmt: skip
_NUMBER_KEYS = (*SYSTEM_KEYS, "snr_gap", *DEVICE_KEYS, *LIMIT_KEYS)
NUMBERS = np.dtype([(key, float) for key in _NUMBER_KEYS], align=True)
"""All that a node needs of a scenario but the channels. A harvester is its place in HARVESTERS."""
_Limit = ArrayLike | Sequence[float | str | None] | None


class Scenario:
    """An immutable, validated scenario. Node 0 is the user, and nodes 1 to K are the helpers.

    `energy_channels` has a row for each node and a column for each antenna, and `link_gains`
    has an entry for each helper. A device's value is one for all nodes, or one for each.
    For a limit, None means that there is none, and a cap's attribute then holds infinity.
    Any quantity may be text with a unit. Bad input raises `ScenarioError`.
    """

    block_duration: float
    max_power: float
    bandwidth: float
    result_ratio: float
    harvest_efficiency: Array
    capacitance: Array
    cycles_per_bit: Array
    noise_power: Array
    energy_channels: Array
    link_gains: Array
    names: tuple[str | None, ...]
    snr_gap: float
    max_cpu_frequency: Array
    max_transmit_power: Array
    circuit_power: Array
    stored_energy: Array
    harvester: tuple[str, ...]
    saturation_power: Array

    def __init__(
        self,
        *,
        block_duration: float | str,
        max_power: float | str,
        bandwidth: float | str,
        result_ratio: float | str,
        harvest_efficiency: ArrayLike,
        capacitance: ArrayLike,
        cycles_per_bit: ArrayLike,
        noise_power: ArrayLike,
        energy_channels: ArrayLike,
        link_gains: ArrayLike = (),
        names: Sequence[str | None] | None = None,
        snr_gap: float | str = 1.0,
        max_cpu_frequency: _Limit = None,
        max_transmit_power: _Limit = None,
        circuit_power: _Limit = None,
        stored_energy: _Limit = None,
        harvester: _Limit = None,
        saturation_power: _Limit = None,
    ) -> None:
        given = dict(locals())
        devices = {key: given[key] for key in (*DEVICE_KEYS, *LIMIT_KEYS)}
        tables = {key: given[key] for key in (*SYSTEM_KEYS, "snr_gap")}
        tables |= _node_tables(energy_channels, link_gains, devices, names)
        vars(self).update(vars(Scenario.from_dict(tables)))

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Scenario":
        """Make a scenario from the keys of a scenario file, drawing channels where needed."""
        return draw(parse_description(data), range(1))[0]

    def to_dict(self) -> dict[str, Any]:
        """The explicit form: every value on every node, in SI, but no limit that is not set."""
        nodes = []
        for k, name in enumerate(self.names):
            node: dict[str, Any] = {} if name is None else {"name": name}
            node |= {key: float(getattr(self, key)[k]) for key in DEVICE_KEYS}
            for key, ideal in IDEAL_DEVICE.items():
                if (value := getattr(self, key)[k]) != ideal:
                    node[key] = type(ideal)(value)
            node["energy_channel"] = complex_to_pairs(self.energy_channels[k])
            nodes.append(node | ({"link_gain": float(self.link_gains[k - 1])} if k else {}))
        system = {key: getattr(self, key) for key in SYSTEM_KEYS}
        system |= {"snr_gap": self.snr_gap} if self.snr_gap != 1 else {}
        # The oldest format that holds the scenario, so that older releases still read it.
        version = 2 if limit_keys(self) else 1
        return {"format_version": version, **system, "user": nodes[0], "helpers": nodes[1:]}

    def replace(self, **changes: Any) -> "Scenario":
        """A validated copy with some of the constructor's arguments changed."""
        for key in changes:
            require_choice("key", key, _FIELDS)
        kept = {key: getattr(self, key) for key in _FIELDS}
        # A limit that all the nodes share also holds for another number of nodes.
        kept |= {key: kept[key][0] for key in LIMIT_KEYS if len(set(kept[key])) == 1}
        return Scenario(**kept | changes)

    @property
    def antennas(self) -> int:
        return self.energy_channels.shape[1]

    @property
    def helpers(self) -> int:
        return len(self.link_gains)

    @property
    def labels(self) -> list[str]:
        """Each node's name, or "user" and "helper k" where it has none."""
        return [name or (f"helper {k}" if k else "user") for k, name in enumerate(self.names)]

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"a Scenario is immutable; use replace({name}=...)")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError("a Scenario is immutable")

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickling and copying make arrays writable again.
        vars(self).update(
            {key: frozen(v) if isinstance(v, np.ndarray) else v for key, v in state.items()}
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scenario) and all(
            np.array_equal(getattr(self, key), getattr(other, key)) for key in _FIELDS
        )

    def __hash__(self) -> int:
        return hash((self.block_duration, self.max_power, *self.energy_channels[:, 0].tolist()))

    def __repr__(self) -> str:
        return (
            f"<Scenario N={self.antennas}, K={self.helpers}, "
            f"T={engineering(self.block_duration, 's')}, P={engineering(self.max_power, 'W')}, "
            f"B={engineering(self.bandwidth, 'Hz')}, result_ratio={self.result_ratio:g}>"
        )


def draw(description: Description, draws: range) -> list[Scenario]:
    """The scenarios of consecutive draws of a description, which is already checked."""
    nodes = description.nodes
    shared = {key: getattr(description, key) for key in SYSTEM_KEYS}
    shared |= {key: frozen(np.array([getattr(n, key) for n in nodes])) for key in DEVICE_KEYS}
    for key, ideal in IDEAL_DEVICE.items():
        column = [ideal if (value := getattr(node, key)) is None else value for node in nodes]
        shared[key] = tuple(column) if key == "harvester" else frozen(np.array(column))
    shared["snr_gap"] = description.snr_gap or 1.0
    shared["names"] = tuple(node.name for node in nodes)
    columns = shared | {"harvester": [HARVESTERS.index(kind) for kind in shared["harvester"]]}
    shared["_numbers"] = np.empty((len(nodes), len(_NUMBER_KEYS)))
    for place, key in enumerate(_NUMBER_KEYS):
        shared["_numbers"][:, place] = columns[key]
    scenarios = []
    for channels, gains in zip(*map(frozen, description.channels(draws)), strict=True):
        scenario = object.__new__(Scenario)
        vars(scenario).update(shared, energy_channels=channels, link_gains=gains)
        scenarios.append(scenario)
    return scenarios


def numbers_of(scenario: Scenario) -> Array:
    """A row of plain floats for each node, in the order of NUMBERS."""
    return vars(scenario)["_numbers"]


def limit_keys(scenario: Scenario) -> list[str]:
    """The keys by which a scenario departs from the paper's ideal devices."""
    keys = [k for k, ideal in IDEAL_DEVICE.items() if any(v != ideal for v in getattr(scenario, k))]
    return keys + ["snr_gap"] * (scenario.snr_gap != 1)


def require_scenario(given: object) -> None:
    if not isinstance(given, Scenario):
        raise ScenarioError(
            f"expected a Scenario, not {type(given).__name__}; "
            "make one with load_scenario or Scenario.from_dict"
        )


def frozen(array: Array) -> Array:
    array.flags.writeable = False
    return array


def complex_to_pairs(array: Array) -> list[Any]:
    return np.stack([array.real, array.imag], axis=-1).tolist()


def _node_tables(
    channels: object, link_gains: object, devices: dict[str, Any], names: object
) -> dict[str, Any]:
    mistakes = Mistakes()
    with mistakes.at("energy_channels"):
        nodes: list[dict[str, Any]] = [{"energy_channel": row} for row in read_list(channels)]
        if not nodes:
            raise ScenarioError("needs a row for the user")
    mistakes.raise_any()

    def spread(argument: str, key: str, given: object, targets: list[dict[str, Any]]) -> None:
        with mistakes.at(argument):
            if len(entries := read_list(given)) != len(targets):
                raise ScenarioError(
                    f"has {len(entries)} entries, but the {len(nodes)} rows of "
                    f"energy_channels call for {len(targets)}"
                )
            for node, entry in zip(targets, entries, strict=True):
                if entry is not None:
                    node[key] = entry

    spread("link_gains", "link_gain", link_gains, nodes[1:])
    if names is not None:
        spread("names", "name", names, nodes)
    common = {}
    for key, given in devices.items():
        if isinstance(given, list | tuple) or np.ndim(given):
            spread(key, key, given, nodes)
        else:
            common[key] = given
    mistakes.raise_any()
    return {"devices": common, "user": nodes[0], "helpers": nodes[1:]}
