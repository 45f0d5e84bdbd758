"""Colours of the Okabe–Ito palette, each paired with a marker and a dash for greyscale print."""

import textwrap
from collections.abc import Sequence
from typing import Any

from wpmec_pyomo.studies.plots._fonts import embed_truetype, legible

BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, BLACK = COLOURS = (
    "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#000000",
)  # fmt: skip
_MARKERS = "os^DvPX<>"
_DASHES = ("-", "--", ":", "-.", (0, (5, 1)), (0, (3, 1, 1, 1, 1, 1)), (0, (1, 2)))
_MOST_INSIDE = 3


def line_style(
    index: int, variant: int = 0, dash: int | None = None, colour: str = ""
) -> dict[str, Any]:
    """`index` picks the colour and the marker, and `variant` the marker's filling."""
    colour = colour or COLOURS[index % len(COLOURS)]
    return {
        "color": colour,
        "marker": _MARKERS[index % len(_MARKERS)],
        "linestyle": _DASHES[(index + variant if dash is None else dash) % len(_DASHES)],
        "markersize": 4.5,
        "markerfacecolor": colour if variant % 3 else "white",
        "markerfacecoloralt": "white",
        "fillstyle": "left" if variant % 3 == 2 else "full",
        "linewidth": 1.3,
    }


def axes_or_new(ax: Any) -> Any:
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(layout="constrained")
    ax.grid(color="0.9", linewidth=0.6)
    ax.set_axisbelow(True)
    embed_truetype(ax)
    return ax


def next_variant(axes: Any, count: int = 1) -> int:
    """Each plot on the same axes takes further variants, so that no two lines look alike."""
    first = vars(axes).get("_wpmec_variants", 0) if axes.lines else 0
    axes._wpmec_variants = first + count
    return first


def unused_label(axes: Any, label: str) -> str:
    taken = {line.get_label() for line in axes.lines}
    label = f" {label}" if label.startswith("_") else label  # Or a legend would leave it out.
    numbered = (f"{label} ({n})" if n > 1 else label for n in range(1, len(taken) + 2))
    return next(text for text in numbered if text not in taken)


def add_legend(axes: Any, title: str = "", key: Sequence[Any] = ()) -> None:
    """A long one goes below the axes, in as many columns as fit. `key` replaces its lines."""
    from matplotlib import rcParams
    from matplotlib.transforms import offset_copy

    if not (handles := key or axes.get_legend_handles_labels()[0]):
        return
    texts, families = legible(axes, [handle.get_label() for handle in handles])
    texts = [textwrap.fill(text, 44) for text in texts]
    style = {"prop": {"family": families, "size": "small"}, "title_fontsize": "small"}
    placements: list[dict[str, Any]] = [{}]
    if len(handles) > _MOST_INSIDE:
        drop = -3.2 * rcParams["font.size"]
        below = offset_copy(axes.transAxes, axes.figure.figure, y=drop, units="points")
        anchor = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below}
        rows = (-(-len(handles) // most) for most in ((2, 1) if key else (4, 3, 2, 1)))
        placements = [anchor | {"frameon": False, "ncols": -(-len(handles) // n)} for n in rows]
    for place in placements:
        legend = axes.legend(
            handles, texts, title=title or None, columnspacing=1, handlelength=3, **style, **place
        )
        for text in (*legend.get_texts(), legend.get_title()):
            text.set_parse_math(False)
        if not place or legend.get_window_extent().width <= 1.12 * axes.bbox.width:
            break
