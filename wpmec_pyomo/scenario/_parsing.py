"""From the tables of a scenario file to a checked description, with all mistakes at once."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from wpmec_pyomo.scenario import _values as values
from wpmec_pyomo.scenario._description import (
    DEVICE_KEYS,
    IDEAL_DEVICE,
    LIMIT_KEYS,
    SYSTEM_KEYS,
    Description,
    Node,
    Recording,
)
from wpmec_pyomo.scenario._errors import Mistakes, ScenarioError, shown
from wpmec_pyomo.scenario._fading import Fading
from wpmec_pyomo.scenario._limits import (
    MAX_ANTENNAS,
    MAX_HELPERS,
    require_at_most,
)
from wpmec_pyomo.scenario._paths import gain_mistakes, path_mistakes
from wpmec_pyomo.scenario._places import read_position

FORMAT_VERSION = 2
FADING_KEYS = ("reference_gain", "exponent", "rician_factor")
_PLACE_KEYS = ("position", "transmitter_distance", "angle")
USER_KEYS = (*DEVICE_KEYS, *LIMIT_KEYS, "name", "energy_channel", *_PLACE_KEYS)
HELPER_KEYS = (*USER_KEYS, "link_gain", "user_distance")
FILE_TABLES = ("channels", "link_gains")
_TABLES = ("fading", "devices", "user", "helpers", "sweep", "task", *FILE_TABLES)
_TOP_VALUES = (*SYSTEM_KEYS, "snr_gap", "antennas", "seed", "format_version")
TOP_KEYS = (*_TOP_VALUES, *_TABLES)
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


def _means_no_limit(key: str, given: object) -> bool:
    """TOML has no null, so there a node lifts a cap of [devices] with inf."""
    if isinstance(given, str):
        return IDEAL_DEVICE[key] == math.inf and values.plain_key(given) == "inf"
    return given is None or (isinstance(given, float) and given == IDEAL_DEVICE[key])


def _harvests_linearly(node: dict[str, Any]) -> bool:
    return node.get("harvester", values.LINEAR) == values.LINEAR


def _without_defaults(node: dict[str, Any]) -> dict[str, Any]:
    unset = [key for key, ideal in IDEAL_DEVICE.items() if node.get(key) == ideal]
    unset += ["saturation_power"] if _harvests_linearly(node) else []
    return {key: value for key, value in node.items() if key not in unset}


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
        system = self.entries(top, "", _TOP_VALUES)
        system.pop("format_version", None)
        if system.get("snr_gap") == 1:
            del system["snr_gap"]
        self.bandwidth = system.get("bandwidth") or 1.0
        fading = self.table(top.get("fading", {}), "fading", FADING_KEYS)
        devices = self.table(top.get("devices", {}), "devices", (*DEVICE_KEYS, *LIMIT_KEYS))
        nodes = {"user": self.node(top.get("user", {}), "user", devices)}
        for k, helper in enumerate(self.helper_tables(top.get("helpers", [])), 1):
            nodes[f"helpers.{k}"] = self.node(helper, f"helpers.{k}", devices)
        for path, node in nodes.items():
            for mistake in path_mistakes(path, node, nodes):
                self.mistakes.add(mistake)
        self.require_device_keys(nodes)
        if "saturation_power" in devices and all(map(_harvests_linearly, nodes.values())):
            self.refuse_saturation(devices, "devices")
        system["antennas"] = self.antennas(system, nodes)
        self.mistakes.raise_any()
        for mistake in gain_mistakes(Fading(**fading), nodes):
            self.mistakes.add(mistake)
        self.mistakes.raise_any()
        return Description(
            **{"seed": 0} | system,
            fading=Fading(**fading),
            nodes=tuple(Node(**_without_defaults(node)) for node in nodes.values()),
        )

    def table(self, given: object, path: str, keys: tuple[str, ...]) -> dict[str, Any]:
        if isinstance(given, Mapping):  # In TOML, a line that is added at the end joins a table.
            astray = [key for key in given if values.plain_key(key) in _TOP_VALUES]
            for key in astray:
                self.mistakes.add(f"{path}.{key}: belongs at the top, before the first table")
            given = {key: value for key, value in given.items() if key not in astray}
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
        if key in LIMIT_KEYS and _means_no_limit(key, given):
            return IDEAL_DEVICE[key]
        match key:
            case "harvester":
                return values.read_harvester(given)
            case "name":
                return values.read_name(given)
            case "energy_channel":
                return values.read_channel(given)
            case "position":
                return read_position(given)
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
