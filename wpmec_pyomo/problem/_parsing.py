"""From the tables of a scenario file to a checked description, with all mistakes at once."""

from collections.abc import Iterable
from typing import Any

from wpmec_pyomo.problem import _values as values
from wpmec_pyomo.problem._description import (
    DEVICE_KEYS,
    SYSTEM_KEYS,
    Description,
    Node,
    Recording,
)
from wpmec_pyomo.problem._errors import Mistakes, ScenarioError, shown
from wpmec_pyomo.problem._fading import Fading
from wpmec_pyomo.problem._limits import (
    LARGEST_MAGNITUDE,
    MAX_ANTENNAS,
    MAX_HELPERS,
    SMALLEST_MAGNITUDE,
    require_at_most,
)

FORMAT_VERSION = 1
FADING_KEYS = ("reference_gain", "exponent", "rician_factor")
USER_KEYS = (*DEVICE_KEYS, "name", "energy_channel", "transmitter_distance", "angle")
HELPER_KEYS = (*USER_KEYS, "link_gain", "user_distance")
FILE_TABLES = ("channels", "link_gains")
_TABLES = ("fading", "devices", "user", "helpers", "sweep", *FILE_TABLES)
TOP_KEYS = (*SYSTEM_KEYS, "antennas", "seed", "format_version", *_TABLES)
UNREAD = object()
"""Stands for a value whose file could not be read, which has been reported already."""


def check_format_version(given: object, newest: int = FORMAT_VERSION) -> int:
    version = values.read_count(given, least=1)
    if version > newest:
        raise ScenarioError(
            f"this release reads up to version {newest}, not {version}; upgrade wpmec-pyomo"
        )
    return version


def parse_description(data: object, mistakes: Mistakes | None = None) -> Description:
    """Check the tables of a scenario. Mistakes that the caller found are reported with ours."""
    return _Parser(mistakes or Mistakes()).description(data)


class _Parser:
    def __init__(self, mistakes: Mistakes) -> None:
        self.mistakes = mistakes
        self.bandwidth = 1.0

    def description(self, data: object) -> Description:
        top = values.read_table(data, "", TOP_KEYS, self.mistakes)
        for key in FILE_TABLES:
            if key in top:
                self.mistakes.add(f"{key}: files are read by load_scenario, not by from_dict")
        for key in SYSTEM_KEYS:
            if key not in top:
                self.mistakes.add(f"{key}: missing")
        system = self.entries(top, "", (*SYSTEM_KEYS, "antennas", "seed", "format_version"))
        system.pop("format_version", None)
        self.bandwidth = system.get("bandwidth") or 1.0
        fading = self.table(top.get("fading", {}), "fading", FADING_KEYS)
        devices = self.table(top.get("devices", {}), "devices", DEVICE_KEYS)
        nodes = {"user": self.node(top.get("user", {}), "user", devices)}
        for k, helper in enumerate(self.helper_tables(top.get("helpers", [])), 1):
            nodes[f"helpers.{k}"] = self.node(helper, f"helpers.{k}", devices)
        self.require_device_keys(nodes)
        system["antennas"] = self.antennas(system, nodes)
        self.mistakes.raise_any()
        self.check_mean_gains(Fading(**fading), nodes)
        self.mistakes.raise_any()
        return Description(
            **{"seed": 0} | system,
            fading=Fading(**fading),
            nodes=tuple(Node(**node) for node in nodes.values()),
        )

    def table(self, given: object, path: str, keys: tuple[str, ...]) -> dict[str, Any]:
        return self.entries(values.read_table(given, path, keys, self.mistakes), path, keys)

    def entries(self, table: dict[str, Any], path: str, keys: Iterable[str]) -> dict[str, Any]:
        """The checked values. A faulty one is None, so that it is not also called missing."""
        checked: dict[str, Any] = {key: None for key in keys if key in table}
        for key in checked:
            with self.mistakes.at(values.dotted(path, key)):
                checked[key] = self.value(key, table[key])
        return checked

    def value(self, key: str, given: Any) -> Any:
        if given is UNREAD or (key == "name" and given is None):
            return None
        if isinstance(given, Recording):
            return given
        match key:
            case "name":
                return values.read_name(given)
            case "energy_channel":
                return values.read_channel(given)
            case "seed":
                return values.read_count(given)
            case "format_version":
                return check_format_version(given)
            case "antennas":
                require_at_most(count := values.read_count(given, 1), MAX_ANTENNAS, "antennas")
                return count
        return values.read_quantity(key, given, self.bandwidth)

    def helper_tables(self, given: object) -> list[Any]:
        with self.mistakes.at("helpers"):
            if not isinstance(given, list | tuple):
                raise ScenarioError(
                    f"expected a list of tables, written [[helpers]] in TOML, not {shown(given)}"
                )
            require_at_most(len(given), MAX_HELPERS, "helpers")
            return list(given)
        return []

    def node(self, given: object, path: str, devices: dict[str, Any]) -> dict[str, Any]:
        node = self.table(given, path, USER_KEYS if path == "user" else HELPER_KEYS)
        self.require_one(node, path, "transmitter_distance", "energy_channel")
        if path != "user":
            self.require_one(node, path, "user_distance", "link_gain")
        if "angle" in node and "energy_channel" in node:
            self.mistakes.add(f"{path}.angle: has no effect on an explicit energy_channel")
        return devices | node

    def require_one(self, node: dict[str, Any], path: str, distance: str, explicit: str) -> None:
        if distance in node and explicit in node:
            self.mistakes.add(f"{path}: has both {distance} and {explicit}; give one of them")
        elif distance not in node and explicit not in node:
            self.mistakes.add(f"{path}: missing {distance} or {explicit}")

    def require_device_keys(self, nodes: dict[str, dict[str, Any]]) -> None:
        for key in DEVICE_KEYS:
            lacking = [path for path, node in nodes.items() if key not in node]
            for path in ["devices"] if len(lacking) == len(nodes) else lacking:
                self.mistakes.add(f"{path}.{key}: missing; give it in [devices] or on every node")

    def antennas(self, system: dict[str, Any], nodes: dict[str, dict[str, Any]]) -> int | None:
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

    def check_mean_gains(self, fading: Fading, nodes: dict[str, dict[str, Any]]) -> None:
        for path, node in nodes.items():
            for key in ("transmitter_distance", "user_distance"):
                gain = fading.mean_gain(node[key]) if key in node else 1.0
                # The margin keeps the deepest fade and highest peak in range too.
                if not 1e17 * SMALLEST_MAGNITUDE <= gain <= 1e-2 * LARGEST_MAGNITUDE:
                    self.mistakes.add(
                        f"{path}.{key}: gives a mean power gain of {gain:g}, which is out of "
                        "range; check it and the [fading] table"
                    )
