"""From the tables of a scenario file to a checked description, with all mistakes at once."""

import math
from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from typing import Any

from wpmec_pyomo.scenario import _values as values
from wpmec_pyomo.scenario._description import Description, Node, Recording
from wpmec_pyomo.scenario._errors import (
    LARGEST_MAGNITUDE,
    MAX_HELPERS,
    SMALLEST_MAGNITUDE,
    Mistakes,
    ScenarioError,
    require_at_most,
    shown,
)
from wpmec_pyomo.scenario._keys import (
    DEVICES,
    FADING,
    FIELDS,
    FILE_TABLES,
    HELPER,
    KEYS,
    LINEAR,
    TOP,
    TOP_LEVEL,
    USER,
    Key,
    keys_in,
)
from wpmec_pyomo.scenario._propagation import Fading, Ring, max_distance

Nodes = dict[str, dict[str, Any]]
"""Each node's values, under its path in the file, such as "helpers.2"."""
_EXPLICIT = {"transmitter_distance": "energy_channel", "user_distance": "link_gain"}
"""For each distance, the key that gives that link explicitly."""
UNREAD = object()
"""Stands for a value whose file could not be read, which has been reported already."""


def parse_description(data: object, mistakes: Mistakes | None = None) -> Description:
    """Check the tables of a scenario. Mistakes that the caller found are reported with ours."""
    return _Parser(mistakes or Mistakes()).description(data)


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

    def description(self, data: object) -> Description:
        top = values.read_table(data, "", TOP_LEVEL, self.mistakes)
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
        nodes = {"user": self.node(top.get("user", {}), "user", USER, devices)}
        for k, helper in enumerate(self.helper_tables(top.get("helpers", [])), 1):
            nodes[f"helpers.{k}"] = self.node(helper, f"helpers.{k}", HELPER, devices)
        for path, node in nodes.items():
            self.mistakes.add(*_link_mistakes(path, node, nodes))
        self.require_device_keys(nodes)
        if "saturation_power" in devices and all(map(_harvests_linearly, nodes.values())):
            self.refuse_saturation(devices, "devices")
        system["antennas"] = self.antennas(system, nodes)
        self.mistakes.raise_any()
        self.mistakes.add(*_gain_mistakes(Fading(**fading), nodes))
        self.mistakes.raise_any()
        return Description(
            **_without_defaults(system),
            fading=Fading(**fading),
            nodes=tuple(Node(**_without_defaults(node)) for node in nodes.values()),
        )

    def table(self, given: object, path: str, place: str) -> dict[str, Any]:
        if isinstance(given, Mapping):  # In TOML, a line that is added at the end joins a table.
            misplaced = [key for key in given if values.plain_key(key) in keys_in(TOP)]
            for key in misplaced:
                self.mistakes.add(f"{path}.{key}: belongs at the top, before the first table")
            given = {key: value for key, value in given.items() if key not in misplaced}
        keys = keys_in(place)
        return self.entries(values.read_table(given, path, keys, self.mistakes), path, keys)

    def entries(self, table: dict[str, Any], path: str, keys: Iterable[str]) -> dict[str, Any]:
        """The checked values. A faulty one is None, so that it is not also called missing."""
        checked: dict[str, Any] = {key: None for key in keys if key in table}
        for key in checked:
            with self.mistakes.at(values.dotted(path, key)):
                checked[key] = self.value(KEYS[key], table[key])
        return checked

    def value(self, key: Key, given: Any) -> Any:
        if given is UNREAD or (key.name == "name" and given is None):
            return None
        if isinstance(given, Recording):
            return given
        return key.default if _means_default(key, given) else key.read(given, self.bandwidth)

    def helper_tables(self, given: object) -> list[Any]:
        with self.mistakes.at("helpers"):
            if not isinstance(given, list | tuple):
                raise ScenarioError(
                    f"expected a list of tables, written [[helpers]] in TOML, not {shown(given)}"
                )
            require_at_most(len(given), MAX_HELPERS, "helpers")
            return list(given)
        return []

    def node(self, given: object, path: str, place: str, devices: dict[str, Any]) -> dict[str, Any]:
        node = self.table(given, path, place)
        whole = devices | node
        if _harvests_linearly(whole):
            self.refuse_saturation(node, path)
        elif whole["harvester"] and whole.get("saturation_power", math.inf) == math.inf:
            self.mistakes.add(
                f"{path if 'harvester' in node else 'devices'}.saturation_power: missing; "
                f"a {whole['harvester']} harvester needs the most watts that it gives"
            )
        return whole

    def refuse_saturation(self, table: dict[str, Any], path: str) -> None:
        if table.get("saturation_power") not in (None, math.inf):
            self.mistakes.add(
                f"{path}.saturation_power: has no effect on a linear harvester; "
                'set harvester = "clipped" or "rational"'
            )

    def require_device_keys(self, nodes: Nodes) -> None:
        for key in _required(DEVICES):
            lacking = [path for path, node in nodes.items() if key not in node]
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


def _is_helper(path: str) -> bool:
    return path.startswith("helpers.")


def _distance_keys(path: str) -> list[str]:
    return list(_EXPLICIT) if _is_helper(path) else ["transmitter_distance"]


def _link_mistakes(path: str, node: dict[str, Any], nodes: Nodes) -> Iterator[str]:
    """Each link is given in exactly one way: explicitly, by a distance, or by positions."""
    if "position" in node:
        yield from _position_mistakes(path, node, nodes)
        return
    for distance in _distance_keys(path):
        if (distance in node) == (_EXPLICIT[distance] in node):
            yield (
                f"{path}: has both {distance} and {_EXPLICIT[distance]}; give one of them"
                if distance in node
                else f"{path}: missing {distance} or {_EXPLICIT[distance]}, or a position"
            )
    if "angle" in node and "energy_channel" in node:
        yield f"{path}.angle: has no effect on an explicit energy_channel"


def _position_mistakes(path: str, node: dict[str, Any], nodes: Nodes) -> Iterator[str]:
    for key in (*_EXPLICIT, "angle"):
        if key in node:
            yield f"{path}: has both position and {key}, which follows from it; give one of them"
    if not _is_helper(path) and _is_around_user(node):
        yield "user.position: the user cannot be drawn around itself; write around = [x, y]"
    elif _needs_user(path, node) and "position" not in nodes["user"]:
        yield f"user.position: missing; {path}.position needs it"
    is_needed = not _is_helper(path) and any(_needs_user(*other) for other in nodes.items())
    if not is_needed and all(_EXPLICIT[key] in node for key in _distance_keys(path)):
        yield f"{path}.position: has no effect, as the node's channels are given explicitly"


def _is_around_user(node: dict[str, Any]) -> bool:
    return isinstance(node["position"], Ring) and node["position"].centre is None


def _needs_user(path: str, node: dict[str, Any]) -> bool:
    is_placed_helper = _is_helper(path) and "position" in node
    return is_placed_helper and ("link_gain" not in node or _is_around_user(node))


def _gain_mistakes(fading: Fading, nodes: Nodes) -> Iterator[str]:
    """Path gains that are out of range, for nodes that have no other mistake."""
    user = nodes["user"].get("position", 0j)
    for path, node in nodes.items():
        for key, other in zip(_distance_keys(path), (0j, user), strict=False):
            if _EXPLICIT[key] in node:
                continue
            where = f"{path}.{key if key in node else 'position'}"
            distance = node.get(key) or max_distance(node["position"], other, user)
            gain = fading.mean_gain(distance)
            if not distance:
                yield f"{where}: is where the {key.removesuffix('_distance')} stands; move it"
            # The margin keeps the deepest fade and highest peak in range too.
            elif not 1e17 * SMALLEST_MAGNITUDE <= gain <= 1e-2 * LARGEST_MAGNITUDE:
                yield (
                    f"{where}: gives a mean power gain of {gain:g}, which is out of range; "
                    "check it and the [fading] table"
                )
