"""Plots of one solution."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from wpmec_pyomo.physics._network import COMPUTE, OFFLOAD
from wpmec_pyomo.results._solution import Solution, used_routes
from wpmec_pyomo.scenario._keys import TIME_SHARED
from wpmec_pyomo.scenario._units import engineering
from wpmec_pyomo.scenario._values import Array
from wpmec_pyomo.studies.plots._style import BLUE, ORANGE, SKY, prepare_axes, printable_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_LABELS, _MAX_ENERGY_RATIO = 40, 30
_OFFLOAD = {"color": ORANGE, "hatch": "///", "edgecolor": "black", "linewidth": 0.4}
_COMPUTE = {"color": SKY, "edgecolor": "black", "linewidth": 0.4}
_EMPTY = {"color": "white", "edgecolor": "black", "linewidth": 0.6}
_STORED = {"color": "0.85", "hatch": "...", "edgecolor": "black", "linewidth": 0.4}
_CIRCUITS = {"color": "0.2", "edgecolor": "black", "linewidth": 0.4}
_REPLY = {"color": BLUE, "hatch": "xxx", "edgecolor": "black", "linewidth": 0.4}
_STAGES = {"offload": _OFFLOAD, "compute": _COMPUTE, "reply": _REPLY}
_CHARGING = {"facecolor": "#D9F0E6", "linewidth": 0, "zorder": 0}
_NOTE = {"textcoords": "offset points", "va": "center", "color": "0.3"}
# The share of the block that a letter of small text takes on the timeline.
_LETTER = 0.021


def solution_figure_size(solution: Solution) -> tuple[float, float]:
    return 12, 2.2 + 0.3 * min(len(solution.scenario.labels), _MAX_LABELS)


def plot_timeline(solution: Solution, ax: Axes | None = None) -> Axes:
    """Plot when each node offloads, computes and replies during the block.

    With `users`, they take turns at each helper in their own order, which is one of many that
    would do. A helper's row names the user of each turn that has room for that, and a user's row
    has its own computing and its offloading to each helper. Time-shared charging is shaded. With
    circuit power, a radio may be on for only a part of its slot.

    Parameters
    ----------
    solution : Solution
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    axes, scenario = _node_axes(solution, ax, "Time", "s"), solution.scenario
    users, is_shared = scenario.users or 1, scenario.charging == TIME_SHARED
    if is_shared:
        axes.axvspan(0, solution.charging_time, label="charging", **_CHARGING)
        axes.axvline(solution.charging_time, color="black", linestyle="--", linewidth=0.8)
    starts, slots, busy = _schedule(solution, solution.charging_time * is_shared)
    used = used_routes(solution)
    rows, heights, routes, stages = _bars(used, bool(scenario.users))
    lefts, lengths, on = starts[routes], slots[routes] * stages, busy[routes] * stages
    for i, (name, style) in enumerate(_STAGES.items()):
        if on[:, i].any() or not scenario.users:
            shown = on[:, i] > 0 if scenario.users else slice(None)
            bars = rows[shown], on[shown, i], heights[shown], lefts[shown, i]
            axes.barh(*bars, label=name, **style)
    if (silent := lengths - on > 1e-6 * lengths).any():
        which = silent.nonzero()[0]
        bars = rows[which], (lengths - on)[silent], heights[which], (lefts + on)[silent]
        axes.barh(*bars, label="radio off", **_EMPTY)
    if len(scenario.labels) <= _MAX_LABELS:
        for k in solution.idle_helpers:
            axes.annotate("idle", (0, users - 1 + k), (4, 0), **_NOTE)
        if scenario.users:
            _name_turns(axes, solution, starts, slots * used[..., None])
    axes.set_xlim(0, scenario.block_duration)
    _legend_above(axes)
    return axes


def _schedule(solution: Solution, first: float) -> tuple[Array, Array, Array]:
    """Each slot's start, length and busy time, as users × (K+1) × 3. Turns begin at `first`."""
    scenario, users = solution.scenario, solution.scenario.users or 1
    slots = np.zeros((users, scenario.helpers + 1, 3))
    slots[:, 0, COMPUTE], slots[:, 1:] = scenario.block_duration, solution.slots
    in_turn = slots.swapaxes(0, 1)
    ends = in_turn.reshape(len(in_turn), -1).cumsum(axis=1).reshape(in_turn.shape).swapaxes(0, 1)
    starts, busy = first + ends - slots, slots.copy()
    starts[:, 0] = 0
    if scenario.circuit_power.any():
        busy[:, 1:, ::2] = solution.airtimes
    return starts, slots, busy


def _bars(used: Array, has_users: bool) -> tuple[Array, Array, tuple[Array, Array], Array]:
    """The position, height and route of each of the timeline's bars, and the stages it shows."""
    users, workers = used.shape
    if not has_users:
        routes = np.zeros(workers, int), np.arange(workers)
        return routes[1], np.full(workers, 0.6), routes, used[0, :, None].repeat(3, axis=1)
    # A user's routes share its row. Those to helpers come again, in full, in the helpers' rows.
    user, worker = used.nonzero()
    height, lane = 0.72 / used.sum(axis=1)[user], used.cumsum(axis=1)[user, worker] - 0.5
    own = np.arange(3) == np.where(worker > 0, OFFLOAD, COMPUTE)[:, None]
    sent = np.flatnonzero(worker)
    return (
        np.append(user - 0.36 + lane * height, users - 1 + worker[sent]),
        np.append(height, np.full(len(sent), 0.72)),
        (np.append(user, user[sent]), np.append(worker, worker[sent])),
        np.vstack([own, np.ones((len(sent), 3), bool)]),
    )


def _name_turns(axes: Any, solution: Solution, starts: Array, slots: Array) -> None:
    """By the label of the user's row or, where only that fits, by its number."""
    ticks, box = axes.get_yticklabels(), {"color": "white", "pad": 0.8, "linewidth": 0}
    seconds = slots[:, 1:].sum(axis=2)
    for u, k in np.argwhere(seconds > 0):
        name, room = ticks[u].get_text(), seconds[u, k] / solution.scenario.block_duration / _LETTER
        if len(name) + 0.5 > room and name == f"user {u + 1}":
            name = str(u + 1)
        if len(name) + 0.5 <= room:
            at = starts[u, k + 1, 0] + seconds[u, k] / 2, len(seconds) + k
            font = {"fontfamily": ticks[u].get_fontfamily(), "size": "small", "parse_math": False}
            axes.text(*at, name, ha="center", va="center", bbox=box, **font)


def plot_bits(solution: Solution, ax: Axes | None = None) -> Axes:
    """Plot the bits that each node computes, with its share of the total.

    With `users`, a user's bar has the bits that it computes and those that it offloads. A helper
    then has a number in place of a bar, since it may carry the bits of many.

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
    scenario, bits = solution.scenario, solution.bits
    is_labelled = solution.total_bits > 0 and len(scenario.labels) <= _MAX_LABELS
    own, totals = (bits[:, 0], solution.bits_per_user) if scenario.users else (bits, bits)
    rows = range(len(totals))
    bars = axes.barh(rows, own, 0.6, label="local" if scenario.users else None, **_COMPUTE)
    if scenario.users:
        bars = axes.barh(rows, totals - own, 0.6, own, label="offloaded", **_OFFLOAD)
        for n, load in enumerate(bits[:, 1:].sum(axis=0) if is_labelled else (), len(rows)):
            is_idle = n - len(rows) + 1 in solution.idle_helpers
            text = "idle" if is_idle else f"takes {engineering(load, 'bit')}"
            axes.annotate(text, (0, n), (4, 0), **_NOTE)
        _legend_above(axes)
    if is_labelled:
        axes.bar_label(bars, [f"{b / solution.total_bits:.0%}" for b in totals], padding=3)
    axes.set_xlim(0, 1.18 * totals.max() or 1)
    total = format(solution.total_bits, ",.0f" if 1e5 < solution.total_bits < 1e15 else ",.6g")
    title = f"{total} bits, {solution.scheme}, {solution.status}"
    axes.set_title(title, fontsize="medium", pad=22 if scenario.users else None)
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
    axes, rows = _node_axes(solution, ax, "Energy", "J"), np.arange(len(solution.energy_prices))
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
    mains = (solution.scenario.users or 1) + np.flatnonzero(solution.scenario.mains_powered)
    if in_shares:
        _label_shares(axes, available, spent, mains)
    else:
        axes.set_xlim(0, 1.05 * available.max() or 1)
    for n in mains if len(rows) <= _MAX_LABELS else ():
        axes.annotate("mains-powered", (0, n), (4, 0), **_NOTE)
    _legend_above(axes)
    return axes


def _label_shares(axes: Any, available: Array, spent: Array, mains: Array) -> None:
    from matplotlib.ticker import PercentFormatter

    axes.set(xlabel="Share of the node's own energy", xlim=(0, 1.3), xticks=[0, 0.5, 1])
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    for k in np.delete(range(len(available)), mains) if len(available) <= _MAX_LABELS else ():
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
    rows = list(range(0, len(labels), -(-len(labels) // _MAX_LABELS)))
    if solution.scenario.helpers and rows[-1] < (solution.scenario.users or 1):
        rows[-1] = len(labels) - 1  # Or the only server of many users would have no label.
    numbered = solution.scenario.replace(names=None).labels
    names, families = printable_names(axes, *([own[k] for k in rows] for own in (labels, numbered)))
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
    columns = 4 if len(axes.get_legend_handles_labels()[0]) == 4 else 3
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=columns, **style)
