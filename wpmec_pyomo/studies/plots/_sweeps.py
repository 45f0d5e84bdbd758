"""Plots of the summary of a sweep."""

from typing import TYPE_CHECKING, Any

import numpy as np

from wpmec_pyomo.files._parameters import in_unit
from wpmec_pyomo.studies.plots._labels import axis_label
from wpmec_pyomo.studies.plots._series import (
    finish_legend,
    first_text,
    measure_name,
    named_values,
    spans_decades,
    styled_lines,
    typed_unit_of,
)
from wpmec_pyomo.studies.plots._style import axes_or_new

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_MOST_MARKERS = 16


def plot_sweep(
    summary: "pd.DataFrame", ax: "Axes | None" = None, *, label: str | None = None
) -> "Axes":
    """The means of a sweep's summary against the swept value, with 95 % bands.

    `label` goes before each line's name, to tell two studies on the same axes apart.
    """
    axes, of_tasks = axes_or_new(ax), "mean_least" in summary
    _draw_means(axes, summary, "mean_least" if of_tasks else "mean_bits", label)
    name = measure_name(summary)
    axes.set_ylabel(f"Mean {name}", parse_math=False)
    heights = np.concatenate([[], *(np.asarray(line.get_ydata(), float) for line in axes.lines)])
    if spans_decades(heights):
        axes.set_yscale("log")
    elif axes.lines and axes.get_yscale() == "linear":
        _reach_zero(axes)
    notes = []
    if uncertified := int(summary["uncertified"].sum()) if "uncertified" in summary else 0:
        notes.append(f"{uncertified:,} solves not certified")
    if "impossible_share" in summary and (share := summary["impossible_share"].max()) > 0:
        notes.append(f"Without impossible draws (up to {100 * share:.3g} %)")
    finish_legend(axes, summary, notes)
    return axes


def plot_impossible(
    summary: "pd.DataFrame", ax: "Axes | None" = None, *, label: str | None = None
) -> "Axes":
    """The share of the draws in which a sweep's task is proved impossible."""
    axes = axes_or_new(ax)
    _draw_means(axes, summary.drop(columns=["ci_low", "ci_high"]), "impossible_share", label)
    axes.set(ylabel="Share of impossible draws", ylim=(-0.03, 1.03))
    finish_legend(axes, summary, [])
    return axes


def _draw_means(axes: Any, summary: "pd.DataFrame", column: str, label: str | None) -> None:
    """Without a swept value, each line is one point with its interval."""
    is_swept, has_bands = "value" in summary, "ci_low" in summary
    if is_swept:
        summary = summary.assign(x=_value_axis(axes, summary))
    else:
        curves, step = named_values(summary, "curve"), summary["scheme"].nunique()
        middles = len(axes.lines) + step * np.arange(len(curves)) + (step - 1) / 2
        axes.set_xticks(middles, list(curves.values()), parse_math=False)
        axes.set_xlabel(axis_label(first_text(summary, "curve_parameter") or "scheme", ""))
        axes.set_xmargin(0.15)
    for rows, style in styled_lines(axes, summary, summary, label):
        rows = rows.sort_values("x") if is_swept else rows.assign(x=len(axes.lines))
        if has_bands:
            # No mean is negative, though Student's interval may reach below zero.
            band = rows["x"], rows["ci_low"].clip(lower=0), rows["ci_high"]
            if len(rows) > 1:
                axes.fill_between(*band, color=style["color"], alpha=0.2, linewidth=0)
            else:
                axes.vlines(*band, color=style["color"], linewidth=1)
        axes.plot(rows["x"], rows[column], markevery=-(-len(rows) // _MOST_MARKERS), **style)


def _value_axis(axes: Any, summary: "pd.DataFrame") -> "pd.Series":
    """Label and scale the x axis. A second study takes the unit that the first one gave it."""
    from matplotlib.ticker import MaxNLocator

    parameter, unit = first_text(summary, "parameter") or "value", typed_unit_of(summary, "value")
    typed = summary.get("typed_value", summary["value"])
    earlier = vars(axes).get("_wpmec_axis", ()) if axes.lines else ()
    if earlier and earlier[0] == parameter and earlier[1] != unit and "/Hz" not in earlier[1]:
        unit = earlier[1]
        typed = summary["value"].map(lambda value: in_unit(parameter, value, unit))
    axes._wpmec_axis = parameter, unit
    axes.set_xlabel(axis_label(parameter, unit), parse_math=False)
    if spans_decades(typed) and not unit.startswith("dB"):
        axes.set_xscale("log")
    elif axes.get_xscale() == "linear" and (typed % 1 == 0).all():
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    return typed


def _reach_zero(axes: Any) -> None:
    """Unlike a limit, this leaves the axis free to grow for lines that are added later."""
    axes.lines[-1].sticky_edges.y.append(0)
    axes.update_datalim([(0, 0)], updatex=False)
    axes.autoscale_view(scalex=False)
