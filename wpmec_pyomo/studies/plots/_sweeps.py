"""Plots of a sweep: its means against the swept value, and its distribution over the draws."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from wpmec_pyomo.files._parameters import in_unit, read_value, typed_unit
from wpmec_pyomo.scenario._errors import ScenarioError, located
from wpmec_pyomo.studies._folders import is_policy, mean_column
from wpmec_pyomo.studies._labels import (
    COUNTS,
    axis_label,
    axis_unit,
    first_text,
    measure_name,
    quantity_name,
    scheme_label,
    swept_parameter,
    value_labels,
)
from wpmec_pyomo.studies.plots._style import (
    BLACK,
    COLOURS,
    Look,
    add_legend,
    line_style,
    looks_of,
    next_variant,
    prepare_axes,
    tint,
    unused_label,
)

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_MAX_MARKERS, _MAX_STEPS, _MAX_LEGEND_ENTRIES = 16, 1000, 6
_LOG_SCALE_RATIO = 100
_MAX_DECIBELS_BELOW = 20  # Where an interval that reaches zero ends.
_Labels = Mapping[str, str] | None


def plot_sweep(
    summary: pd.DataFrame,
    ax: Axes | None = None,
    *,
    label: str | None = None,
    labels: Mapping[str, str] | None = None,
    unit: str | None = None,
) -> Axes:
    """Plot a sweep's means against the swept value, with 95 % confidence bands.

    Parameters
    ----------
    summary : pandas.DataFrame
        A `Sweep`'s ``summary``, or some of its rows.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new pyplot figure.
    label : str, optional
        Goes before each line's name, to tell two studies on the same axes apart.
    labels : mapping of str to str, optional
        What the legend calls some schemes or policies, such as ``{"joint": "Proposed"}``. Their
        colours stay.
    unit : str, optional
        The unit for a task's least value, such as "dBm" or "ms". The mean is taken in SI units.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    ScenarioError
        If `unit` is not one of the least value's.
    """
    axes, mean = prepare_axes(ax), mean_column(summary)
    unit, columns = _least_unit(axes, summary, unit), [mean, "ci_low", "ci_high"]
    # No mean is negative, though Student's interval may reach below zero.
    shown = {
        c: _in_least_unit(summary[c].clip(lower=0), summary, unit) for c in columns if c in summary
    }
    _draw_means(axes, summary.assign(**shown), columns, label, labels)
    axes.set_ylabel(f"Mean {measure_name(summary, unit)}", parse_math=False)
    if axes.lines and not _is_in_decibels(unit):
        if _needs_log_scale(np.concatenate([line.get_ydata() for line in axes.lines])):
            axes.set_yscale("log")
        elif axes.get_yscale() == "linear":
            _include_zero(axes)
    if mean != "mean_least":
        _tick_in_bits(axes.yaxis)
    _add_sweep_legend(axes, summary, labels, _caveats(summary, summary[mean].notna()))
    return axes


def plot_share(
    summary: pd.DataFrame,
    ax: Axes | None = None,
    *,
    label: str | None = None,
    labels: Mapping[str, str] | None = None,
) -> Axes:
    """Plot the mean share of the proved optimum that each policy reaches, with 95 % bands.

    Parameters
    ----------
    summary, ax, label, labels
        As for `plot_sweep`.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    ScenarioError
        If the summary has no policy.
    """
    from matplotlib.ticker import PercentFormatter

    if (rows := summary[is_policy(summary)]).empty:
        raise ScenarioError("summary: has no policy, and so no share of the optimum")
    axes = prepare_axes(ax)
    columns = [f"share_of_optimum{end}" for end in ("", "_ci_low", "_ci_high")]
    _draw_means(
        axes, rows.assign(**{c: rows[c].clip(0, 1) for c in columns}), columns, label, labels
    )
    axes.set_ylabel("Mean share of the optimum")
    axes.yaxis.set_major_formatter(PercentFormatter(1, symbol=" %"))
    _add_sweep_legend(axes, rows, labels, _caveats(rows, rows[columns[0]].notna()))
    return axes


def plot_impossible(
    summary: pd.DataFrame,
    ax: Axes | None = None,
    *,
    label: str | None = None,
    labels: Mapping[str, str] | None = None,
) -> Axes:
    """Plot the share of the draws in which a sweep's task is proved impossible.

    Parameters
    ----------
    summary, ax, label, labels
        As for `plot_sweep`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    axes = prepare_axes(ax)
    _draw_means(axes, summary, ["impossible_share"], label, labels)
    axes.set(ylabel="Share of impossible draws", ylim=(-0.03, 1.03))
    _add_sweep_legend(axes, summary, labels, [])
    return axes


def plot_cdf(
    results: pd.DataFrame,
    ax: Axes | None = None,
    *,
    summary: pd.DataFrame | None = None,
    at: float | str | None = None,
    label: str | None = None,
    labels: Mapping[str, str] | None = None,
    unit: str | None = None,
) -> Axes:
    """Plot the empirical CDF of the objective, or of a task's least value, over a sweep's draws.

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
    label, labels, unit : optional
        As for `plot_sweep`. A unit needs the `summary`.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    ScenarioError
        If `at` is not one of the swept values, or `unit` is not one of the least value's.
    """
    axes, described = prepare_axes(ax), results if summary is None else summary
    notes, unit = [], _least_unit(axes, described, unit)
    column = next(name for name in ("least", "objective", "total_bits") if name in results)
    if "value" in results and len(results):
        value = _chosen_value(results["value"], first_text(described, "parameter"), at)
        results = results[results["value"] == value]
        notes.append(f"At {value_labels(described, 'value').get(value, value)}")
    elif at is not None:
        raise ScenarioError("at: has no effect, as the study sweeps no parameter")
    for index, (rows, style) in enumerate(_styled_lines(axes, results, described, label, labels)):
        found = np.sort(_in_least_unit(rows[column], described, unit).to_numpy(float))
        count = (found < np.inf).sum()  # A line ends below 1 if some tasks are impossible.
        ranks = np.unique(np.linspace(0, count - 1, min(count, _MAX_STEPS)).round().astype(int))
        steps = np.append(found[ranks[:1]], found[ranks])
        shares = np.append(np.zeros(len(ranks[:1])), (ranks + 1) / len(found))
        every = max(len(steps) // 6, 1)
        axes.step(steps, shares, where="post", markevery=(every * (index % 4) // 4, every), **style)
    widths = np.concatenate([[], *(line.get_xdata() for line in axes.lines)])
    if _needs_log_scale(widths) and not _is_in_decibels(unit):
        axes.set_xscale("log")
    else:
        axes.locator_params("x", nbins=4)
    if column != "least":
        _tick_in_bits(axes.xaxis)
    name = measure_name(described, unit)
    axes.set_xlabel(name[0].upper() + name[1:], parse_math=False)
    axes.set(ylabel="Cumulative share of draws", ylim=(-0.03, 1.03))
    _add_sweep_legend(axes, described, labels, notes)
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


def _least_unit(axes: Any, summary: pd.DataFrame, unit: str | None) -> str | None:
    """The unit in its usual spelling. A second study takes the unit of the first."""
    key, earlier = first_text(summary, "least_key"), vars(axes).get("_wpmec_unit")
    if unit is not None:
        with located("unit"):
            if not key:
                raise ScenarioError("has no effect without the summary of a study with a [task]")
            unit = typed_unit(key, [f"1 {unit}"])
    axes._wpmec_unit = unit = unit or (earlier if axes.lines and key else None)
    return unit


def _in_least_unit(values: pd.Series, summary: pd.DataFrame, unit: str | None) -> pd.Series:
    if unit is None:
        return values
    key, zero = first_text(summary, "least_key"), -math.inf if _is_in_decibels(unit) else 0.0
    return values.map(lambda value: in_unit(key, value, unit) if value else zero)


def _is_in_decibels(unit: str | None) -> bool:
    return (unit or "").startswith("dB")


def _tick_in_bits(axis: Any) -> None:
    from matplotlib.ticker import EngFormatter

    axis.set_major_formatter(EngFormatter("bit"))


def _caveats(summary: pd.DataFrame, is_plotted: pd.Series) -> list[str]:
    """What a reader must know of the draws behind the plotted means."""
    counts = summary.reindex(columns=["uncertified", "failed", "impossible_share"]).fillna(0)
    failed, notes = int(counts["failed"].sum()), []
    if unproved := int(counts["uncertified"].sum()) - failed:
        notes.append(f"Results not certified: {unproved:,}")
    if failed:
        notes.append(f"Failures of policies, counted as 0 bits: {failed:,}")
    if (share := counts["impossible_share"][is_plotted].max()) > 0:
        notes.append(f"Without impossible draws (up to {min(100 * share, 99.9):.3g} %)")
    return notes


def _draw_means(
    axes: Any, summary: pd.DataFrame, columns: list[str], label: str | None, labels: _Labels
) -> None:
    """`columns` hold the means, and perhaps their intervals. Unswept, a line is one point."""
    is_swept, (column, *limits) = "value" in summary, [c for c in columns if c in summary]
    if is_swept:
        summary = summary.assign(x=_value_axis(axes, summary))
    else:
        curves, step = value_labels(summary, "curve"), summary["scheme"].nunique()
        middles = len(axes.lines) + step * np.arange(len(curves)) + (step - 1) / 2
        axes.set_xticks(middles, list(curves.values()), parse_math=False)
        axes.set_xlabel(axis_label(first_text(summary, "curve_parameter") or "scheme", ""))
        axes.set_xmargin(0.15)
    for rows, style in _styled_lines(axes, summary, summary, label, labels):
        rows = rows.sort_values("x") if is_swept else rows.assign(x=len(axes.lines))
        if limits and rows[limits[1]].notna().any():
            _draw_interval(axes, rows["x"], rows[limits[0]], rows[limits[1]], style["color"])
        axes.plot(rows["x"], rows[column], markevery=-(-len(rows) // _MAX_MARKERS), **style)


def _draw_interval(axes: Any, x: pd.Series, low: pd.Series, high: pd.Series, colour: str) -> None:
    low = low.mask(low == -math.inf, high - _MAX_DECIBELS_BELOW)
    if len(x) > 1:
        # The bands are opaque, so the thinner ones lie on top, and all lie under the grid.
        thickness = np.nan_to_num((high - low).max() / (high.abs().max() or 1.0))
        axes.fill_between(
            x, low, high, color=tint(colour), linewidth=0, zorder=-thickness, label="_Bands"
        )
    else:
        axes.vlines(x, low, high, color=colour, linewidth=1, label="_Bars")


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
    axes.set_xlabel(axis_label(parameter, "" if unit == "bit" else unit), parse_math=False)
    if _needs_log_scale(typed) and not _is_in_decibels(unit):
        axes.set_xscale("log")
    elif axes.get_xscale() == "linear" and (typed % 1 == 0).all():
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    if unit == "bit":
        _tick_in_bits(axes.xaxis)
        if axes.get_xscale() == "linear":
            axes.locator_params("x", nbins=5)
    return typed


def _include_zero(axes: Any) -> None:
    """Extend the y axis to zero. Unlike a limit, this lets it grow for lines added later."""
    axes.lines[-1].sticky_edges.y.append(0)
    axes.update_datalim([(0, 0)], updatex=False)
    axes.autoscale_view(scalex=False)


def _styled_lines(
    axes: Any, table: pd.DataFrame, described: pd.DataFrame, label: str | None, labels: _Labels
) -> Iterator[tuple[pd.DataFrame, dict[str, Any]]]:
    """The rows and the style of each line. Markers tell schemes apart, and dashes tell curves."""
    curves = list(table.groupby("curve", sort=False)) if "curve" in table else [(None, table)]
    names, shown = table["scheme"].unique(), _legend_names(described, labels)
    looks, taken = looks_of(names), [line.get_color() for line in axes.lines]
    if len(names) == 1 and looks[names[0]].colour in taken:  # Studies of one scheme are compared.
        looks[names[0]] = looks[names[0]]._replace(colour=min(COLOURS, key=taken.count))
    first, texts = next_variant(axes, len(curves)), value_labels(described, "curve")
    for variant, (curve, own) in enumerate(curves, first):
        for name, rows in own.groupby("scheme", sort=False):
            style = line_style(looks[str(name)], variant, None if curve is None else variant)
            words = (label, shown.get(str(name), name), texts.get(curve, curve))
            text = ", ".join(str(word) for word in words if word is not None)
            yield rows, style | {"label": unused_label(axes, text)}


def _legend_names(table: pd.DataFrame, labels: _Labels) -> dict[str, str]:
    """For each scheme and policy: the caller's name for it, or else the study's, or else ours."""
    stored = table.reindex(columns=["scheme", "label"]).drop_duplicates().dropna().to_numpy()
    ours = {name: scheme_label(name) for name in table["scheme"].unique()}
    given = dict(stored.tolist()) | dict(labels or {})
    return {name: str(given.get(name, text)) for name, text in ours.items()}


def _add_sweep_legend(axes: Any, table: pd.DataFrame, labels: _Labels, notes: list[str]) -> None:
    if (parameter := swept_parameter(table, "curve")) not in ("", *COUNTS):
        notes = [*notes, f"Curves by {quantity_name(parameter)}"]
    drawn = {collection.get_label() for collection in axes.collections}
    if kinds := " and ".join(kind for kind in ("Bands", "Bars") if f"_{kind}" in drawn):
        notes = [f"{kinds.capitalize()}: 95 % confidence intervals", *notes]
    if earlier := axes.get_legend():  # What was said of another study on these axes still holds.
        notes = [*earlier.get_title().get_text().splitlines(), *notes]
    add_legend(axes, "\n".join(dict.fromkeys(notes)), _compact_entries(axes, table, labels))


def _compact_entries(axes: Any, table: pd.DataFrame, labels: _Labels) -> list[Any]:
    """A legend entry for each scheme and each curve, if there are too many lines to list."""
    from matplotlib.lines import Line2D

    names, curves = _legend_names(table, labels).values(), value_labels(table, "curve")
    count = len(names) * len(curves)
    if min(len(names), len(curves)) < 2 or count <= _MAX_LEGEND_ENTRIES or count != len(axes.lines):
        return []
    entries = []
    for line, name in zip(axes.lines, names, strict=False):
        entries.append(entry := Line2D([], []))
        entry.update_from(line)
        entry.set(label=name, linestyle="none")
    for variant, text in enumerate(curves.values()):
        entries.append(
            Line2D([], [], label=text, **line_style(Look(BLACK, "o", 0), variant, variant))
        )
    return entries


def _needs_log_scale(values: Any) -> bool:
    finite = np.asarray(values, float)[np.isfinite(values)]
    return len(finite) > 0 and 0 < _LOG_SCALE_RATIO * finite.min() <= finite.max()
