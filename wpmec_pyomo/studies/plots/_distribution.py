"""The distribution of a sweep's results over its draws."""

from typing import TYPE_CHECKING

import numpy as np

from wpmec_pyomo.files._parameters import read_value
from wpmec_pyomo.scenario._errors import ScenarioError, located
from wpmec_pyomo.studies.plots._series import (
    finish_legend,
    first_text,
    measure_name,
    named_values,
    spans_decades,
    styled_lines,
)
from wpmec_pyomo.studies.plots._style import axes_or_new

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_MOST_STEPS = 1000


def plot_cdf(
    results: "pd.DataFrame",
    ax: "Axes | None" = None,
    *,
    summary: "pd.DataFrame | None" = None,
    at: float | str | None = None,
    label: str | None = None,
) -> "Axes":
    """The distribution of the bits, or of a task's least value, over the draws of a sweep.

    It is drawn `at` one swept value, by default the middle one. `summary` gives names and units.
    """
    axes, about = axes_or_new(ax), results if summary is None else summary
    notes, of_tasks = [], "least" in results
    if "value" in results and len(results):
        value = _chosen_value(results["value"], first_text(about, "parameter"), at)
        results = results[results["value"] == value]
        notes.append(f"At {named_values(about, 'value').get(value, value)}")
    elif at is not None:
        raise ScenarioError("at: has no effect, as the study sweeps no parameter")
    for turn, (rows, style) in enumerate(styled_lines(axes, results, about, label)):
        found = np.sort(rows["least" if of_tasks else "total_bits"].to_numpy(float))
        count = np.isfinite(found).sum()  # A line ends below 1 if some tasks are impossible.
        ranks = np.unique(np.linspace(0, count - 1, min(count, _MOST_STEPS)).round().astype(int))
        steps = np.append(found[ranks[:1]], found[ranks])
        shares = np.append(np.zeros(len(ranks[:1])), (ranks + 1) / len(found))
        every = max(len(steps) // 6, 1)
        axes.step(steps, shares, where="post", markevery=(every * (turn % 4) // 4, every), **style)
    if spans_decades(np.concatenate([[], *(line.get_xdata() for line in axes.lines)])):
        axes.set_xscale("log")
    else:
        axes.locator_params("x", nbins=5)
    name = measure_name(about)
    axes.set_xlabel(name[0].upper() + name[1:], parse_math=False)
    axes.set(ylabel="Cumulative share of draws", ylim=(-0.03, 1.03))
    finish_legend(axes, about, notes)
    return axes


def _chosen_value(swept: "pd.Series", parameter: str, at: float | str | None) -> float:
    values = np.sort(swept.unique())
    if at is None:
        return values[len(values) // 2]
    with located("at"):
        wanted = read_value(parameter, at) if parameter else at
        if isinstance(wanted, str) or not (near := np.isclose(values, wanted, 1e-9, 0)).any():
            listed = ", ".join(f"{value:.10g}" for value in values[:12])
            raise ScenarioError(f"{at} is not one of the swept values, which in SI are {listed}")
    return values[near][0]
