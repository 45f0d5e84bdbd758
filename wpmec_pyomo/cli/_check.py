"""`wpmec check`: score an allocation."""

from argparse import Namespace
from typing import TYPE_CHECKING, Any

import wpmec_pyomo as wp
from wpmec_pyomo.cli._options import add_command
from wpmec_pyomo.cli._text import bits_text, note, print_table
from wpmec_pyomo.files import _results
from wpmec_pyomo.physics._schemes import JOINT, PAPER_SCHEMES
from wpmec_pyomo.results._format import allocation_from_dict
from wpmec_pyomo.scenario._errors import located, require_choice

if TYPE_CHECKING:
    from wpmec_pyomo import Score


def add_commands(commands: Any) -> None:
    check_parser = add_command(
        commands,
        check,
        "tell if an allocation is feasible, and how far from optimal",
        "--tolerance --seed --draw --json",
    )
    check_parser.add_argument(
        "file",
        nargs="?",
        metavar="FILE",
        help="the scenario (default: the one in RESULT, or else the paper's setting)",
    )
    check_parser.add_argument(
        "result", metavar="RESULT", help=".json or .mat with bits, slots and covariance"
    )
    check_parser.add_argument(
        "--scheme",
        choices=PAPER_SCHEMES,
        help="what to judge it by (default: the result's, or else joint)",
    )


def check(options: Namespace) -> bool:
    data = _results.read_result(options.result)
    scenario = stored = _results.stored_scenario(options.result, data)
    if scenario is None or options.file or options.seed is not None or options.draw:
        scenario = wp.load_scenario(options.file, seed=options.seed, draw=options.draw)
    if stored is not None and stored != scenario:
        note(f"Note: {options.result} was solved for another scenario, seed or draw than this.")
    with located(options.result):
        allocation = allocation_from_dict(data, scenario)
        scheme = options.scheme or require_choice(
            "scheme", data.get("scheme", JOINT), PAPER_SCHEMES
        )
    score = wp.check(scenario, allocation, scheme, options.tolerance)
    if options.json:
        print(_results.to_json(score.to_dict()), end="")
    else:
        _print_score(score)
    return score.status == "optimal"


def _print_score(found: "Score") -> None:
    proof = found.certificate
    facts = [
        ("Scheme", found.scheme),
        ("Bits", bits_text(proof.total_bits)),
        ("Optimum", f"at most {bits_text(proof.upper_bound)} bits"),
    ]
    if proof.feasible:
        facts += [("Feasible", "yes"), ("Gap", f"{proof.gap:.3g}")]
    else:
        facts += [
            (
                "Feasible",
                f"no: {found.worst_constraint} is off by {proof.violation:.3g} (relative)",
            ),
            ("Trimmed to fit", f"{bits_text(found.feasible_bits)} bits"),
        ]
    print_table(("Status", found.status), facts, left=2)
