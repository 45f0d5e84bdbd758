"""From the tables of a scenario file to a checked description, with all mistakes at once."""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np

from wpmec_pyomo.scenario import _values as values
from wpmec_pyomo.scenario._description import Description, Node, Recording
from wpmec_pyomo.scenario._errors import Mistakes, ScenarioError, require_network_size, shown
from wpmec_pyomo.scenario._hints import unknown_key
from wpmec_pyomo.scenario._keys import (
    DEVICES,
    FADING,
    FIELDS,
    FILE_TABLES,
    HARVEST_LIMITS,
    HELPER,
    KEYS,
    LIMITS,
    LINEAR,
    NODE_LISTS,
    TOP,
    TOP_LEVEL,
    USER,
    Key,
    keys_in,
)
from wpmec_pyomo.scenario._links import Links, Nodes
from wpmec_pyomo.scenario._propagation import Fading
from wpmec_pyomo.scenario._values import Tables

UNREAD = object()
"""Stands for a value whose file could not be read, which has been reported already."""
_KEYS_OF_USERS = ("link_gains", "helper_distances")
_KEYS_OF_HELPERS = ("link_gain", "user_distance")
# No law uses these on a mains-powered helper, so it may leave them out and take the first user's.
_ENERGY_KEYS = ("harvest_efficiency", "capacitance")


def read_top(data: object, mistakes: Mistakes) -> Tables:
    """The known entries of the top table, with a table of its own for each user and helper."""
    top = values.read_table(data, "", TOP_LEVEL, mistakes, unknown_key)
    if "user" in top and "users" in top:
        raise ScenarioError("user: is given together with users; write [user] or [[users]]")
    counted = {name: _counted(top[name], name, mistakes) for name in NODE_LISTS if name in top}
    if counted.get("users") == []:
        mistakes.add("users: needs at least one [[users]] table")
        mistakes.raise_any()
    sizes = {name: sum(count for _, count in tables) for name, tables in counted.items()}
    require_network_size(sizes.get("users", 1), sizes.get("helpers", 0))
    for name, tables in counted.items():
        top[name] = [_copy(table, n, count) for table, count in tables for n in range(count)]
    return top


def _counted(given: object, name: str, mistakes: Mistakes) -> list[tuple[Any, int]]:
    """Each table of a list of nodes, without its `count`, and that number."""
    if not isinstance(given, list | tuple):
        example = f"; for that many alike, give one table count = {given}" * (type(given) is int)
        mistakes.add(
            f"{name}: expected a list of tables, written [[{name}]] in TOML, "
            f"not {shown(given)}{example}"
        )
        return [(UNREAD, 1)] * (name == "users")
    counted, number = [], 1
    for table in given:
        keys, count = table if isinstance(table, Mapping) else (), 1
        if spelt := [key for key in keys if values.plain_key(key) == "count"]:
            with mistakes.at(f"{name}.{number}.count"):
                if len(spelt) > 1:
                    raise ScenarioError("given twice (letter case does not tell keys apart)")
                count = KEYS["count"].read(table[spelt[0]])
            table = {key: value for key, value in table.items() if key not in spelt}
        counted.append((table, count))
        number += count
    return counted


def _copy(table: Any, index: int, count: int) -> Any:
    """One of the nodes that a table stands for. A name is numbered, as in "sensor 2"."""
    if count == 1:
        return table
    named = (k for k, v in table.items() if values.plain_key(k) == "name" and isinstance(v, str))
    return {**table, **{key: f"{table[key]} {index + 1}" for key in named if table[key]}}


def has_flag(table: object, key: str) -> bool:
    """Whether an unchecked helper is an `access_point`, or is `mains_powered` as those are."""
    for name in {key, "access_point"}:
        with suppress(ScenarioError):  # The parser reports it.
            if values.read_flag(values.keyed(table).get(name, False)):
                return True
    return False


def parse_description(data: object, mistakes: Mistakes | None = None) -> Description:
    """Check the tables of a scenario. Mistakes that the caller found are reported with ours."""
    mistakes = mistakes or Mistakes()
    return _Parser(mistakes).description(read_top(data, mistakes))


def _means_default(key: Key, given: object) -> bool:
    """Whether a node asks for a field's default. TOML has no null, so there inf lifts a cap."""
    if key.default is None or key.name not in FIELDS or not key.is_per_node:
        return False
    if isinstance(given, str):
        return key.default == math.inf and values.plain_key(given) == "inf"
    return given is None or (isinstance(given, float) and given == key.default)


def _harvests_linearly(node: dict[str, Any]) -> bool:
    return node.get("harvester", LINEAR) == LINEAR


def _without_defaults(table: dict[str, Any]) -> dict[str, Any]:
    kept = {k: v for k, v in table.items() if k not in FIELDS or v != FIELDS[k].default}
    if _harvests_linearly(table):
        kept.pop("saturation_power", None)
    return kept


@cache
def _required(place: str) -> list[str]:
    return [name for name, key in FIELDS.items() if place in key.places and key.default is None]


class _Parser:
    def __init__(self, mistakes: Mistakes) -> None:
        self.mistakes = mistakes
        self.bandwidth = 1.0

    def description(self, top: Tables) -> Description:
        for key in FILE_TABLES:
            if key in top:
                self.mistakes.add(f"{key}: files are read by load_scenario, not by from_dict")
        for key in _required(TOP):
            if key not in top:
                self.mistakes.add(f"{key}: missing")
        system = {"seed": KEYS["seed"].default} | self.entries(top, "", keys_in(TOP))
        system.pop("format_version", None)
        self.bandwidth = system.get("bandwidth") or 1.0
        fading = {key: KEYS[key].default for key in keys_in(FADING)}
        fading |= self.table(top.get("fading", {}), "fading", FADING)
        devices = self.table(top.get("devices", {}), "devices", DEVICES)
        users = self.nodes(top, "users", USER, devices)
        users = users or {"user": self.node(top.get("user", {}), "user", USER, devices)}
        helpers = self.nodes(top, "helpers", HELPER, devices)
        links = Links(users, helpers)
        if links.is_one_user:
            self.refuse_keys_of_several(system, users["user"])
        else:
            self.spread_links(users, helpers, len(links.linked))
        self.mistakes.add(*links.mistakes())
        self.require_device_keys(nodes := links.nodes)
        if "saturation_power" in devices and all(map(_harvests_linearly, nodes.values())):
            self.refuse_saturation(devices, "devices")
        system["antennas"] = self.antennas(system, nodes)
        self.mistakes.raise_any()
        self.mistakes.add(*links.gain_mistakes(Fading(**fading)))
        self.mistakes.raise_any()
        for helper in helpers.values():
            if helper.get("mains_powered"):
                helper.pop("energy_channel", None)
        return Description(
            **_without_defaults(system),
            fading=Fading(**fading),
            nodes=tuple(Node(**_without_defaults(node)) for node in nodes.values()),
            users=None if links.is_one_user else len(users),
        )

    def table(self, given: object, path: str, place: str) -> dict[str, Any]:
        if given is UNREAD:
            return dict.fromkeys(("energy_channel", "link_gains"))
        table = values.read_table(given, path, keys_in(place), self.mistakes, unknown_key)
        return self.entries(table, path, keys_in(place))

    def entries(self, table: dict[str, Any], path: str, keys: Iterable[str]) -> dict[str, Any]:
        """The checked values. A faulty one is None, so that it is not also called missing."""
        checked: dict[str, Any] = {key: None for key in keys if key in table}
        for key in checked:
            try:  # Much faster than `Mistakes.at`, and `replace` comes here for every value.
                checked[key] = self.value(KEYS[key], table[key])
            except ScenarioError as error:
                self.mistakes.keep(error, values.dotted(path, key))
        return checked

    def value(self, key: Key, given: Any) -> Any:
        if given is UNREAD or (key.name == "name" and given is None):
            return None
        if isinstance(given, Recording):
            return given
        return key.default if _means_default(key, given) else key.read(given, self.bandwidth)

    def nodes(self, top: Tables, name: str, place: str, devices: dict[str, Any]) -> Nodes:
        paths = {f"{name}.{n}": table for n, table in enumerate(top.get(name, ()), 1)}
        return {path: self.node(table, path, place, devices) for path, table in paths.items()}

    def node(self, given: object, path: str, place: str, devices: dict[str, Any]) -> dict[str, Any]:
        node = self.table(given, path, place)
        if node.pop("access_point", None):
            if node.get("mains_powered") is False:
                self.mistakes.add(f"{path}.mains_powered: is false, but an access point always is")
            node |= {"access_point": True, "mains_powered": True}
        if node.get("mains_powered"):
            for key in HARVEST_LIMITS:
                if node.get(key) not in (None, KEYS[key].default):
                    self.mistakes.add(
                        f"{path}.{key}: has no effect on a mains-powered helper, "
                        "which has no energy budget"
                    )
            return {key: value for key, value in devices.items() if key not in LIMITS} | node
        whole = devices | node
        if _harvests_linearly(whole):
            self.refuse_saturation(node, path)
        elif whole["harvester"] and whole.get("saturation_power", math.inf) == math.inf:
            self.mistakes.add(
                f"{path if 'harvester' in node else 'devices'}.saturation_power: missing; "
                f"a {whole['harvester']} harvester needs the most watts that it gives"
            )
        return whole

    def refuse_keys_of_several(self, system: dict[str, Any], user: dict[str, Any]) -> None:
        """Keys that mean nothing under [user]."""
        for key in ("objective", "weight", "count", *_KEYS_OF_USERS):
            where, table = (key, system) if key == "objective" else (f"user.{key}", user)
            if table.get(key) not in (None, KEYS[key].default):
                other = ", or give each helper its link_gain or user_distance"
                self.mistakes.add(
                    f"{where}: is for several users; write [[users]] in place of [user]"
                    + other * (key in _KEYS_OF_USERS)
                )

    def spread_links(self, users: Nodes, helpers: Nodes, linked: int) -> None:
        """Give each of [[users]] an entry for each helper that is not an access point."""
        for path, helper in helpers.items():
            for key in helper.keys() & _KEYS_OF_HELPERS:
                self.mistakes.add(
                    f"{path}.{key}: is for the one user of [user]; "
                    "give each of the [[users]] its link_gains or helper_distances"
                )
        calls_for = f"{linked} helper{'s' * (linked != 1)}"
        calls_for += " besides the access point, which has no entry" * (linked < len(helpers))
        for path, user in users.items():
            for key in _KEYS_OF_USERS:
                if (given := user.get(key)) is None or isinstance(given, Recording):
                    continue
                listed = given if isinstance(given, tuple) else (given,) * max(linked, 1)
                if len(listed) != linked:
                    entries = f"{len(listed)} entr{'y' if len(listed) == 1 else 'ies'}"
                    self.mistakes.add(
                        f"{path}.{key}: has {entries}, but the scenario has {calls_for}"
                    )
                user[key] = np.array(listed) if key == "link_gains" else listed

    def refuse_saturation(self, table: dict[str, Any], path: str) -> None:
        if table.get("saturation_power") not in (None, math.inf):
            self.mistakes.add(
                f"{path}.saturation_power: has no effect on a linear harvester; "
                'set harvester = "clipped" or "rational"'
            )

    def require_device_keys(self, nodes: Nodes) -> None:
        for key in _required(DEVICES):
            lacking = [path for path, node in nodes.items() if key not in node]
            if key in _ENERGY_KEYS and 0 < len(lacking) < len(nodes):
                for path in [path for path in lacking if nodes[path].get("mains_powered")]:
                    nodes[path][key] = next(iter(nodes.values())).get(key)
                    lacking.remove(path)
            for path in ["devices"] if len(lacking) == len(nodes) else lacking:
                self.mistakes.add(f"{path}.{key}: missing; give it in [devices] or on every node")

    def antennas(self, system: dict[str, Any], nodes: Nodes) -> int | None:
        count, source = system.get("antennas"), "antennas is"
        for path, node in nodes.items():
            channel = node.get("energy_channel")
            if channel is None:
                continue
            length = (channel.values if isinstance(channel, Recording) else channel).shape[-1]
            if count is None:
                count, source = length, f"{path}.energy_channel has"
            elif length != count:
                self.mistakes.add(
                    f"{path}.energy_channel: has {length} entries, but {source} {count}"
                )
        if "antennas" not in system and not any("energy_channel" in n for n in nodes.values()):
            self.mistakes.add("antennas: missing; it is needed to draw the channels")
        return count
