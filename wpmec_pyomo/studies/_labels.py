"""What plots, printed tables and column headings call a study's parameters, values and methods."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

from wpmec_pyomo.files._parameters import si_unit

if TYPE_CHECKING:
    import pandas as pd

_NAMES = {
    "max_power": "transmit power",
    "result_ratio": "result bits per task bit",
    "snr_gap": "SNR gap",
    "antennas": "number of antennas",
    "helpers": "number of helpers",
    "users": "number of users",
    "helper_distances": "distance from each helper",
    "link_gains": "link power gain",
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
_OWNERS = ("helpers", "users", "user")
COUNTS = ("antennas", "helpers", "users")
_SCHEMES = {
    "joint": "Joint design",
    "equal-time": "Equal time slots",
    "local-only": "Local computing only",
    "isotropic": "Isotropic charging",
    "user-beam": "MRT beamforming",
    "offload-only": "Full offloading",
    "binary": "Binary offloading",
    "paired": "One user per helper",
}
_OBJECTIVES = {
    "sum": "computed bits per block",
    "weighted sum": "weighted bits per block",
    "max-min": "bits of the worst-off user",
    "weighted max-min": "least bits per unit weight",
}


def scheme_label(name: str) -> str:
    """A scheme in words, such as "Isotropic charging, full offloading". A policy keeps its name."""
    if not all(part in _SCHEMES for part in name.split("+")):
        return name
    first, *rest = (_SCHEMES[part] for part in name.split("+"))
    return ", ".join([first, *(words[0].lower() + words[1:] for words in rest)])


def method_label(method: str, solver: object) -> str:
    return f"{method}/{solver}" if isinstance(solver, str) and solver else method


def advantage_column(baseline: str, of_tasks: bool) -> str:
    """The summary's column for the paired gain, or a task's saving, over a baseline."""
    name = baseline.replace("-", "_").replace("+", "_")
    return f"{'saving' if of_tasks else 'gain'}_over_{name}"


def quantity_name(parameter: str) -> str:
    """A dotted key in words, such as "helper 2: distance from the user"."""
    *path, key = parameter.split(".")
    name = _NAMES.get(key, key.replace("_", " "))
    owner = path[0] if path and path[0] in _OWNERS else None
    if path[1:] and path[1].isdecimal():
        owner = f"{path[0].removesuffix('s')} {path[1]}"
    return f"{owner}: {name}" if owner else name


def axis_label(parameter: str, unit: str | None = None) -> str:
    """The parameter's name and its unit, which by default is the SI one."""
    name, unit = quantity_name(parameter), si_unit(parameter) if unit is None else unit
    unit = unit or "J/(cycle·Hz²)" * parameter.endswith("capacitance")
    return name[:1].upper() + name[1:] + (f" ({_unit_symbol(unit)})" if unit else "")


def measure_name(table: pd.DataFrame, unit: str | None = None) -> str:
    """What a sweep's table measures: its objective, or a task's least value and its unit."""
    if "mean_least" in table or "least" in table:
        key = first_text(table, "least_key")
        symbol = key and _unit_symbol(unit or si_unit(key))
        return f"least {quantity_name(key)} ({symbol})" if key else "least value"
    names = set(table.get("objective_name", ["" if "objective" in table else "sum"]))
    names -= {name.removeprefix("weighted ") for name in names if name.startswith("weighted ")}
    return _OBJECTIVES.get(names.pop() if len(names) == 1 else "", "objective")


def value_labels(table: pd.DataFrame, column: str) -> dict[Any, str]:
    """The text for each entry of the column "value" or "curve", in the unit it was typed in."""
    if column not in table:
        return {}
    parameter, unit = swept_parameter(table, column), axis_unit(table, column)
    typed = dict(zip(table[column], table.get(f"typed_{column}", table[column]), strict=True))
    return {value: _value_label(parameter, shown, unit) for value, shown in typed.items()}


def _value_label(parameter: str, value: Any, unit: str) -> str:
    """Such as "30 dBm" or "4 antennas"."""
    if isinstance(value, str) or value == math.inf:
        return value if isinstance(value, str) else "no cap"
    if parameter in COUNTS:
        return f"{value:.10g} {parameter.removesuffix('s' * (value == 1))}"
    return f"{value:.10g} {_unit_symbol(unit)}".strip()


def _unit_symbol(unit: str) -> str:
    return f"µ{unit[1:]}" if unit.startswith("u") else unit


def swept_parameter(table: pd.DataFrame, column: str) -> str:
    """The key that varies in the column "value" or "curve"."""
    return first_text(table, "parameter" if column == "value" else "curve_parameter")


def axis_unit(table: pd.DataFrame, column: str) -> str:
    is_typed = f"typed_{column}" in table
    return (
        first_text(table, f"{column}_unit") if is_typed else si_unit(swept_parameter(table, column))
    )


def first_text(table: pd.DataFrame, column: str) -> str:
    """The first entry of a column as text, or "" if there is none."""
    return str(table[column].dropna().iloc[0]) if column in table and table[column].count() else ""
