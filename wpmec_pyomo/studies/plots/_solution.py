"""Plots of one solution."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from wpmec_pyomo.results._solution import Solution
from wpmec_pyomo.scenario._units import engineering
from wpmec_pyomo.studies.plots._style import BLUE, ORANGE, SKY, prepare_axes, printable_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_LABELS, _MAX_ENERGY_RATIO = 40, 30
_OFFLOAD = {"color": ORANGE, "hatch": "///", "edgecolor": "black", "linewidth": 0.4}
_COMPUTE = {"color": SKY, "edgecolor": "black", "linewidth": 0.4}
_EMPTY = {"color": "white", "edgecolor": "black", "linewidth": 0.6}
_STORED = {"color": "0.85", "hatch": "...", "edgecolor": "black", "linewidth": 0.4}
_CIRCUITS = {"color": "0.2", "edgecolor": "black", "linewidth": 0.4}
_DOWNLOAD = {"color": BLUE, "hatch": "xxx", "edgecolor": "black", "linewidth": 0.4}


def solution_figure_size(solution: Solution) -> tuple[float, float]:
    return 12, 2.2 + 0.3 * min(len(solution.bits), _MAX_LABELS)


def plot_timeline(solution: Solution, ax: Axes | None = None) -> Axes:
    """Plot when each node offloads, computes and downloads during the block.

    With circuit power, a radio may be on for only a part of its slot.

    Parameters
    ----------
    solution : Solution
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    axes = _node_axes(solution, ax, "Time", "s")
    own = [0, solution.scenario.block_duration * (solution.bits[0] > 0), 0]
    slots = np.vstack([own, solution.slots * (solution.bits[1:, None] > 0)])
    starts, busy = slots.cumsum(axis=1) - slots, slots.copy()
    if solution.scenario.circuit_power.any():
        busy[1:, ::2] = solution.airtimes
    styles = {"offload": _OFFLOAD, "compute": _COMPUTE, "download": _DOWNLOAD}
    for i, (name, style) in enumerate(styles.items()):
        axes.barh(range(len(slots)), busy[:, i], 0.6, starts[:, i], label=name, **style)
    if (silent := slots - busy > 1e-6 * slots).any():
        lefts, rows = (starts + busy)[silent], silent.nonzero()[0]
        axes.barh(rows, (slots - busy)[silent], 0.6, lefts, label="radio off", **_EMPTY)
    for k in solution.idle_helpers if len(slots) <= _MAX_LABELS else ():
        axes.annotate("idle", (0, k), (4, 0), textcoords="offset points", va="center", color="0.3")
    axes.set_xlim(0, solution.scenario.block_duration)
    _legend_above(axes)
    return axes


def plot_bits(solution: Solution, ax: Axes | None = None) -> Axes:
    """Plot the bits that each node computes, with its share of the total.

    Parameters
    ----------
    solution : Solution
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    axes = _node_axes(solution, ax, "Computed bits", "bit")
    bars = axes.barh(range(len(solution.bits)), solution.bits, 0.6, **_COMPUTE)
    if solution.total_bits > 0 and len(bars) <= _MAX_LABELS:
        axes.bar_label(bars, [f"{b / solution.total_bits:.0%}" for b in solution.bits], padding=3)
    axes.set_xlim(0, 1.18 * solution.bits.max() or 1)
    title = f"{solution.total_bits:,.6g} bits, {solution.scheme}, {solution.status}"
    axes.set_title(title, fontsize="medium")
    return axes


def plot_energy(solution: Solution, ax: Axes | None = None) -> Axes:
    """Plot the energy that each node harvests and has stored, beside what it spends.

    Where the nodes differ too much for one scale, the bars are shares of each node's energy.

    Parameters
    ----------
    solution : Solution
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    axes, rows = _node_axes(solution, ax, "Energy", "J"), np.arange(len(solution.bits))
    stored, circuits = solution.scenario.stored_energy, solution.circuit_energy
    sources = [("harvested", solution.harvested_energy, _EMPTY)]
    sources += [("stored", stored, _STORED)] * bool(stored.any())
    uses = [
        ("computing", solution.computing_energy, _COMPUTE),
        ("sending", solution.transmit_energy - circuits, _OFFLOAD),
    ]
    uses += [("circuits", circuits, _CIRCUITS)] * bool(solution.scenario.circuit_power.any())
    available = solution.harvested_energy + stored
    spent = solution.computing_energy + solution.transmit_energy
    # Beside a large battery or a far stronger channel, the other bars would shrink to nothing.
    in_shares = available.max() > _MAX_ENERGY_RATIO * spent[spent > 0].min(initial=np.inf)
    whole = np.where(available > 0, available, 1.0) if in_shares else 1.0
    for offset, bars in ((-0.18, sources), (0.18, uses)):
        left = np.zeros(len(rows))
        for name, joules, style in bars:
            axes.barh(rows + offset, joules / whole, 0.32, left, label=name, **style)
            left = left + joules / whole
    if in_shares:
        _label_shares(axes, available, spent)
    else:
        axes.set_xlim(0, 1.05 * available.max() or 1)
    _legend_above(axes)
    return axes


def _label_shares(axes: Any, available: Any, spent: Any) -> None:
    from matplotlib.ticker import PercentFormatter

    axes.set(xlabel="Share of the node's own energy", xlim=(0, 1.3), xticks=[0, 0.5, 1])
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    for k in range(len(available)) if len(available) <= _MAX_LABELS else ():
        for offset, joules in ((-0.18, available[k]), (0.18, spent[k])):
            axes.text(1.02, k + offset, engineering(joules, "J"), va="center", size="x-small")


def plot_solution(solution: Solution, axes: Sequence[Axes] | None = None) -> list[Axes]:
    """Plot a solution's timeline, bits and energy side by side.

    Parameters
    ----------
    solution : Solution
    axes : sequence of three matplotlib.axes.Axes, optional
        Where to draw. By default, on a new pyplot figure.

    Returns
    -------
    list of matplotlib.axes.Axes
        Those of `plot_timeline`, `plot_bits` and `plot_energy`.
    """
    if axes is None:
        import matplotlib.pyplot as plt

        _, axes = plt.subplots(1, 3, figsize=solution_figure_size(solution), layout="constrained")
    plots = (plot_timeline, plot_bits, plot_energy)
    return [plot(solution, ax) for plot, ax in zip(plots, axes, strict=True)]


def _node_axes(solution: Solution, ax: Any, quantity: str, unit: str) -> Any:
    from matplotlib.ticker import EngFormatter, MaxNLocator

    axes, labels = prepare_axes(ax), solution.scenario.labels
    rows = range(0, len(labels), -(-len(labels) // _MAX_LABELS))
    numbered = [f"helper {k}" if k else "user" for k in rows]
    names, families = printable_names(axes, [labels[k] for k in rows], numbered)
    names = [textwrap.fill(name, 20, max_lines=2, placeholder="…") for name in names]
    axes.set_yticks(rows, names, parse_math=False, fontfamily=families)
    axes.set_ylim(len(labels) - 0.5, -0.5)
    axes.set_xlabel(quantity)
    axes.xaxis.set_major_locator(MaxNLocator(4))
    axes.xaxis.set_major_formatter(EngFormatter(unit))
    axes.grid(False, axis="y")
    return axes


def _legend_above(axes: Any) -> None:
    style = {"frameon": False, "fontsize": "small", "columnspacing": 1, "borderaxespad": 0}
    columns = 4 if len(axes.containers) == 4 else 3
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=columns, **style)
