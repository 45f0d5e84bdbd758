"""One function for each command. It returns whether everything was certified."""

import sys
from argparse import Namespace
from contextlib import redirect_stdout
from pathlib import Path

import wpmec_pyomo as wp
from wpmec_pyomo.cli import _reports as reports
from wpmec_pyomo.files import _results, _scenarios
from wpmec_pyomo.physics._schemes import JOINT, PAPER_SCHEMES
from wpmec_pyomo.results._result_format import allocation_from_dict
from wpmec_pyomo.scenario._errors import ScenarioError, located, require_choice


def _note(message: str) -> None:
    print(message, file=sys.stderr)


def solve(options: Namespace) -> bool:
    scenario = wp.load_scenario(options.file, seed=options.seed, draw=options.draw)
    if options.out:
        _results.require_result_name(options.out)
        _require_destination(options.out, options.file)
    if options.plot:
        from wpmec_pyomo.studies._redraw import draw_solution, require_picture_name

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
        reports.solution(solution, [wp.solve(scenario, scheme=scheme) for scheme in benchmarks])
    if solution.advice:
        _note(solution.advice)
    return solution.status == "optimal"


def _require_destination(name: str, source: str | None) -> None:
    """Before the solve, which may be long."""
    path = Path(name)
    if not path.parent.is_dir():
        raise ScenarioError(f"{name}: the folder {path.parent} does not exist")
    if source and path.exists() and path.samefile(source):
        raise ScenarioError(f"{name}: is the scenario file; choose another name")


def compare(options: Namespace) -> bool:
    scenarios = wp.draw_scenarios(options.file, options.draws, seed=options.seed)
    found = wp.compare(
        scenarios, options.scheme, options.tolerance, time_limit=options.time_limit, out=options.out
    )
    if options.json:
        print(_results.to_json(found.to_dict()), end="")
    else:
        reports.comparison(found, scenarios[0], options.scheme)
    for disagreement in found.disagreements:
        _note(f"Disagreement: {disagreement}")
    if options.out:
        _note(f"Saved the tables and plots in {options.out}")
    return found.ok


def check(options: Namespace) -> bool:
    data = _results.read_result(options.result)
    scenario = stored = _results.stored_scenario(options.result, data)
    if scenario is None or options.file or options.seed is not None or options.draw:
        scenario = wp.load_scenario(options.file, seed=options.seed, draw=options.draw)
    if stored is not None and stored != scenario:
        _note(f"Note: {options.result} was solved for another scenario, seed or draw than this.")
    with located(options.result):
        allocation = allocation_from_dict(data, scenario)
        scheme = options.scheme or require_choice(
            "scheme", data.get("scheme", JOINT), PAPER_SCHEMES
        )
    score = wp.check(scenario, allocation, scheme, options.tolerance)
    if options.json:
        print(_results.to_json(score.to_dict()), end="")
    else:
        reports.score(score)
    return score.status == "optimal"


def sweep(options: Namespace) -> bool:
    names = (
        "method",
        "solver",
        "tolerance",
        "draws",
        "seed",
        "workers",
        "scheduler",
        "cross_checks",
    )
    found = wp.sweep(options.study, options.out, **{name: getattr(options, name) for name in names})
    reports.sweep(found)
    return found.ok


def figures(options: Namespace) -> bool:
    names = ("draws", "workers", "scheduler", "cross_checks")
    studies = wp.figures(options.out, **{name: getattr(options, name) for name in names})
    for found in studies.values():
        reports.sweep(found)
        print()
    return all(found.ok for found in studies.values())


def plot(options: Namespace) -> bool:
    from wpmec_pyomo.studies._redraw import redraw

    print(*redraw(options.folder), sep="\n")
    return True


def solvers(options: Namespace) -> bool:
    from wpmec_pyomo.methods._inventory import inventory

    if options.json:
        print(_results.to_json({"format_version": 1, "solvers": inventory()}), end="")
    else:
        reports.solvers(inventory())
    return True


def init(options: Namespace) -> bool:
    if options.file == "-":
        print(_scenarios.packaged_text("paper"), end="")
    else:
        _scenarios.write_template(options.file)
        _note(f"Wrote {options.file}. Edit it, and give it to `wpmec solve`.")
    return True
