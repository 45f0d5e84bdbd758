"""Draw the manual's diagrams of the system and of a block's time.

Usage: diagrams.py [FOLDER]. It writes system.png and block.png.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch

Point = tuple[float, float]
Slot = tuple[str, float]
"""A kind of activity, and its share of the block."""

ARROWS = {
    "energy": {"color": "#D55E00", "linestyle": (0, (1, 1.2)), "linewidth": 2},
    "offload": {"color": "#0072B2", "linestyle": "-", "linewidth": 1.6},
    "reply": {"color": "black", "linestyle": (0, (4, 2)), "linewidth": 1},
}
# They differ in lightness too, for print in grey.
FILLS = {"charge": "#F5C77E", "offload": "#0072B2", "compute": "#E4F3EE", "reply": "#444444"}
TIMELINES = {
    "Separate band: one user and two helpers": {
        "Transmitter": [("charge", 1)],
        "User's CPU": [("compute", 1)],
        "Helper 1": [("offload", 0.22), ("compute", 0.63), ("reply", 0.15)],
        "Helper 2": [("offload", 0.36), ("compute", 0.44), ("reply", 0.2)],
    },
    "Time-shared: two users and an edge server": {
        "Transmitter": [("charge", 0.34)],
        "Users' CPUs": [("compute", 1)],
        "Server": [("wait", 0.34), ("offload, user 1", 0.33), ("offload, user 2", 0.33)],
    },
}


def draw_node(axes: Axes, at: Point, text: str, fill: str) -> object:
    box = {"boxstyle": "round,pad=0.5", "facecolor": fill, "edgecolor": "black"}
    return axes.text(*at, text, ha="center", va="center", bbox=box, zorder=3).get_bbox_patch()


def system() -> Figure:
    figure, axes = plt.subplots(figsize=(5, 3), layout="constrained")
    axes.set(xlim=(0, 10), ylim=(0, 6))
    axes.axis("off")
    places = {"transmitter": (1.3, 3), "user": (5.7, 3), "first": (8.7, 5.3), "last": (8.7, 0.7)}
    texts = {
        "transmitter": "Energy\ntransmitter\n$N$ antennas",
        "user": "User",
        "first": "Helper 1",
        "last": "Helper $K$",
    }
    boxes = {
        name: draw_node(axes, at, texts[name], FILLS["compute" if at[0] > 2 else "charge"])
        for name, at in places.items()
    }

    def arrow(start: str, end: str, kind: str, bend: float) -> None:
        ends = {"patchA": boxes[start], "patchB": boxes[end], "shrinkA": 3, "shrinkB": 3}
        shape = {"connectionstyle": f"arc3,rad={bend}", "mutation_scale": 13, "zorder": 4}
        head = FancyArrowPatch(places[start], places[end], arrowstyle="-|>", **ends, **shape)
        head.set(color=ARROWS[kind]["color"], linewidth=0)
        line = FancyArrowPatch(places[start], places[end], arrowstyle="-", **ends, **shape)
        line.set(**ARROWS[kind])
        line.shrinkB = 8
        axes.add_patch(head)
        axes.add_patch(line)

    arrow("transmitter", "user", "energy", 0)
    for helper, side in (("first", 1), ("last", -1)):
        arrow("transmitter", helper, "energy", -0.17 * side)
        arrow("user", helper, "offload", -0.17 * side)
        arrow(helper, "user", "reply", -0.17 * side)
    for x, y, text, kind in (
        (3.8, 3.35, "energy, $g_0$", "energy"),
        (4.0, 5.3, "energy, $g_1$", "energy"),
        (4.0, 0.7, "energy, $g_K$", "energy"),
        (5.75, 4.3, "offload, $h_1$", "offload"),
        (5.7, 1.7, "offload, $h_K$", "offload"),
        (8.35, 3.9, "reply", "reply"),
        (8.35, 2.1, "reply", "reply"),
    ):
        axes.text(x, y, text, ha="center", va="center", color=ARROWS[kind]["color"])
    axes.text(9.3, 3, "⋮", ha="center", va="center", size=18)
    return figure


def draw_timeline(axes: Axes, title: str, rows: dict[str, list[Slot]]) -> None:
    for row, slots in enumerate(rows.values()):
        start = 0.0
        for text, share in slots:
            if (kind := text.split(",")[0]) in FILLS:
                axes.barh(row, share, 0.8, start, color=FILLS[kind], edgecolor="black", lw=0.6)
                ink = "white" if kind in ("offload", "reply") else "black"
                axes.text(start + share / 2, row, text, ha="center", va="center", color=ink)
            start += share
    ((_, charging),) = rows["Transmitter"]
    ticks = {0: "0", charging: "$t_c$"} | {1: "$T$"}
    axes.set_xticks(list(ticks), ticks.values())
    axes.set_yticks(range(len(rows)), rows)
    axes.set(xlim=(-0.005, 1.005), ylim=(len(rows) - 0.4, -0.5))
    axes.set_title(title, loc="left", size="medium", weight="bold")
    axes.tick_params(left=False)
    axes.spines[["left", "top", "right"]].set_visible(False)


def block() -> Figure:
    heights = [len(rows) for rows in TIMELINES.values()]
    figure, panels = plt.subplots(2, figsize=(5, 3.6), height_ratios=heights, layout="constrained")
    for axes, (title, rows) in zip(panels, TIMELINES.items(), strict=True):
        draw_timeline(axes, title, rows)
    return figure


def main(folder: str = ".") -> None:
    for draw in (system, block):
        draw().savefig(Path(folder) / f"{draw.__name__}.png", dpi=130)


if __name__ == "__main__":
    main(*sys.argv[1:])
