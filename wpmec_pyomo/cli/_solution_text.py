"""The tables that `wpmec solve` prints."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from wpmec_pyomo.cli._text import bits_text, counted, print_table, setting_text
from wpmec_pyomo.files._scenarios import ScenarioDocument
from wpmec_pyomo.scenario._scenario import Scenario, limit_keys
from wpmec_pyomo.scenario._units import engineering
from wpmec_pyomo.scenario._values import Array

if TYPE_CHECKING:
    from wpmec_pyomo import Solution

Facts = list[tuple[str, str]]
_WEAKEST_BEAM = 1e-4
_MOST_ANTENNAS = 8


def channels_text(document: ScenarioDocument, scenario: Scenario, draw: int) -> str:
    """The shapes and power gains as they were understood, so that a misreading shows."""

    def origin(table: str) -> str:
        if table not in document.files.latest:
            return ""
        source, array = document.files.latest[table]
        which = "" if source.draws_axis is None else f" (draw {draw:,} of {len(array):,})"
        return f" from {source.file}{which}"

    shape = f"{counted(scenario.helpers + 1, 'device')} x {counted(scenario.antennas, 'antenna')}"
    text = f"{shape}{origin('channels')}, {_decibels(np.abs(scenario.energy_channels) ** 2)}"
    links = f"; {counted(scenario.helpers, 'link')}{origin('link_gains')}"
    return f"{text}{links}, {_decibels(scenario.link_gains)}" if scenario.helpers else text


def _decibels(gains: Array) -> str:
    if not gains.any():
        return "all zero"
    levels = 10 * np.log10(gains[gains > 0])
    ends = dict.fromkeys(f"{level:+.1f}" for level in (levels.min(), levels.max()))
    zeros = gains.size - levels.size
    return f"{' to '.join(ends)} dB" + (f" and {zeros:,} zero" if zeros else "")


def proof_facts(found: "Solution", others: Sequence["Solution"]) -> Facts:
    bound = f"no allocation exceeds {bits_text(found.upper_bound)} bits; gap {found.gap:.1e}"
    gains = [
        f"{found.total_bits / other.total_bits - 1:+.1%} over {other.scheme} "
        f"({bits_text(other.total_bits, 5)})"
        for other in others
        if other.total_bits
    ]
    return [("Bits", bits_text(found.total_bits)), ("Proof", bound), ("Gain", ", ".join(gains))]


def print_solution(status: str, facts: Facts, found: "Solution", channels: str) -> None:
    labels, idle = found.scenario.labels, found.idle_helpers
    by = f"{found.method} ({found.solver_details})" if found.solver_details else found.method
    facts = [
        *facts,
        ("Scenario", setting_text(found.scenario, found.scheme)),
        ("Channels", channels),
        ("Method", f"{by}, {engineering(sum(found.timings.values()), 's')}"),
        ("Idle helpers", ", ".join(labels[k] for k in idle) or "none"),
        ("One more watt", f"adds {bits_text(found.power_price, 4)} bits at the margin"),
    ]
    print_table(("Status", status), (fact for fact in facts if fact[1]), left=2)
    _print_columns(
        {
            "node": labels,
            "bits": ["idle" if k in idle else bits_text(n, 5) for k, n in enumerate(found.bits)],
            "offload": _column(found.slots[:, 0], "s", "-"),
            "compute": _column([found.scenario.block_duration, *found.slots[:, 1]], "s"),
            "download": _column(found.slots[:, 2], "s", "-"),
            "CPU": _column(found.cpu_frequencies, "Hz"),
            "harvested": _column(found.harvested_energy, "J"),
            "spent": _column(found.computing_energy + found.transmit_energy, "J"),
        }
    )
    _print_limits(found)
    _print_beams(found)


def _column(values: Iterable[float], unit: str, *first: str) -> list[str]:
    return [*first, *(engineering(value, unit) for value in values)]


def _print_columns(columns: dict[str, list[str]], left: int = 1) -> None:
    print()
    print_table(list(columns), zip(*columns.values(), strict=True), left)


def _print_limits(found: "Solution") -> None:
    if not (keys := set(limit_keys(found.scenario)) - {"snr_gap"}):
        return
    binding = [", ".join(own) or "none" for own in found.binding_limits]
    columns = {"node": found.scenario.labels, "limits that bind": binding}
    if "stored_energy" in keys:
        columns["stored"] = _column(found.scenario.stored_energy, "J")
    if "circuit_power" in keys:
        columns["circuits"] = _column(found.circuit_energy, "J")
        columns["offload airtime"] = _column(found.airtimes[:, 0], "s", "-")
        columns["reply airtime"] = _column(found.airtimes[:, 1], "s", "-")
    _print_columns(columns, left=2)


def _print_beams(found: "Solution") -> None:
    rows = []
    for number, (beam, power) in enumerate(zip(found.beams, found.beam_powers, strict=True), 1):
        if power >= _WEAKEST_BEAM * found.scenario.max_power:
            shown = [f"{w.real:+.3f}{w.imag:+.3f}j" for w in np.round(beam[:_MOST_ANTENNAS], 3) + 0]
            rest = " ... (--json has all)" if len(beam) > _MOST_ANTENNAS else ""
            rows.append((number, engineering(power, "W"), "  ".join(shown) + rest))
    if rows:
        print()
        print_table(("beam", "power", "antenna weights"), rows, left=3)
