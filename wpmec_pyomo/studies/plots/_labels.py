"""What an axis or a legend calls a swept key."""

import math
from typing import Any

from wpmec_pyomo.files._parameters import si_unit

_NAMES = {
    "max_power": "transmit power",
    "result_ratio": "result bits per task bit",
    "snr_gap": "SNR gap",
    "antennas": "number of antennas",
    "helpers": "number of helpers",
    "bits": "task size",
    "capacitance": "switched capacitance",
    "cycles_per_bit": "CPU cycles per bit",
    "max_cpu_frequency": "highest CPU frequency",
    "max_transmit_power": "highest radio power",
    "transmitter_distance": "distance from the transmitter",
    "user_distance": "distance from the user",
    "x": "x coordinate",
    "y": "y coordinate",
    "radius": "outer radius",
    "link_gain": "link power gain",
    "reference_gain": "power gain at 1 m",
    "exponent": "path-loss exponent",
    "rician_factor": "Rician factor",
    "gain": "power gain on the file's values",
}
_OWNERS = {"helpers": "helpers", "user": "user"}


def quantity_name(parameter: str) -> str:
    *path, key = parameter.split(".")
    name = _NAMES.get(key, key.replace("_", " "))
    owner = _OWNERS.get(path[0]) if path else None
    if path[1:] and path[1].isdecimal():
        owner = f"helper {path[1]}"
    return f"{owner}: {name}" if owner else name


def axis_label(parameter: str, unit: str | None = None) -> str:
    """By default in the SI unit."""
    name, unit = quantity_name(parameter), si_unit(parameter) if unit is None else unit
    unit = unit or "J/(cycle·Hz²)" * parameter.endswith("capacitance")
    return name[:1].upper() + name[1:] + (f" ({_printed(unit)})" if unit else "")


def value_text(parameter: str, value: Any, unit: str) -> str:
    """Such as "30 dBm" or "4 antennas"."""
    if isinstance(value, str) or value == math.inf:
        return value if isinstance(value, str) else "no cap"
    if parameter in ("antennas", "helpers"):
        unit = parameter.removesuffix("s" * (value == 1))
    return f"{value:.10g} {_printed(unit)}".strip()


def _printed(unit: str) -> str:
    return f"µ{unit[1:]}" if unit.startswith("u") else unit
