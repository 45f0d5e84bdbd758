"""Plots of the tables of a sweep."""

from typing import TYPE_CHECKING

from wpmec_pyomo.physics._schemes import PAPER_SCHEMES
from wpmec_pyomo.studies.plots._style import add_legend, axes_or_new, line_style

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
    add_legend(axes, title=f"{uncertified:,} solves not certified" if uncertified else None)
    return axes
