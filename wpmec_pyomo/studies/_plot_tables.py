"""Plots of the tables of sweeps and comparisons."""

from typing import TYPE_CHECKING, Any

import numpy as np

from wpmec_pyomo.physics._schemes import PAPER_SCHEMES
from wpmec_pyomo.studies._agreement import label
from wpmec_pyomo.studies._plot_style import axes_or_new, line_style

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_AXIS_LABELS = {
    "block_duration": "Block duration (s)",
    "max_power": "Transmit power (W)",
    "bandwidth": "Bandwidth (Hz)",
    "result_ratio": "Result bits per task bit",
    "antennas": "Number of antennas",
    "helpers": "Number of helpers",
    "seed": "Seed",
    "harvest_efficiency": "Harvest efficiency",
    "capacitance": "Switched capacitance (J/(cycle·Hz²))",
    "cycles_per_bit": "CPU cycles per bit",
    "noise_power": "Noise power (W)",
    "transmitter_distance": "Distance from the transmitter (m)",
    "user_distance": "Distance from the user (m)",
    "link_gain": "Link power gain",
    "angle": "Angle (rad)",
    "reference_gain": "Power gain at 1 m",
    "exponent": "Path-loss exponent",
    "rician_factor": "Rician factor",
    "gain": "Power gain on the file's values",
}
_OWNERS = {"helpers": "Helpers", "user": "User"}


def axis_label(parameter: str) -> str:
    *path, key = parameter.split(".")
    text = _AXIS_LABELS.get(key, key)
    owner = f"Helper {path[1]}" if len(path) > 1 else _OWNERS.get(path[0]) if path else None
    return f"{owner}: {text[0].lower()}{text[1:]}".replace("cPU", "CPU") if owner else text


def plot_sweep(summary: "pd.DataFrame", ax: "Axes | None" = None) -> "Axes":
    """Mean bits against the swept value, with 95 % bands, from a sweep's summary table."""
    from matplotlib.ticker import MaxNLocator

    axes = axes_or_new(ax)
    for scheme, rows in summary.sort_values("value", kind="stable").groupby("scheme", sort=False):
        style = line_style(PAPER_SCHEMES.index(scheme) if scheme in PAPER_SCHEMES else 3)
        band = {"color": style["color"], "alpha": 0.25, "linewidth": 0}
        axes.fill_between(rows["value"], rows["ci_low"], rows["ci_high"], **band)
        axes.plot(rows["value"], rows["mean_bits"], label=str(scheme), **style)
    parameter = (
        str(summary["parameter"].iloc[0]) if "parameter" in summary and len(summary) else "Value"
    )
    axes.set_xlabel(axis_label(parameter), parse_math=False)
    axes.set_ylabel("Mean computed bits per block (bit)")
    if 0 < 100 * summary["value"].min() <= summary["value"].max():
        axes.set_xscale("log")
    elif (summary["value"] % 1 == 0).all():
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    axes.set_ylim(bottom=0)
    uncertified = int(summary["uncertified"].sum()) if "uncertified" in summary else 0
    _legend(axes, title=f"{uncertified:,} solves not certified" if uncertified else None)
    return axes


def plot_profile(table: "pd.DataFrame", ax: "Axes | None" = None) -> "Axes":
    """The Dolan–Moré performance profile of a comparison. Only certified answers count."""
    axes = axes_or_new(ax)
    seconds = (table["build_seconds"] + table["solve_seconds"]).where(table["status"] == "optimal")
    ratios = seconds / seconds.groupby(table["draw"]).transform("min")
    end = 2 * np.nanmax(ratios.to_numpy(), initial=1.0)
    for index, (name, own) in enumerate(ratios.groupby(_labels(table), sort=False)):
        steps = np.sort(own.dropna().to_numpy())
        shares = np.append(np.arange(len(steps) + 1), len(steps)) / len(own)
        style = line_style(index) | {"markevery": (0.02 * index, 0.15)}
        axes.step([1, *steps, end], shares, where="post", label=name, **style)
    axes.set(xscale="log", xlim=(0.9, end), ylim=(-0.03, 1.03))
    axes.set_xlabel("Time as a multiple of the fastest method's")
    axes.set_ylabel("Share of draws certified")
    _legend(axes, loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=4, frameon=False)
    return axes


def plot_convergence(convergence: "pd.DataFrame", ax: "Axes | None" = None) -> "Axes":
    """Each method's gap against its iterations. A direct solver is one point for each attempt.

    A dual method has no allocation until its end, so its gap is taken to the best bits found.
    """
    axes = axes_or_new(ax)
    lower = convergence["lower_bound"].astype(float).fillna(convergence["best_bits"])
    gaps = (1 - lower / convergence["upper_bound"]).fillna(0).clip(lower=1e-13)
    for index, (name, own) in enumerate(gaps.groupby(_labels(convergence), sort=False)):
        style = line_style(index) | {"markevery": 0.1 if len(own) > 30 else None}
        axes.plot(convergence["iteration"][own.index] + (name == "dual"), own, label=name, **style)
    if len(gaps):
        axes.set(xscale="log", yscale="log")
    axes.set(xlabel="Iterations", ylabel="Relative gap")
    _legend(axes, loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=4, frameon=False)
    return axes


def _labels(table: "pd.DataFrame") -> Any:
    return np.array(list(map(label, table["method"], table["solver"])), str)


def _legend(axes: Any, **placement: Any) -> None:
    if axes.get_legend_handles_labels()[0]:
        legend = axes.legend(fontsize="small", columnspacing=1, handlelength=2.6, **placement)
        for text in legend.get_texts():
            text.set_parse_math(False)
