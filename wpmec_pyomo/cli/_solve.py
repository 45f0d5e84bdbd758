"""`wpmec solve`: one scenario, with its proof."""

import sys
from argparse import Namespace
from contextlib import redirect_stdout
from typing import Any

import wpmec_pyomo as wp
from wpmec_pyomo.cli._options import add_command, require_destination
from wpmec_pyomo.cli._solution_text import channels_text, print_solution, proof_facts
from wpmec_pyomo.cli._task_text import task_facts
from wpmec_pyomo.cli._text import note
from wpmec_pyomo.files import _results
from wpmec_pyomo.files._scenarios import ScenarioDocument
from wpmec_pyomo.physics._schemes import JOINT, PAPER_SCHEMES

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
        _results.require_result_name(options.out)
        require_destination(options.out, document)
    if options.plot:
        from wpmec_pyomo.studies.plots._pictures import draw_solution, require_picture_name

        require_picture_name(options.plot)
        require_destination(options.plot, document)
    channels = channels_text(document, scenario, options.draw)
    if options.json and document.files.latest:
        note(f"Read {channels}")
    names = (
        "method",
        "solver",
        "scheme",
        "tolerance",
        "time_limit",
        "max_iterations",
        "ipopt",
        "tee",
    )
    settings = {name: getattr(options, name) for name in names}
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
        print(_results.to_json(found.to_dict()), end="")
    else:
        others = [answer(scheme=scheme) for scheme in _rivals(options.scheme)]
        facts = (task_facts if task else proof_facts)(found, others)
        print_solution(found.status, facts, solution, channels)
    if found.status != "optimal":
        note(_TASK_ADVICE[found.status] if task else solution.advice)
    return found.status == "optimal"


def _rivals(scheme: str) -> tuple[str, ...]:
    """The paper's simpler schemes, or for another benchmark the full design."""
    return PAPER_SCHEMES[PAPER_SCHEMES.index(scheme) + 1 :] if scheme in PAPER_SCHEMES else (JOINT,)
