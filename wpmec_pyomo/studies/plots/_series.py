"""The lines in a sweep's table, and what its columns say about their names and units."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from wpmec_pyomo.files._parameters import si_unit
from wpmec_pyomo.physics._schemes import PAPER_SCHEMES
from wpmec_pyomo.studies.plots._labels import quantity_name, value_text
from wpmec_pyomo.studies.plots._style import (
    BLACK,
    add_legend,
    line_style,
    next_variant,
    unused_label,
)

if TYPE_CHECKING:
    import pandas as pd

_DECADES, _MOST_ENTRIES = 100, 6


def styled_lines(
    axes: Any, table: "pd.DataFrame", about: "pd.DataFrame", label: str | None
) -> Iterator[tuple["pd.DataFrame", dict[str, Any]]]:
    """The rows and the style of each line. Markers tell schemes apart, and dashes tell curves."""
    curves = list(table.groupby("curve", sort=False)) if "curve" in table else [(None, table)]
    names = list(dict.fromkeys([*PAPER_SCHEMES, *table["scheme"].unique()]))
    first, texts = next_variant(axes, len(curves)), named_values(about, "curve")
    for variant, (curve, own) in enumerate(curves, first):
        for name, rows in own.groupby("scheme", sort=False):
            style = line_style(names.index(name), variant, None if curve is None else variant)
            words = [
                str(word) for word in (label, name, texts.get(curve, curve)) if word is not None
            ]
            yield rows, style | {"label": unused_label(axes, ", ".join(words))}


def finish_legend(axes: Any, table: "pd.DataFrame", notes: list[str]) -> None:
    if (parameter := _parameter(table, "curve")) not in ("", "antennas", "helpers"):
        notes = [*notes, f"Curves by {quantity_name(parameter)}"]
    add_legend(axes, "\n".join(notes), _short_key(axes, table))


def _short_key(axes: Any, table: "pd.DataFrame") -> list[Any]:
    """For many lines, all from this table: an entry for each scheme, and one for each curve."""
    from matplotlib.lines import Line2D

    names, curves = list(table["scheme"].unique()), named_values(table, "curve")
    if min(len(names), len(curves)) < 2 or not _MOST_ENTRIES < len(axes.lines) == len(names) * len(
        curves
    ):
        return []
    key = []
    for line, name in zip(axes.lines, names, strict=False):
        key.append(entry := Line2D([], []))
        entry.update_from(line)
        entry.set(label=name, linestyle="none")
    for variant, text in enumerate(curves.values()):
        key.append(Line2D([], [], label=text, **line_style(0, variant, variant, BLACK)))
    return key


def named_values(table: "pd.DataFrame", column: str) -> dict[Any, str]:
    if column not in table:
        return {}
    parameter, unit = _parameter(table, column), typed_unit_of(table, column)
    typed = dict(zip(table[column], table.get(f"typed_{column}", table[column]), strict=True))
    return {value: value_text(parameter, shown, unit) for value, shown in typed.items()}


def measure_name(table: "pd.DataFrame") -> str:
    if "mean_least" not in table and "least" not in table:
        return "computed bits per block (bit)"
    key = first_text(table, "least_key")
    return f"least {quantity_name(key)} ({si_unit(key)})" if key else "least value"


def _parameter(table: "pd.DataFrame", column: str) -> str:
    return first_text(table, "parameter" if column == "value" else "curve_parameter")


def typed_unit_of(table: "pd.DataFrame", column: str) -> str:
    is_typed = f"typed_{column}" in table
    return first_text(table, f"{column}_unit") if is_typed else si_unit(_parameter(table, column))


def first_text(table: "pd.DataFrame", column: str) -> str:
    return str(table[column].dropna().iloc[0]) if column in table and table[column].count() else ""


def spans_decades(values: Any) -> bool:
    finite = np.asarray(values, float)[np.isfinite(values)]
    return len(finite) > 0 and 0 < _DECADES * finite.min() <= finite.max()
