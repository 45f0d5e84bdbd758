"""`wpmec check`: score an allocation, or a file of them."""

from argparse import Namespace
from typing import TYPE_CHECKING, Any

import wpmec_pyomo as wp
from wpmec_pyomo.cli._check_many import check_many
from wpmec_pyomo.cli._check_task import at_its_value, breach_text, check_task, stored_task
from wpmec_pyomo.cli._options import SCHEME_HELP, add_command, scheme_name
from wpmec_pyomo.cli._text import bits_text, note, print_table
from wpmec_pyomo.files import _results
from wpmec_pyomo.files._many_reading import open_many
from wpmec_pyomo.files._scenarios import ScenarioDocument
from wpmec_pyomo.physics._schemes import JOINT, scheme_named
from wpmec_pyomo.results._format import allocation_from_dict
from wpmec_pyomo.results._settings import read_tolerance
from wpmec_pyomo.scenario._errors import ScenarioError, located
from wpmec_pyomo.scenario._scenario import Scenario

if TYPE_CHECKING:
    from wpmec_pyomo import Score


def add_commands(commands: Any) -> None:
    check_parser = add_command(
        commands,
        check,
        "tell if an allocation is feasible, and how far from optimal",
        "--tolerance --seed --draw --json --threads",
    )
    check_parser.add_argument(
        "file",
        nargs="?",
        metavar="FILE",
        help="the scenario (default: the one in RESULT, or else the paper's setting)",
    )
    check_parser.add_argument(
        "result",
        metavar="RESULT",
        help=".json, .mat or .npz with bits, slots and covariance, or many draws as from label",
    )
    by = f"what to judge it by: {SCHEME_HELP} (default: the result's, or else joint)"
    check_parser.add_argument("--scheme", type=scheme_name, metavar="NAME", help=by)


def check(options: Namespace) -> bool:
    read_tolerance(options.tolerance)
    many = open_many(options.result)
    data = many.details if many else _results.read_result(options.result)
    is_drawn = options.seed is not None or bool(options.draw)
    if many and is_drawn:
        raise ScenarioError(f"{options.result}: holds its own channels; remove --seed and --draw")
    scenario = stored = _results.stored_scenario(options.result, data)
    document = ScenarioDocument(options.file)
    if scenario is None or options.file or is_drawn:
        scenario = document.scenario(options.seed, options.draw)
    task = document.task()
    with located(options.result):
        scheme = options.scheme or scheme_named(data.get("scheme", JOINT)).name
        task = task or stored_task(data)
    if many:
        if stored is not None and _without_draw(stored) != _without_draw(scenario):
            note(f"Note: {options.result} was labelled for another scenario than this.")
        if task:
            note("Note: many draws are judged by their bits, not by the [task].")
        return check_many(options, many, scenario, scheme)
    with located(options.result):
        allocation = allocation_from_dict(data, scenario)
        scenario = at_its_value(scenario, task, stored, allocation) if task else scenario
    if stored is not None and stored != scenario:
        note(f"Note: {options.result} was solved for another scenario, seed or draw than this.")
    score = wp.check(scenario, allocation, scheme, options.tolerance)
    if task:
        return check_task(options, scenario, task, score)
    if options.json:
        print(_results.to_json(score.to_dict()), end="")
    else:
        _print_score(score)
    return score.status == "optimal"


def _without_draw(scenario: Scenario) -> Scenario:
    zeros = {key: 0 * abs(getattr(scenario, key)) for key in ("energy_channels", "link_gains")}
    return scenario.replace(**zeros)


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
            ("Feasible", breach_text(found)),
            ("Trimmed to fit", f"{bits_text(found.feasible_bits)} bits"),
        ]
    print_table(("Status", found.status), facts, left=2)
