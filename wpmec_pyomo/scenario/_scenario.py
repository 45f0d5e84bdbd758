"""The problem's data: a scenario with every value known, in SI units, and a task to meet in it."""

from __future__ import annotations

import inspect
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from wpmec_pyomo.scenario._description import Description
from wpmec_pyomo.scenario._errors import (
    Mistakes,
    ScenarioError,
    located,
    require_network_size,
    shown,
)
from wpmec_pyomo.scenario._hints import unknown_key
from wpmec_pyomo.scenario._keys import (
    DEVICES,
    FIELDS,
    HELPER,
    KEYS,
    LIMITS,
    MAX_POWER,
    SEPARATE_BAND,
    SUM,
    TASK,
    TOP_LEVEL,
    USER,
    Choice,
    Key,
    keys_in,
)
from wpmec_pyomo.scenario._parsing import parse_description
from wpmec_pyomo.scenario._units import engineering
from wpmec_pyomo.scenario._values import Array, is_list, read_count, read_list, read_table

NUMBERS = np.dtype([(name, float) for name in FIELDS], align=True)
"""A node's record of all the fields. A choice, such as the harvester, is held as its index."""
_ARGUMENTS = (*FIELDS, "energy_channels", "link_gains", "names", "users")
_TOP_FIELDS = {name: key for name, key in FIELDS.items() if not key.is_per_node}
_NODE_FIELDS = {name: key for name, key in FIELDS.items() if key.is_per_node}
_USERS_SINCE = 3
Limit = ArrayLike | Sequence[float | str | None] | None


class Scenario:
    """One instance of the problem, validated and immutable.

    The nodes are the U users and then the K helpers. A quantity is a number in SI units, or text
    with a unit, such as "35 dBm". A node's value is given once for all nodes, or as a list with an
    entry for each; `weight` has entries for the users alone, and `mains_powered` for the helpers.
    For a node's optional value, None means the default. A device limit that is given once skips
    the mains-powered helpers.

    Each parameter is also an attribute, in SI units. A node's value is then a read-only array,
    or a tuple of text, with an entry for each node. A cap that is not set is infinite.

    Parameters
    ----------
    {fields}
    energy_channels : array_like of complex, shape (U + K, N)
        g, the amplitude from each of the transmitter's N antennas to each node. The row of a
        mains-powered helper is ignored, and held as zeros.
    link_gains : array_like, shape (K,), or (U, K) with `users`
        h, the power gain between each user and each helper.
    names : sequence of str or None, optional
        A name for each node, shown in tables and plots.
    users : int, optional
        U, the number of users. With it, link gains and results have a first axis of users, also
        if U is 1. Without it there is one user and no such axis.

    Attributes
    ----------
    antennas : int
        N, the number of the transmitter's antennas.
    helpers : int
        K, the number of helpers.
    labels : list of str
        Each node's name, or "user", "user u" and "helper k" where it has none.

    Raises
    ------
    ScenarioError
        If a value is missing, malformed or out of range. All mistakes are listed at once.

    See Also
    --------
    load_scenario : Read a scenario from a file, or take the paper's.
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
    weight: Array
    mains_powered: Array
    charging: str
    objective: str
    users: int | None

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
        max_cpu_frequency: Limit = None,
        max_transmit_power: Limit = None,
        circuit_power: Limit = None,
        stored_energy: Limit = None,
        harvester: Limit = None,
        saturation_power: Limit = None,
        users: int | None = None,
        weight: Limit = None,
        mains_powered: Limit = None,
        charging: str = SEPARATE_BAND,
        objective: str = SUM,
    ) -> None:
        vars(self).update(vars(_from_arguments(dict(locals()))))

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Scenario:
        """Make a scenario from the keys of a scenario file.

        Parameters
        ----------
        data : mapping
            What `to_dict` returns, or any tables that a scenario file may hold, except those
            that name channel files. Channels that are not given are those of draw 0.

        Returns
        -------
        Scenario

        Raises
        ------
        ScenarioError
            If a key is unknown or missing, or a value is not valid.
        """
        return draw(parse_description(data), range(1))[0]

    def to_dict(self) -> dict[str, Any]:
        """Give the explicit form, from which `from_dict` makes an equal scenario.

        Returns
        -------
        dict
            Plain data for JSON, with every value on its own node, in SI units. A complex number
            is a pair [re, im]. Keys at their defaults are left out, and `format_version` is the
            oldest that holds the rest, so that older releases can read it.
        """
        nodes: list[dict[str, Any]] = [{} if n is None else {"name": n} for n in self.names]
        users = self.users or 1
        for name, key in _NODE_FIELDS.items():
            for node, value in zip(nodes[_nodes_with(key, users)], _listed(self, key), strict=True):
                if value != key.default:
                    node[name] = value
        for node, channel in zip(nodes, complex_to_pairs(self.energy_channels), strict=True):
            node["energy_channel"] = channel
        holders, name = (nodes[:users], "link_gains") if self.users else (nodes[1:], "link_gain")
        for node, gains in zip(holders, self.link_gains.tolist(), strict=True):
            node[name] = gains
        top = {n: value for n, k in _TOP_FIELDS.items() if (value := getattr(self, n)) != k.default}
        return {"format_version": format_version(self), **top, **_node_tables(nodes, self.users)}

    def replace(self, **changes: Any) -> Scenario:
        """Make a copy with some values changed.

        Parameters
        ----------
        **changes
            Any of the constructor's parameters, such as ``max_power="30 dBm"``.

        Returns
        -------
        Scenario

        Raises
        ------
        ScenarioError
            If a name is not a parameter, or the new scenario is not valid.
        """
        for name in changes:
            if name not in _ARGUMENTS:
                raise ScenarioError(f"{shown(name)}: {_not_an_argument(name)}")
        kept = {name: getattr(self, name) for name in _ARGUMENTS}
        # An optional value that the nodes share also holds for another number of nodes. Given
        # once, a limit skips mains-powered helpers, so where they matter it stays a list.
        skips = "mains_powered" in changes or self.mains_powered.any()
        for name, key in _NODE_FIELDS.items():
            if key.default is not None and len(shared := set(_listed(self, key))) < 2:
                if shared <= {key.default}:
                    kept[name] = None
                elif not (skips and name in LIMITS):
                    kept[name] = shared.pop()
        return _from_arguments(kept | changes)

    @property
    def antennas(self) -> int:
        """N, the number of the transmitter's antennas."""
        return self.energy_channels.shape[1]

    @property
    def helpers(self) -> int:
        """K, the number of helpers."""
        return self.link_gains.shape[-1]

    @property
    def labels(self) -> list[str]:
        """Each node's name, or "user", "user u" and "helper k" where it has none."""
        roles = [f"user {u + 1}" for u in range(self.users)] if self.users else ["user"]
        roles += [f"helper {k + 1}" for k in range(self.helpers)]
        return [name or role for name, role in zip(self.names, roles, strict=True)]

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
            np.array_equal(getattr(self, key), getattr(other, key)) for key in _ARGUMENTS
        )

    def __hash__(self) -> int:
        return hash((self.block_duration, self.max_power, *self.energy_channels[:, 0].tolist()))

    def __repr__(self) -> str:
        users = f"U={self.users}, " if self.users else ""
        choices = {self.charging: SEPARATE_BAND, self.objective: SUM}
        chosen = "".join(f", {word}" for word, default in choices.items() if word != default)
        return (
            f"<Scenario N={self.antennas}, {users}K={self.helpers}, "
            f"T={engineering(self.block_duration, 's')}, P={engineering(self.max_power, 'W')}, "
            f"B={engineering(self.bandwidth, 'Hz')}, result_ratio={self.result_ratio:g}{chosen}>"
        )


def _not_an_argument(name: str) -> str:
    if name in ("antennas", "helpers"):
        return (
            "follows from the shape of energy_channels; replace those, or change it in the "
            "tables that load_scenario reads, which draws new channels"
        )
    if name in KEYS or name in TOP_LEVEL:
        plural = f"; here write {name}s" * (f"{name}s" in _ARGUMENTS)
        return f"is a key of the tables that load_scenario reads{plural or '; change it there'}"
    return unknown_key(name, _ARGUMENTS)


def _documented(key: Key) -> str:
    """A field's entry under Parameters."""
    kind = key.kind.type_name + (" or a list of them" if key.is_per_node else "")
    default = "" if key.default is None else f", default {key.default!r}"
    return f"{key.name} : {kind}{default}\n    {key.doc}."


if Scenario.__doc__:  # Python 3.13 takes the indent off a docstring, and -OO drops it.
    Scenario.__doc__ = inspect.cleandoc(Scenario.__doc__).format(
        fields="\n".join(map(_documented, FIELDS.values()))
    )


def draw(description: Description, draws: range) -> list[Scenario]:
    """The scenarios of consecutive draws of a description, which is already checked."""
    nodes = description.nodes
    numbers = np.empty((len(nodes), len(FIELDS)))
    shared: dict[str, Any] = {"names": tuple(node.name for node in nodes), "_numbers": numbers}
    shared["users"] = description.users
    for index, (name, key) in enumerate(FIELDS.items()):
        holders = nodes if key.is_per_node else (description,)
        column = [key.default if (v := getattr(holder, name)) is None else v for holder in holders]
        choices = key.kind.choices if isinstance(key.kind, Choice) else ()
        numbers[:, index] = [*map(choices.index, column)] if choices else column
        if key.is_per_node:
            own = column[_nodes_with(key, description.users or 1)]
            shared[name] = tuple(own) if choices else frozen(np.array(own, type(column[0])))
        else:
            shared[name] = column[0]
    scenarios = []
    for channels, gains in zip(*map(frozen, description.channels(draws)), strict=True):
        scenario = object.__new__(Scenario)
        vars(scenario).update(shared, energy_channels=channels, link_gains=gains)
        scenarios.append(scenario)
    return scenarios


def _nodes_with(key: Key, users: int) -> slice:
    """The nodes that may have a key: the users, the helpers, or all."""
    return slice(0 if USER in key.places else users, None if HELPER in key.places else users)


def _listed(scenario: Scenario, key: Key) -> Sequence[Any]:
    """A field's values as Python's own types."""
    value = getattr(scenario, key.name)
    if not key.is_per_node:
        return (value,)
    return value if isinstance(value, tuple) else value.tolist()


def numbers_of(scenario: Scenario) -> Array:
    """Nodes × fields, to be viewed as NUMBERS. A node that cannot have a key holds its default."""
    return vars(scenario)["_numbers"]


def non_default_keys(scenario: Scenario) -> list[str]:
    """The keys beyond the paper's problem that a scenario uses: `users`, then the nodes' keys."""
    return ["users"] * bool(scenario.users) + [
        key.name
        for key in (*_NODE_FIELDS.values(), *_TOP_FIELDS.values())
        if key.default is not None and any(v != key.default for v in _listed(scenario, key))
    ]


def limit_keys(scenario: Scenario) -> list[str]:
    """The device limits that a scenario sets, of which `snr_gap` is one."""
    return [name for name in non_default_keys(scenario) if name in LIMITS]


def format_version(scenario: Scenario) -> int:
    """The oldest format that can hold a scenario."""
    if scenario.users:
        return _USERS_SINCE
    return max((KEYS[name].since for name in non_default_keys(scenario)), default=1)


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


def _node_tables(nodes: list[dict[str, Any]], users: int | None) -> dict[str, Any]:
    first = {"users": nodes[:users]} if users else {"user": nodes[0]}
    return first | {"helpers": nodes[users or 1 :]}


def _from_arguments(arguments: dict[str, Any]) -> Scenario:
    """Arrange the constructor's arguments as a file's tables, so that one parser checks both."""
    mistakes, several = Mistakes(), arguments["users"]
    if several is not None:
        with located("users"):
            require_network_size(several := read_count(several, least=1), 0)
    users = several or 1
    with located("energy_channels"):
        rows = read_list(arguments["energy_channels"])
        if len(rows) < users:
            each = f"each of the {users} users" if users > 1 else "the user"
            raise ScenarioError(f"needs a row for {each}")
        require_network_size(users, len(rows) - users)
    nodes: list[dict[str, Any]] = [{"energy_channel": row} for row in rows]

    def assign(argument: str, key: Key) -> None:
        """Give each node that may have the key its entry of the argument."""
        targets = nodes[_nodes_with(key, users)]
        with mistakes.at(argument):
            if len(entries := read_list(arguments[argument])) != len(targets):
                whose = f", one for each {key.places[0]}" * (len(key.places) == 1)
                raise ScenarioError(
                    f"has {len(entries)} entries, but the {len(nodes)} rows of "
                    f"energy_channels call for {len(targets)}{whose}"
                )
            for node, entry in zip(targets, entries, strict=True):
                if entry is not None:
                    node[key.name] = entry

    with mistakes.at("link_gains"):
        if _has_gains(arguments["link_gains"], several, len(nodes) - users):
            assign("link_gains", KEYS["link_gains" if several else "link_gain"])
    if arguments["names"] is not None:
        assign("names", KEYS["name"])
    devices: dict[str, Any] = {}
    for name, key in _NODE_FIELDS.items():
        if is_list(given := arguments[name]):
            assign(name, key)
        elif given is not None or key.default is None:
            for table in [devices] if DEVICES in key.places else nodes[_nodes_with(key, users)]:
                table[name] = given
    mistakes.raise_any()
    top = {name: arguments[name] for name in _TOP_FIELDS}
    return Scenario.from_dict(top | {"devices": devices} | _node_tables(nodes, several))


def _has_gains(given: object, users: int | None, helpers: int) -> bool:
    """Whether there are link gains to assign. Their axes must be those that `users` chose."""
    rows = read_list(given)
    if not users:
        if rows and is_list(rows[0]):
            raise ScenarioError("has rows, as for several users; give their number as users")
        return True
    lengths = {len(row) if is_list(row) else None for row in rows}
    if (len(rows), lengths) != (users, {helpers}) and (rows or helpers):
        shape = " × ".join(str(size) for size in (len(rows), *lengths) if size is not None)
        found = "rows of different lengths" if len(lengths) > 1 else f"the shape {shape}"
        raise ScenarioError(f"has {found}, but must be {users} × {helpers}, users × helpers")
    return bool(helpers)


class Task(NamedTuple):
    """A number of bits to compute, and the key whose least sufficient value is sought."""

    bits: float | tuple[float, ...]
    """One number for every user, or each user's own."""
    least: str = MAX_POWER


def task_bits(task: Task, scenario: Scenario | Description) -> Array:
    """The bits that each user must compute."""
    users = scenario.users or 1
    if isinstance(task.bits, tuple) and len(task.bits) != users:
        raise ScenarioError(
            f"the task lists bits for {len(task.bits)} users, but the scenario has {users}; "
            "give one number for all, or one for each"
        )
    return np.full(users, task.bits, float)


def read_task(given: object, path: str = "task") -> Task:
    """Check a [task] table."""
    mistakes, prefix = Mistakes(), path and f"{path}."
    table = read_table(given, path, keys_in(TASK), mistakes)
    if "bits" not in table:
        mistakes.add(f"{prefix}bits: missing")
    with mistakes.at(f"{prefix}bits"):
        bits = KEYS["bits"].read(table.get("bits", 1))
    with mistakes.at(f"{prefix}least"):
        least = KEYS["least"].read(table.get("least", MAX_POWER))
    mistakes.raise_any()
    return Task(bits, least)
