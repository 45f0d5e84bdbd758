"""`wpmec solve`: one scenario, with its proof."""

import sys
from argparse import Namespace
from collections.abc import Iterable, Sequence
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import wpmec_pyomo as wp
from wpmec_pyomo.cli._options import add_command
from wpmec_pyomo.cli._text import bits_text, note, print_table, setting_text
from wpmec_pyomo.files import _results
from wpmec_pyomo.physics._schemes import PAPER_SCHEMES
from wpmec_pyomo.scenario._errors import ScenarioError
from wpmec_pyomo.scenario._units import engineering

if TYPE_CHECKING:
    from wpmec_pyomo import Solution

_WEAKEST_BEAM = 1e-4
_MOST_ANTENNAS = 8


def add_commands(commands: Any) -> None:
    solve_parser = add_command(
        commands,
        solve,
        "solve one scenario, and prove the answer",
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
    scenario = wp.load_scenario(options.file, seed=options.seed, draw=options.draw)
    if options.out:
        _results.require_result_name(options.out)
        _require_destination(options.out, options.file)
    if options.plot:
        from wpmec_pyomo.studies.plots._pictures import draw_solution, require_picture_name

        require_picture_name(options.plot)
        _require_destination(options.plot, options.file)
    with redirect_stdout(sys.stderr):
        solution = wp.solve(
            scenario,
            options.method,
            options.solver,
            options.scheme,
            options.tolerance,
            time_limit=options.time_limit,
            max_iterations=options.max_iterations,
            solver_options=dict(options.option or ()),
            ipopt=options.ipopt,
            tee=options.tee,
        )
    if options.out:
        wp.save_solution(solution, options.out)
    if options.plot:
        draw_solution(solution, options.plot)
    if options.json:
        print(_results.to_json(solution.to_dict()), end="")
    else:
        benchmarks = PAPER_SCHEMES[PAPER_SCHEMES.index(solution.scheme) + 1 :]
        _print_solution(solution, [wp.solve(scenario, scheme=scheme) for scheme in benchmarks])
    if solution.advice:
        note(solution.advice)
    return solution.status == "optimal"


def _require_destination(name: str, source: str | None) -> None:
    """Before the solve, which may be long."""
    path = Path(name)
    if not path.parent.is_dir():
        raise ScenarioError(f"{name}: the folder {path.parent} does not exist")
    if source and path.exists() and path.samefile(source):
        raise ScenarioError(f"{name}: is the scenario file; choose another name")


def _print_solution(found: "Solution", benchmarks: Sequence["Solution"]) -> None:
    labels, idle = found.scenario.labels, found.idle_helpers
    by = f"{found.method} ({found.solver_details})" if found.solver_details else found.method
    facts = [
        ("Bits", bits_text(found.total_bits)),
        (
            "Proof",
            f"no allocation exceeds {bits_text(found.upper_bound)} bits; gap {found.gap:.1e}",
        ),
        ("Scenario", setting_text(found.scenario, found.scheme)),
        ("Method", f"{by}, {engineering(sum(found.timings.values()), 's')}"),
    ]
    gains = [
        f"{found.total_bits / other.total_bits - 1:+.1%} over {other.scheme} "
        f"({bits_text(other.total_bits, 5)})"
        for other in benchmarks
        if other.total_bits
    ]
    facts += [("Gain", ", ".join(gains))] if gains else []
    facts.append(("Idle helpers", ", ".join(labels[k] for k in idle) or "none"))
    facts.append(("One more watt", f"adds {bits_text(found.power_price, 4)} bits at the margin"))
    print_table(("Status", found.status), facts, left=2)

    def column(values: Iterable[float], unit: str, *first: str) -> list[str]:
        return [*first, *(engineering(value, unit) for value in values)]

    columns = {
        "node": labels,
        "bits": ["idle" if k in idle else bits_text(bits, 5) for k, bits in enumerate(found.bits)],
        "offload": column(found.slots[:, 0], "s", "-"),
        "compute": column([found.scenario.block_duration, *found.slots[:, 1]], "s"),
        "download": column(found.slots[:, 2], "s", "-"),
        "CPU": column(found.cpu_frequencies, "Hz"),
        "harvested": column(found.harvested_energy, "J"),
        "spent": column(found.computing_energy + found.transmit_energy, "J"),
    }
    print()
    print_table(list(columns), zip(*columns.values(), strict=True))
    _beams(found)


def _beams(found: "Solution") -> None:
    rows = []
    for number, (beam, power) in enumerate(zip(found.beams, found.beam_powers, strict=True), 1):
        if power >= _WEAKEST_BEAM * found.scenario.max_power:
            shown = [f"{w.real:+.3f}{w.imag:+.3f}j" for w in np.round(beam[:_MOST_ANTENNAS], 3) + 0]
            rest = " ... (--json has all)" if len(beam) > _MOST_ANTENNAS else ""
            rows.append((number, engineering(power, "W"), "  ".join(shown) + rest))
    if rows:
        print()
        print_table(("beam", "power", "antenna weights"), rows, left=3)
