"""`wpmec solve`: one scenario or task, with its proof."""

from __future__ import annotations

import math
import sys
from argparse import Namespace
from collections.abc import Iterable, Sequence
from contextlib import redirect_stdout
from typing import Any

import numpy as np

import wpmec_pyomo as wp
from wpmec_pyomo.cli._options import add_command, require_destination
from wpmec_pyomo.cli._text import (
    Facts,
    bits_text,
    counted,
    least_bound_text,
    least_text,
    note,
    print_facts,
    print_json,
    print_table,
    setting_text,
    task_text,
)
from wpmec_pyomo.files._parameters import si_unit
from wpmec_pyomo.files._results import require_result_name
from wpmec_pyomo.files._scenarios import ScenarioDocument
from wpmec_pyomo.physics._schemes import JOINT, PAPER_SCHEMES
from wpmec_pyomo.scenario._scenario import Scenario, non_default_keys
from wpmec_pyomo.scenario._units import engineering
from wpmec_pyomo.scenario._values import Array

_SETTINGS = (
    "method", "solver", "scheme", "tolerance", "time_limit", "max_iterations", "ipopt", "tee",
)  # fmt: skip
_MIN_BEAM_SHARE = 1e-4
_MAX_ANTENNAS_SHOWN = 8
_TASK_ADVICE = {
    "impossible": "The task is impossible. The solution shown or saved is for the largest value "
    "that was tried, and does not meet it.",
    "inaccurate": "The least value is not proved. Try higher limits, or a looser --tolerance.",
}


def add_commands(commands: Any) -> None:
    solve_parser = add_command(
        commands,
        solve,
        "solve one scenario, or meet its task, and prove the answer",
        "file --method --solver --scheme --tolerance --seed --draw --json "
        "--time-limit --max-iterations --option --ipopt --tee",
    )
    solve_parser.add_argument(
        "--out", metavar="RESULT", help="save as .json, .mat, or a .csv table"
    )
    solve_parser.add_argument(
        "--plot", metavar="IMAGE", help="draw the solution as .png, .pdf or .svg"
    )


def solve(options: Namespace) -> bool:
    document = ScenarioDocument(options.file)
    scenario = document.scenario(options.seed, options.draw)
    if options.out:
        require_result_name(options.out)
        require_destination(options.out, document)
    if options.plot:
        from wpmec_pyomo.studies.plots._files import draw_solution, require_picture_name

        require_picture_name(options.plot)
        require_destination(options.plot, document)
    channels = _channels_text(document, scenario, options.draw)
    if options.json and document.files.latest:
        note(f"Read {channels}")
    settings = {name: getattr(options, name) for name in _SETTINGS}
    settings["solver_options"], task = dict(options.option or ()), document.task()

    def answer(**keywords: Any) -> Any:
        return wp.meet_task(scenario, *task, **keywords) if task else wp.solve(scenario, **keywords)

    with redirect_stdout(sys.stderr):
        found = answer(**settings)
    solution = found.solution if task else found
    if options.out:
        wp.save_solution(found, options.out)
    if options.plot:
        draw_solution(solution, options.plot)
    if options.json:
        print_json(found.to_dict())
    else:
        others = [answer(scheme=scheme) for scheme in _schemes_to_compare(options.scheme)]
        facts = (_task_facts if task else _bits_facts)(found, others)
        _print_solution(found.status, facts, solution, channels)
    if found.status != "optimal":
        note(_TASK_ADVICE[found.status] if task else solution.advice)
    return found.status == "optimal"


def _schemes_to_compare(scheme: str) -> tuple[str, ...]:
    """The paper's simpler schemes, or for another benchmark the full design."""
    return PAPER_SCHEMES[PAPER_SCHEMES.index(scheme) + 1 :] if scheme in PAPER_SCHEMES else (JOINT,)


def _channels_text(document: ScenarioDocument, scenario: Scenario, draw: int) -> str:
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


def _bits_facts(found: wp.Solution, others: Sequence[wp.Solution]) -> Facts:
    bound = f"no allocation exceeds {bits_text(found.upper_bound)} bits; gap {found.gap:.1e}"
    gains = [
        f"{found.total_bits / other.total_bits - 1:+.1%} over {other.scheme} "
        f"({bits_text(other.total_bits, 5)})"
        for other in others
        if other.total_bits
    ]
    return [("Bits", bits_text(found.total_bits)), ("Proof", bound), ("Gain", ", ".join(gains))]


def _task_facts(found: wp.TaskSolution, others: Sequence[wp.TaskSolution]) -> Facts:
    task, is_met = found.task, math.isfinite(found.value)
    gap = f"; gap {1 - found.lower_bound / found.value:.1e}" if is_met and found.value else ""
    tried = least_text(task, getattr(found.solution.scenario, task.least))
    bits = bits_text(found.solution.total_bits)
    return [
        ("Task", task_text(task)),
        ("Least", least_text(task, found.value) if is_met else ""),
        ("Proof", least_bound_text(found) + gap),
        ("Bits", bits if is_met else f"only {bits} at {tried}"),
        ("Other schemes", "; ".join(map(_scheme_least_text, others))),
    ]


def _scheme_least_text(found: wp.TaskSolution) -> str:
    if math.isfinite(found.value):
        value = engineering(found.value, si_unit(found.task.least))
        return f"{found.solution.scheme} needs {value}"
    return f"{found.solution.scheme} is {found.status}"


def _print_solution(status: str, facts: Facts, found: wp.Solution, channels: str) -> None:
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
    print_facts(status, facts)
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


def _print_limits(found: wp.Solution) -> None:
    if not (keys := set(non_default_keys(found.scenario)) - {"snr_gap"}):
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
