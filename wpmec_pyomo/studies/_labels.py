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


def method_label(method: str, solver: object) -> str:
    return f"{method}/{solver}" if isinstance(solver, str) and solver else method


def advantage_column(benchmark: str, of_tasks: bool) -> str:
    """The summary's column for the paired gain, or a task's saving, over a benchmark."""
    name = benchmark.replace("-", "_").replace("+", "_")
    return f"{'saving' if of_tasks else 'gain'}_over_{name}"


def quantity_name(parameter: str) -> str:
    """A dotted key in words, such as "helper 2: distance from the user"."""
    *path, key = parameter.split(".")
    name = _NAMES.get(key, key.replace("_", " "))
    owner = _OWNERS.get(path[0]) if path else None
    if path[1:] and path[1].isdecimal():
        owner = f"helper {path[1]}"
    return f"{owner}: {name}" if owner else name


def axis_label(parameter: str, unit: str | None = None) -> str:
    """The parameter's name and its unit, which by default is the SI one."""
    name, unit = quantity_name(parameter), si_unit(parameter) if unit is None else unit
    unit = unit or "J/(cycle·Hz²)" * parameter.endswith("capacitance")
    return name[:1].upper() + name[1:] + (f" ({_unit_symbol(unit)})" if unit else "")


def measure_name(table: pd.DataFrame) -> str:
    """What a sweep's table measures: the bits, or the least value for a task."""
    if "mean_least" not in table and "least" not in table:
        return "computed bits per block (bit)"
    key = first_text(table, "least_key")
    return f"least {quantity_name(key)} ({si_unit(key)})" if key else "least value"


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
    if parameter in ("antennas", "helpers"):
        unit = parameter.removesuffix("s" * (value == 1))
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
