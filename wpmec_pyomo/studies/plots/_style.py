"""Colours of the Okabe–Ito palette, each paired with a marker and a dash for greyscale print."""

from typing import Any

BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, BLACK = COLOURS = (
    "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#000000",
)  # fmt: skip
_MARKERS = "os^DvPX"
_DASHES = ("-", "--", ":", "-.", (0, (5, 1)), (0, (3, 1, 1, 1, 1, 1)), (0, (1, 2)))


def line_style(index: int) -> dict[str, Any]:
    index %= len(COLOURS)
    return {
        "color": COLOURS[index],
        "marker": _MARKERS[index],
        "linestyle": _DASHES[index],
        "markersize": 5,
        "markerfacecolor": "white",
        "linewidth": 1.5,
    }


def axes_or_new(ax: Any) -> Any:
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(layout="constrained")
    ax.grid(color="0.9", linewidth=0.6)
    ax.set_axisbelow(True)
    return ax


def add_legend(axes: Any, **placement: Any) -> None:
    if axes.get_legend_handles_labels()[0]:
        legend = axes.legend(fontsize="small", columnspacing=1, handlelength=2.6, **placement)
        for text in legend.get_texts():
            text.set_parse_math(False)
