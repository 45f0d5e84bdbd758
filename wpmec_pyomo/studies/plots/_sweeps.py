"""Plots of a sweep: its means against the swept value, and its distribution over the draws."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from wpmec_pyomo.files._parameters import in_unit, read_value
from wpmec_pyomo.physics._schemes import PAPER_SCHEMES
from wpmec_pyomo.scenario._errors import ScenarioError, located
from wpmec_pyomo.studies._labels import (
    axis_label,
    axis_unit,
    first_text,
    measure_name,
    quantity_name,
    swept_parameter,
    value_labels,
)
from wpmec_pyomo.studies.plots._style import (
    BLACK,
    add_legend,
    line_style,
    next_variant,
    prepare_axes,
    unused_label,
)

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_MAX_MARKERS, _MAX_STEPS, _MAX_LEGEND_ENTRIES = 16, 1000, 6
_LOG_SCALE_RATIO = 100


def plot_sweep(summary: pd.DataFrame, ax: Axes | None = None, *, label: str | None = None) -> Axes:
    """Plot a sweep's means against the swept value, with 95 % confidence bands.

    Parameters
    ----------
    summary : pandas.DataFrame
        A `Sweep`'s ``summary``, or some of its rows.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new pyplot figure.
    label : str, optional
        Goes before each line's name, to tell two studies on the same axes apart.

    Returns
    -------
    matplotlib.axes.Axes
    """
    axes, of_tasks = prepare_axes(ax), "mean_least" in summary
    _draw_means(axes, summary, "mean_least" if of_tasks else "mean_bits", label)
    name = measure_name(summary)
    axes.set_ylabel(f"Mean {name}", parse_math=False)
    heights = np.concatenate([[], *(np.asarray(line.get_ydata(), float) for line in axes.lines)])
    if _needs_log_scale(heights):
        axes.set_yscale("log")
    elif axes.lines and axes.get_yscale() == "linear":
        _include_zero(axes)
    notes = []
    if uncertified := int(summary["uncertified"].sum()) if "uncertified" in summary else 0:
        notes.append(f"{uncertified:,} solves not certified")
    if "impossible_share" in summary and (share := summary["impossible_share"].max()) > 0:
        notes.append(f"Without impossible draws (up to {100 * share:.3g} %)")
    _add_sweep_legend(axes, summary, notes)
    return axes


def plot_impossible(
    summary: pd.DataFrame, ax: Axes | None = None, *, label: str | None = None
) -> Axes:
    """Plot the share of the draws in which a sweep's task is proved impossible.

    Parameters
    ----------
    summary : pandas.DataFrame
        A `Sweep`'s ``summary``, or some of its rows.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new pyplot figure.
    label : str, optional
        Goes before each line's name, to tell two studies on the same axes apart.

    Returns
    -------
    matplotlib.axes.Axes
    """
    axes = prepare_axes(ax)
    _draw_means(axes, summary.drop(columns=["ci_low", "ci_high"]), "impossible_share", label)
    axes.set(ylabel="Share of impossible draws", ylim=(-0.03, 1.03))
    _add_sweep_legend(axes, summary, [])
    return axes


def plot_cdf(
    results: pd.DataFrame,
    ax: Axes | None = None,
    *,
    summary: pd.DataFrame | None = None,
    at: float | str | None = None,
    label: str | None = None,
) -> Axes:
    """Plot the empirical CDF of the bits, or of a task's least value, over a sweep's draws.

    Parameters
    ----------
    results : pandas.DataFrame
        A `Sweep`'s ``results``, or some of its rows.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new pyplot figure.
    summary : pandas.DataFrame, optional
        The same sweep's ``summary``, which gives the names and units.
    at : float or str, optional
        The swept value to draw it at, in SI or as text such as ``"5 m"``. By default the middle
        one.
    label : str, optional
        Goes before each line's name, to tell two studies on the same axes apart.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    ScenarioError
        If `at` is not one of the swept values.
    """
    axes, described = prepare_axes(ax), results if summary is None else summary
    notes, of_tasks = [], "least" in results
    if "value" in results and len(results):
        value = _chosen_value(results["value"], first_text(described, "parameter"), at)
        results = results[results["value"] == value]
        notes.append(f"At {value_labels(described, 'value').get(value, value)}")
    elif at is not None:
        raise ScenarioError("at: has no effect, as the study sweeps no parameter")
    for index, (rows, style) in enumerate(_styled_lines(axes, results, described, label)):
        found = np.sort(rows["least" if of_tasks else "total_bits"].to_numpy(float))
        count = np.isfinite(found).sum()  # A line ends below 1 if some tasks are impossible.
        ranks = np.unique(np.linspace(0, count - 1, min(count, _MAX_STEPS)).round().astype(int))
        steps = np.append(found[ranks[:1]], found[ranks])
        shares = np.append(np.zeros(len(ranks[:1])), (ranks + 1) / len(found))
        every = max(len(steps) // 6, 1)
        axes.step(steps, shares, where="post", markevery=(every * (index % 4) // 4, every), **style)
    if _needs_log_scale(np.concatenate([[], *(line.get_xdata() for line in axes.lines)])):
        axes.set_xscale("log")
    else:
        axes.locator_params("x", nbins=5)
    name = measure_name(described)
    axes.set_xlabel(name[0].upper() + name[1:], parse_math=False)
    axes.set(ylabel="Cumulative share of draws", ylim=(-0.03, 1.03))
    _add_sweep_legend(axes, described, notes)
    return axes


def _chosen_value(swept: pd.Series, parameter: str, at: float | str | None) -> float:
    values = np.sort(swept.unique())
    if at is None:
        return values[len(values) // 2]
    with located("at"):
        wanted = read_value(parameter, at) if parameter else at
        if isinstance(wanted, str) or not (near := np.isclose(values, wanted, 1e-9, 0)).any():
            listed = ", ".join(f"{value:.10g}" for value in values[:12])
            raise ScenarioError(f"{at} is not one of the swept values, which in SI are {listed}")
    return values[near][0]


def _draw_means(axes: Any, summary: pd.DataFrame, column: str, label: str | None) -> None:
    """Without a swept value, each line is one point with its interval."""
    is_swept, has_bands = "value" in summary, "ci_low" in summary
    if is_swept:
        summary = summary.assign(x=_value_axis(axes, summary))
    else:
        curves, step = value_labels(summary, "curve"), summary["scheme"].nunique()
        middles = len(axes.lines) + step * np.arange(len(curves)) + (step - 1) / 2
        axes.set_xticks(middles, list(curves.values()), parse_math=False)
        axes.set_xlabel(axis_label(first_text(summary, "curve_parameter") or "scheme", ""))
        axes.set_xmargin(0.15)
    for rows, style in _styled_lines(axes, summary, summary, label):
        rows = rows.sort_values("x") if is_swept else rows.assign(x=len(axes.lines))
        if has_bands:
            # No mean is negative, though Student's interval may reach below zero.
            band = rows["x"], rows["ci_low"].clip(lower=0), rows["ci_high"]
            if len(rows) > 1:
                axes.fill_between(*band, color=style["color"], alpha=0.2, linewidth=0)
            else:
                axes.vlines(*band, color=style["color"], linewidth=1)
        axes.plot(rows["x"], rows[column], markevery=-(-len(rows) // _MAX_MARKERS), **style)


def _value_axis(axes: Any, summary: pd.DataFrame) -> pd.Series:
    """Label and scale the x axis. A second study takes the unit that the first one gave it."""
    from matplotlib.ticker import MaxNLocator

    parameter, unit = first_text(summary, "parameter") or "value", axis_unit(summary, "value")
    typed = summary.get("typed_value", summary["value"])
    earlier = vars(axes).get("_wpmec_axis", ()) if axes.lines else ()
    if earlier and earlier[0] == parameter and earlier[1] != unit and "/Hz" not in earlier[1]:
        unit = earlier[1]
        typed = summary["value"].map(lambda value: in_unit(parameter, value, unit))
    axes._wpmec_axis = parameter, unit
    axes.set_xlabel(axis_label(parameter, unit), parse_math=False)
    if _needs_log_scale(typed) and not unit.startswith("dB"):
        axes.set_xscale("log")
    elif axes.get_xscale() == "linear" and (typed % 1 == 0).all():
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    return typed


def _include_zero(axes: Any) -> None:
    """Extend the y axis to zero. Unlike a limit, this lets it grow for lines added later."""
    axes.lines[-1].sticky_edges.y.append(0)
    axes.update_datalim([(0, 0)], updatex=False)
    axes.autoscale_view(scalex=False)


def _styled_lines(
    axes: Any, table: pd.DataFrame, described: pd.DataFrame, label: str | None
) -> Iterator[tuple[pd.DataFrame, dict[str, Any]]]:
    """The rows and the style of each line. Markers tell schemes apart, and dashes tell curves."""
    curves = list(table.groupby("curve", sort=False)) if "curve" in table else [(None, table)]
    names = list(dict.fromkeys([*PAPER_SCHEMES, *table["scheme"].unique()]))
    first, texts = next_variant(axes, len(curves)), value_labels(described, "curve")
    for variant, (curve, own) in enumerate(curves, first):
        for name, rows in own.groupby("scheme", sort=False):
            style = line_style(names.index(name), variant, None if curve is None else variant)
            words = [
                str(word) for word in (label, name, texts.get(curve, curve)) if word is not None
            ]
            yield rows, style | {"label": unused_label(axes, ", ".join(words))}


def _add_sweep_legend(axes: Any, table: pd.DataFrame, notes: list[str]) -> None:
    if (parameter := swept_parameter(table, "curve")) not in ("", "antennas", "helpers"):
        notes = [*notes, f"Curves by {quantity_name(parameter)}"]
    add_legend(axes, "\n".join(notes), _compact_entries(axes, table))


def _compact_entries(axes: Any, table: pd.DataFrame) -> list[Any]:
    """A legend entry for each scheme and each curve, if there are too many lines to list."""
    from matplotlib.lines import Line2D

    names, curves = list(table["scheme"].unique()), value_labels(table, "curve")
    count = len(names) * len(curves)
    if min(len(names), len(curves)) < 2 or count <= _MAX_LEGEND_ENTRIES or count != len(axes.lines):
        return []
    entries = []
    for line, name in zip(axes.lines, names, strict=False):
        entries.append(entry := Line2D([], []))
        entry.update_from(line)
        entry.set(label=name, linestyle="none")
    for variant, text in enumerate(curves.values()):
        entries.append(Line2D([], [], label=text, **line_style(0, variant, variant, BLACK)))
    return entries


def _needs_log_scale(values: Any) -> bool:
    finite = np.asarray(values, float)[np.isfinite(values)]
    return len(finite) > 0 and 0 < _LOG_SCALE_RATIO * finite.min() <= finite.max()
