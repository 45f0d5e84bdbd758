"""`wpmec solve`: one scenario or task, with its proof."""

from __future__ import annotations

import math
import sys
from argparse import Namespace
from collections.abc import Sequence
from contextlib import redirect_stdout
from typing import Any

import numpy as np

import wpmec_pyomo as wp
from wpmec_pyomo.cli._allocation import print_allocation
from wpmec_pyomo.cli._options import add_command, given_routes, require_destination
from wpmec_pyomo.cli._text import (
    Facts,
    bits_text,
    bound_text,
    counted,
    least_bound_text,
    least_text,
    note,
    objective_name,
    print_facts,
    print_json,
    setting_text,
    share_text,
    task_text,
)
from wpmec_pyomo.files._parameters import si_unit
from wpmec_pyomo.files._results import require_result_name
from wpmec_pyomo.files._scenarios import ScenarioDocument
from wpmec_pyomo.numerics._rounding import gap_text, rounded_up
from wpmec_pyomo.physics._schemes import JOINT, PAPER_SCHEMES
from wpmec_pyomo.scenario._keys import TIME_SHARED
from wpmec_pyomo.scenario._scenario import Scenario
from wpmec_pyomo.scenario._units import engineering
from wpmec_pyomo.scenario._values import Array

_SETTINGS = (
    "method", "solver", "scheme", "tolerance", "time_limit", "max_iterations", "ipopt", "tee",
)  # fmt: skip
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
        "file --method --solver --scheme --tolerance --seed --draw --routes --modes --json "
        "--time-limit --max-iterations --option --ipopt --tee",
    )
    solve_parser.add_argument(
        "--out", metavar="RESULT", help="save as .json, .mat, or a .csv table"
    )
    solve_parser.add_argument(
        "--plot", metavar="IMAGE", help="draw the solution as .png, .pdf, .svg or .eps"
    )


def solve(options: Namespace) -> bool:
    document = ScenarioDocument(options.file)
    scenario = document.scenario(options.seed, options.draw)
    routes = given_routes(options, scenario)
    mask = routes.of_draws(range(options.draw, options.draw + 1))[0] if routes else None
    if options.out:
        require_result_name(options.out)
        require_destination(options.out, document, routes)
    if options.plot:
        from wpmec_pyomo.studies.plots._files import draw_solution, require_picture_name

        require_picture_name(options.plot)
        require_destination(options.plot, document, routes)
    channels = _channels_text(document, scenario, options.draw)
    if options.json and document.files.latest:
        note(f"Read {channels}")
    settings = {name: getattr(options, name) for name in _SETTINGS}
    settings["solver_options"], task = dict(options.option or ()), document.task()

    def answer(**keywords: Any) -> Any:
        if task:
            return wp.meet_task(scenario, *task, routes=mask, **keywords)
        return wp.solve(scenario, routes=mask, **keywords)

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
        print_facts(found.status, facts + _run_facts(solution, channels, bool(task)))
        print_allocation(solution, "task" if task else "weight")
    if found.status != "optimal":
        note(_TASK_ADVICE[found.status] if task else solution.advice)
    return found.status == "optimal"


def _schemes_to_compare(scheme: str) -> tuple[str, ...]:
    """The paper's simpler schemes, or for another baseline the full design."""
    return PAPER_SCHEMES[PAPER_SCHEMES.index(scheme) + 1 :] if scheme in PAPER_SCHEMES else (JOINT,)


def _channels_text(document: ScenarioDocument, scenario: Scenario, draw: int) -> str:
    """The shapes and power gains as they were understood, so that a misreading shows."""

    def origin(table: str) -> str:
        if table not in document.files.latest:
            return ""
        source, array = document.files.latest[table]
        which = "" if source.draws_axis is None else f" (draw {draw:,} of {len(array):,})"
        return f" from {source.file}{which}"

    harvesting = np.delete(
        scenario.energy_channels, (scenario.users or 1) + np.flatnonzero(scenario.mains_powered), 0
    )
    shape = f"{counted(len(harvesting), 'device')} x {counted(scenario.antennas, 'antenna')}"
    text = f"{shape}{origin('channels')}, {_decibels(np.abs(harvesting) ** 2)}"
    links = f"; {counted(scenario.link_gains.size, 'link')}{origin('link_gains')}"
    return f"{text}{links}, {_decibels(scenario.link_gains)}" if scenario.helpers else text


def _decibels(gains: Array) -> str:
    if not gains.any():
        return "all zero"
    levels = 10 * np.log10(gains[gains > 0])
    ends = dict.fromkeys(f"{level:+.1f}" for level in (levels.min(), levels.max()))
    zeros = gains.size - levels.size
    return f"{' to '.join(ends)} dB" + (f" and {zeros:,} zero" if zeros else "")


def _bits_facts(found: wp.Solution, others: Sequence[wp.Solution]) -> Facts:
    name, bound = objective_name(found.scenario), bound_text(found.upper_bound)
    which = "no allocation" if found.routes is None else "no allocation on these routes"
    claim = f"has an objective above {bound}" if name else f"exceeds {bound} bits"
    gains = [
        f"{found.objective / other.objective - 1:+z.1%} over {other.scheme} "
        f"({bits_text(other.objective, 5)})"
        for other in others
        if other.objective and other.status == "optimal"
    ]
    return [
        ("Objective", name and f"{bits_text(found.objective)}, {name}"),
        ("Bits", bits_text(found.total_bits)),
        ("Proof", f"{which} {claim}; gap {gap_text(found.gap)}"),
        ("Gain", ", ".join(gains)),
    ]


def _task_facts(found: wp.TaskSolution, others: Sequence[wp.TaskSolution]) -> Facts:
    task, solution, is_met = found.task, found.solution, math.isfinite(found.value)
    proof = least_bound_text(found) + " on these routes" * (solution.routes is not None)
    if is_met and found.value:
        proof += f"; gap {gap_text(1 - found.lower_bound / found.value)}"
    bits = bits_text(solution.total_bits)
    if not is_met:
        tried = least_text(task, getattr(solution.scenario, task.least))
        if solution.scenario.users:
            bits = f"only {share_text(solution.objective, 2)} of every user's task at {tried}"
        else:
            bits = f"only {bits} at {tried}"
    return [
        ("Task", task_text(task, solution.scenario)),
        ("Least", least_text(task, found.value) if is_met else ""),
        ("Proof", proof),
        ("Bits", bits),
        ("Other schemes", "; ".join(map(_scheme_least_text, others))),
    ]


def _scheme_least_text(found: wp.TaskSolution) -> str:
    if math.isfinite(found.value):
        value = engineering(rounded_up(found.value, 4), si_unit(found.task.least))
        return f"{found.solution.scheme} needs {value}"
    return f"{found.solution.scheme} is {found.status}"


def _run_facts(found: wp.Solution, channels: str, is_task: bool) -> Facts:
    scenario, users = found.scenario, found.scenario.users or 1
    by = f"{found.method} ({found.solver_details})" if found.solver_details else found.method
    facts = [("Scenario", setting_text(scenario, found.scheme)), ("Channels", channels)]
    if found.routes is not None:
        facts.append(("Routes", f"{found.routes.sum():,} of {found.routes.size:,} are open"))
    facts.append(("Method", f"{by}, {engineering(sum(found.timings.values()), 's')}"))
    if found.search is not None:
        solves, leaves = found.iterations or 0, len(found.search.energy_prices)
        tree = "1 leaf" if leaves == 1 else f"{leaves:,} leaves"
        facts.append(("Search", f"{counted(solves, 'convex solve')}; its tree has {tree}"))
    if scenario.charging == TIME_SHARED:
        share = found.charging_time / scenario.block_duration
        seconds = engineering(found.charging_time, "s")
        facts.append(("Charging", f"the first {seconds}, or {share:.1%} of the block"))
    idle = ", ".join(scenario.labels[users - 1 + k] for k in found.idle_helpers)
    facts.append(("Idle helpers", idle or "none"))
    if not (is_task and scenario.users):  # Their objective is then only a means to the task.
        unit = "to the objective" if objective_name(scenario) else "bits"
        more = f"adds {bits_text(found.power_price, 4)} {unit} at the margin"
        facts.append(("One more watt", more))
    return facts
