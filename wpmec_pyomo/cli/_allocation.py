"""The tables in which `wpmec solve` prints an allocation: its nodes and its beams."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

import wpmec_pyomo as wp
from wpmec_pyomo.cli._text import bits_text, print_table
from wpmec_pyomo.results._solution import used_routes
from wpmec_pyomo.scenario._scenario import limit_keys
from wpmec_pyomo.scenario._units import engineering
from wpmec_pyomo.scenario._values import Array

_Columns = dict[str, list[str]]
_ROLES = ("user", "helper")
_MIN_BEAM_SHARE = 1e-4
_MAX_ANTENNAS_SHOWN, _MAX_NAMES_SHOWN = 8, 3


def print_allocation(found: wp.Solution, weight_heading: str) -> None:
    """One user shares a table with its helpers. `users` and their helpers have one each.

    Those two leave out the columns that have nothing to say.
    """
    if users := found.scenario.users:
        of_nodes = _energy_columns(found) | _store_columns(found) | _binding_column(found)
        for columns, rows in (
            (_user_columns(found, weight_heading), slice(users)),
            (_helper_columns(found), slice(users, None)),
        ):
            columns |= {name: cells[rows] for name, cells in of_nodes.items()}
            _print_columns(
                {k: v for k, v in columns.items() if set(v) - {"-", "none"} or k in _ROLES}
            )
    else:
        _print_columns(_node_columns(found) | _energy_columns(found))
        if binding := _binding_column(found):
            limits = binding | _store_columns(found) | _airtime_columns(found, "-")
            _print_columns({"node": found.scenario.labels} | limits, left=2)
    _print_beams(found)


def _node_columns(found: wp.Solution) -> _Columns:
    idle = found.idle_helpers
    return {
        "node": found.scenario.labels,
        "bits": ["idle" if k in idle else bits_text(n, 5) for k, n in enumerate(found.bits)],
        "offload": ["-", *_column(found.slots[:, 0], "s")],
        "compute": _column([found.scenario.block_duration, *found.slots[:, 1]], "s"),
        "reply": ["-", *_column(found.slots[:, 2], "s")],
        "CPU": _frequencies(found.cpu_frequencies, [False, *found.scenario.mains_powered]),
    }


def _user_columns(found: wp.Solution, weight_heading: str) -> _Columns:
    scenario, used = found.scenario, used_routes(found)
    bits, helpers = found.bits * used, scenario.labels[len(used) :]

    def where_used(cells: list[str], routes: slice) -> list[str]:
        shown = [own[routes].any() for own in used]
        return [cell if is_shown else "-" for cell, is_shown in zip(cells, shown, strict=True)]

    columns = {"user": scenario.labels[: len(used)]}
    if (scenario.weight != 1).any():
        columns[weight_heading] = [f"{weight:,.10g}" for weight in scenario.weight]
    columns["bits"] = _bits_column(found.bits_per_user)
    columns["local"] = where_used(_bits_column(bits[:, 0]), slice(1))
    columns["CPU"] = where_used(_column(found.cpu_frequencies[:, 0], "Hz"), slice(1))
    if helpers:
        columns["offloaded"] = where_used(_bits_column(bits[:, 1:].sum(axis=1)), slice(1, None))
    if len(helpers) == 1:
        columns["slot"] = where_used(_column(found.slots[:, 0, 0], "s"), slice(1, None))
    elif helpers:
        columns["to"] = [_names(helpers, own) for own in bits[:, 1:]]
    return columns


def _names(labels: Sequence[str], bits: Array) -> str:
    """Those that have bits, the most first."""
    names = [labels[k] for k in np.argsort(-bits, kind="stable") if bits[k]]
    if len(names) > _MAX_NAMES_SHOWN:
        return f"{names[0]} and {len(names) - 1} more"
    return ", ".join(names) or "-"


def _helper_columns(found: wp.Solution) -> _Columns:
    """The bits and the slots are sums over the users, and the CPU's frequency is the highest."""
    used, idle = used_routes(found)[:, 1:], found.idle_helpers
    bits, slots = _bits_column(found.bits[:, 1:].sum(axis=0)), found.slots.sum(axis=0)
    frequencies = (found.cpu_frequencies[:, 1:] * used).max(axis=0)
    return {
        "helper": found.scenario.labels[len(used) :],
        "users": [f"{count:,}" for count in used.sum(axis=0)],
        "bits": ["idle" if k in idle else text for k, text in enumerate(bits, 1)],
        "offload": _column(slots[:, 0], "s"),
        "compute": _column(slots[:, 1], "s"),
        "reply": _column(slots[:, 2], "s"),
        "CPU": _frequencies(frequencies, found.scenario.mains_powered),
    } | _airtime_columns(found)


def _frequencies(hertz: Array, is_mains: Iterable[bool]) -> list[str]:
    """A server without a cap computes in no time, and so has no frequency."""
    pairs = zip(hertz, is_mains, strict=True)
    return ["-" if mains and not value else engineering(value, "Hz") for value, mains in pairs]


def _energy_columns(found: wp.Solution) -> _Columns:
    return {
        "harvested": _joules(found, found.harvested_energy, "mains"),
        "spent": _joules(found, found.computing_energy + found.transmit_energy),
    }


def _store_columns(found: wp.Solution) -> _Columns:
    keys, columns = limit_keys(found.scenario), {}
    if "stored_energy" in keys:
        columns["stored"] = _joules(found, found.scenario.stored_energy)
    if "circuit_power" in keys:
        columns["circuits"] = _joules(found, found.circuit_energy)
    return columns


def _airtime_columns(found: wp.Solution, *first: str) -> _Columns:
    if "circuit_power" not in limit_keys(found.scenario):
        return {}
    seconds = found.airtimes.sum(axis=0) if found.scenario.users else found.airtimes
    names = ("offload airtime", "reply airtime")
    return {name: [*first, *_column(seconds[:, i], "s")] for i, name in enumerate(names)}


def _binding_column(found: wp.Solution) -> _Columns:
    if not set(limit_keys(found.scenario)) - {"snr_gap"}:
        return {}
    return {"limits that bind": [", ".join(keys) or "none" for keys in found.binding_limits]}


def _joules(found: wp.Solution, joules: Array, at_mains: str = "-") -> list[str]:
    is_mains = [False] * (found.scenario.users or 1) + [*found.scenario.mains_powered]
    pairs = zip(joules, is_mains, strict=True)
    return [at_mains if mains else engineering(value, "J") for value, mains in pairs]


def _bits_column(bits: Array) -> list[str]:
    """With the same decimals in each row, so that the column can be read at a glance."""
    if not 1e-3 < (most := bits.max(initial=0)) < 1e15:
        return [bits_text(value, 5) for value in bits]
    decimals = len(bits_text(most, 5).partition(".")[2])
    is_lost = (bits > 0) & (bits < 10.0**-decimals)
    return [
        f"{n:.2g}" if lost else f"{n:,.{decimals}f}" for n, lost in zip(bits, is_lost, strict=True)
    ]


def _column(values: Iterable[float], unit: str) -> list[str]:
    return [engineering(value, unit) for value in values]


def _print_columns(columns: _Columns, left: int = 1) -> None:
    if rows := list(zip(*columns.values(), strict=True)):
        print()
        print_table(list(columns), rows, left)


def _print_beams(found: wp.Solution) -> None:
    rows = []
    for number, (beam, power) in enumerate(zip(found.beams, found.beam_powers, strict=True), 1):
        if power >= _MIN_BEAM_SHARE * found.scenario.max_power:
            shown = [
                f"{w.real:+.3f}{w.imag:+.3f}j" for w in np.round(beam[:_MAX_ANTENNAS_SHOWN], 3) + 0
            ]
            rest = " ... (--json has all)" if len(beam) > _MAX_ANTENNAS_SHOWN else ""
            rows.append((number, engineering(power, "W"), "  ".join(shown) + rest))
    if rows:
        print()
        print_table(("beam", "power", "antenna weights"), rows, left=3)
