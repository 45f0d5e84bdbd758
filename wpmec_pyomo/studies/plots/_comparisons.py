"""Plots of the tables of a comparison."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from wpmec_pyomo.studies._labels import method_label
from wpmec_pyomo.studies.plots._style import (
    add_legend,
    line_style,
    next_variant,
    prepare_axes,
    unused_label,
)

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


def plot_profile(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Plot the Dolan–Moré performance profile of a comparison. Only certified answers count.

    Parameters
    ----------
    table : pandas.DataFrame
        A `Comparison`'s ``table``.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    axes = prepare_axes(ax)
    seconds = (table["build_seconds"] + table["solve_seconds"]).where(table["status"] == "optimal")
    ratios = seconds / seconds.groupby(table["draw"]).transform("min")
    end = 2 * np.nanmax(ratios.to_numpy(), initial=1.0)
    variant = next_variant(axes)
    for index, (name, own) in enumerate(ratios.groupby(_labels(table), sort=False)):
        if (table["status"][own.index] == "skipped").all():
            continue
        steps = np.sort(own.dropna().to_numpy())
        shares = np.append(np.arange(len(steps) + 1), len(steps)) / len(own)
        style = line_style(index, variant) | {"markevery": (0.02 * index, 0.15)}
        axes.step([1, *steps, end], shares, where="post", label=unused_label(axes, name), **style)
    axes.set(xscale="log", xlim=(0.9, max(end, axes.dataLim.xmax)), ylim=(-0.03, 1.03))
    axes.set_xlabel("Time as a multiple of the fastest method's")
    axes.set_ylabel("Share of draws certified")
    add_legend(axes)
    return axes


def plot_convergence(convergence: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Plot each method's relative gap against its iterations.

    Under "binary" or "paired", an iteration is one convex solve of the search.
    A solver that reports only its final gap is one marker. A dual method has no allocation until
    it ends, so its gap is measured from the best objective that any method found.

    Parameters
    ----------
    convergence : pandas.DataFrame
        A `Comparison`'s ``convergence``.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    axes = prepare_axes(ax)
    lower = convergence["lower_bound"].astype(float).fillna(convergence["best_bits"])
    gaps = (1 - lower / convergence["upper_bound"]).fillna(0).clip(lower=1e-13)
    variant = next_variant(axes)
    for index, (name, own) in enumerate(gaps.groupby(_labels(convergence), sort=False)):
        style = line_style(index, variant) | {"markevery": 0.1 if len(own) > 30 else None}
        steps = convergence["iteration"][own.index]
        steps = (steps + (name == "dual" and steps.min() == 0)).clip(lower=1)
        if len(own) == 1:
            name, style["linestyle"] = f"{name} (final gap only)", "none"
        axes.plot(steps, own, label=unused_label(axes, name), **style)
    if len(gaps):
        axes.set(xscale="log" if axes.dataLim.xmax > 20 else "linear", yscale="log")
    axes.set(xlabel="Iterations", ylabel="Relative gap")
    add_legend(axes)
    return axes


def _labels(table: pd.DataFrame) -> Any:
    return np.array(list(map(method_label, table["method"], table["solver"])), str)
