"""`wpmec check`: score an allocation, or a file of them, against the optimum."""

from __future__ import annotations

import math
from argparse import Namespace
from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

import wpmec_pyomo as wp
from wpmec_pyomo._progress import Progress
from wpmec_pyomo.cli._options import SCHEME_HELP, add_command, given_routes, scheme_name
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
    share_text,
    task_text,
)
from wpmec_pyomo.files._many_draws import ManyFile, open_many
from wpmec_pyomo.files._results import read_result, stored_scenario
from wpmec_pyomo.files._scenarios import ScenarioDocument
from wpmec_pyomo.methods._tasks import with_task_objective
from wpmec_pyomo.numerics._rounding import rounded_up
from wpmec_pyomo.physics._allocation import Allocation
from wpmec_pyomo.physics._schemes import JOINT, scheme_named
from wpmec_pyomo.proof._results import FEASIBILITY_TOLERANCE
from wpmec_pyomo.results._format import allocation_from_dict, needs_format_3, strict_json
from wpmec_pyomo.results._settings import TIGHTEST_TOLERANCE, read_tolerance
from wpmec_pyomo.scenario._errors import ScenarioError, located
from wpmec_pyomo.scenario._keys import MAX_POWER
from wpmec_pyomo.scenario._scenario import Scenario, Task, read_task, task_bits
from wpmec_pyomo.scenario._values import Array

_FOR_EACH_DRAW = (
    "status", "violation", "worst_constraint", "total_bits", "feasible_bits", "upper_bound", "gap",
)  # fmt: skip


class _Report(NamedTuple):
    """What the command prints: a status with its facts, or with --json the data."""

    is_optimal: bool
    status: str
    facts: Facts
    data: dict[str, Any]


def add_commands(commands: Any) -> None:
    check_parser = add_command(
        commands,
        check,
        "tell if an allocation is feasible, and how far from optimal",
        "--tolerance --seed --draw --routes --modes --json --threads",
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
    document = ScenarioDocument(options.file)
    is_drawn = options.seed is not None or bool(options.draw)
    scenario = document.scenario(options.seed, options.draw)
    many = open_many(options.result, scenario)
    data = many.details if many else read_result(options.result, scenario)
    if many and is_drawn:
        raise ScenarioError(f"{options.result}: holds its own channels; remove --seed and --draw")
    stored = stored_scenario(options.result, data)
    if stored is not None and not (options.file or is_drawn):
        scenario = stored
    task, routes = document.task(), given_routes(options, scenario)
    with located(options.result):
        scheme = options.scheme or scheme_named(data.get("scheme", JOINT)).name
        task = task or _stored_task(data)
    if not routes and (many.has_routes if many else data.get("routes") is not None):
        note(
            f"Note: {options.result} was solved on given routes, but is judged against all routes. "
            f"To keep to its own, add --routes {options.result}"
        )
    if many:
        if stored is not None and _without_channels(stored) != _without_channels(scenario):
            note(f"Note: {options.result} was labelled for another scenario than this.")
        if task:
            note("Note: many draws are judged by their objective, not by the [task].")
        masks = routes.of_draws(range(many.draws)) if routes else None
        report = _score_draws(scenario, many, scheme, masks, options)
    else:
        with located(options.result):
            # The block's duration is the charging time on a separate band, so it comes first.
            scenario = _at_stored_value(scenario, task, stored) if task else scenario
            allocation = allocation_from_dict(data, scenario)
        if task and task.least == MAX_POWER and stored is None:
            scenario = scenario.replace(max_power=max(allocation.covariance.trace().real, 0.0))
        if stored is not None and stored != scenario:
            note(f"Note: {options.result} was solved for another scenario, seed or draw than this.")
        mask = routes.of_draws(range(options.draw, options.draw + 1))[0] if routes else None
        report = _score_allocation(scenario, allocation, task, scheme, mask, options.tolerance)
    if options.json:
        print_json(strict_json(report.data))
    else:
        print_facts(report.status, report.facts)
    return report.is_optimal


def _without_channels(scenario: Scenario) -> Scenario:
    zeros = {key: 0 * abs(getattr(scenario, key)) for key in ("energy_channels", "link_gains")}
    return scenario.replace(**zeros)


def _stored_task(data: Mapping[str, Any]) -> Task | None:
    """The task that a result was solved for. Its stored answer is not trusted, so not read."""
    table = data.get("task")
    is_ours = isinstance(table, Mapping) and table.keys() >= set(Task._fields)
    return read_task({key: data["task"][key] for key in Task._fields}) if is_ours else None


def _at_stored_value(scenario: Scenario, task: Task, stored: Scenario | None) -> Scenario:
    """The scenario with the task's objective, at the power or block that the result holds."""
    value = getattr(stored or scenario, task.least)
    return with_task_objective(scenario, task).replace(**{task.least: value})


def _scheme_fact(scheme: str, routes: Array | None) -> tuple[str, str]:
    return "Scheme", scheme if routes is None else f"{scheme}, on the given routes"


def _score_allocation(
    scenario: Scenario,
    allocation: Allocation,
    task: Task | None,
    scheme: str,
    routes: Array | None,
    tolerance: float,
) -> _Report:
    """Its gap is to the best objective or, under a task, to the least power or block duration."""
    score = wp.check(scenario, allocation, scheme, tolerance, routes=routes)
    proof, data = score.certificate, score.to_dict()
    status, gap, shortfall = score.status, proof.gap, ""
    name = "" if task else objective_name(scenario)
    unit = "" if name else " bits"
    bits, optimum = bits_text(proof.total_bits), f"at most {bound_text(proof.upper_bound)}{unit}"
    if task:
        # The bound is far tighter than the tolerance, so that the gap is the allocation's own.
        accuracy = max(tolerance / 100, TIGHTEST_TOLERANCE)
        best = wp.meet_task(scenario, *task, scheme=scheme, tolerance=accuracy, routes=routes)
        value, shortfall = getattr(scenario, task.least), _shortfall(scenario, allocation, task)
        gap = 1 - best.lower_bound / value if value else 0.0
        if shortfall or not proof.feasible:
            status = "infeasible"
        else:
            status = "optimal" if gap <= tolerance else "suboptimal"
        bits, optimum = f"{bits} at {least_text(task, value)}", least_bound_text(best)
        answer = {"status": status, "value": value, "lower_bound": best.lower_bound}
        data |= {"status": status, "task": task._asdict() | answer}
    facts = [
        _scheme_fact(scheme, routes),
        ("Task", task_text(task, scenario) if task else ""),
        ("Bits", bits),
        ("Objective", name and f"{bits_text(proof.objective)}, {name}"),
        ("Optimum", optimum),
    ]
    if not proof.feasible:
        size = f"is off by {proof.violation:.3g} (relative)"
        violation = (
            f"{score.worst_constraint} {size if proof.violation < math.inf else 'is broken'}"
        )
        trimmed = "" if task else f"{bits_text(score.feasible_objective)}{unit}"
        facts += [("Feasible", f"no: {violation}"), ("Trimmed to fit", trimmed)]
    elif shortfall:
        facts.append(("Feasible", f"no: {shortfall}"))
    else:
        facts += [("Feasible", "yes"), ("Gap", f"{rounded_up(gap, 3):.3g}")]
    return _Report(status == "optimal", status, facts, data)


def _shortfall(scenario: Scenario, allocation: Allocation, task: Task) -> str:
    """Who is furthest from their task, or "" if all meet it."""
    needed, computed = task_bits(task, scenario), np.atleast_2d(allocation.bits).sum(axis=1)
    user = (computed / needed).argmin()
    if computed[user] >= needed[user] * (1 - FEASIBILITY_TOLERANCE):
        return ""
    who = scenario.labels[user] if scenario.users else "it"
    return f"{who} is {needed[user] - computed[user]:.3g} bits short"


def _score_draws(
    scenario: Scenario, file: ManyFile, scheme: str, routes: Array | None, options: Namespace
) -> _Report:
    """Only --json keeps each draw's score, so otherwise memory does not grow with the draws."""
    totals, is_new = _ScoreTotals(), needs_format_3(scenario, scheme, routes)
    kept = _FOR_EACH_DRAW + ("objective", "feasible_objective") * is_new if options.json else ()
    columns: dict[str, list[Any]] = defaultdict(list)
    asked = {"scheme": scheme, "tolerance": options.tolerance, "threads": options.threads}
    with located(options.result), Progress("Checking", file.draws) as progress:
        _require_sizes(file, scenario)
        for part in file.parts(scheme):
            first = totals.statuses.total()
            masks = None if routes is None else routes[first : first + len(part["bits"])]
            totals.add(scores := wp.check_arrays(scenario, **part, **asked, routes=masks))
            for key in kept:
                columns[key] += getattr(scores, key).tolist()
            progress.advance(len(scores))
    summary, name = totals.to_dict(), objective_name(scenario)
    facts = [("Draws", f"{summary['draws']:,}"), _scheme_fact(scheme, routes)]
    if summary["worst_draw"] is not None:
        trimmed = ", once trimmed to fit" if totals.constraints else ""
        mean, worst = (share_text(summary[f"{which}_share"], 4) for which in ("mean", "worst"))
        bound = bound_text(summary["mean_upper_bound"])
        facts += [
            ("Mean bits", bits_text(summary["mean_feasible_bits"]) + trimmed),
            ("Mean objective", name and f"{bits_text(summary['mean_feasible_objective'])}, {name}"),
            ("Mean optimum", f"at most {bound}" if name else f"at most {bound} bits"),
            ("Mean share", f"{mean} of the optimum"),
            ("Worst share", f"{worst}, in draw {summary['worst_draw']:,}"),
        ]
    violated = (f"{name} in {count:,}" for name, count in totals.constraints.most_common(3))
    facts.append(("Most broken", "; ".join(violated)))
    status = ", ".join(f"{count:,} {name}" for name, count in summary["counts"].items())
    if not is_new:
        del summary["mean_feasible_objective"]
    data = {"format_version": 3 if is_new else 1, "scheme": scheme} | summary | columns
    return _Report(totals.statuses["optimal"] == file.draws, status, facts, data)


def _require_sizes(file: ManyFile, scenario: Scenario) -> None:
    if file.users != scenario.users:
        held, needed = (
            counted(n, "user") if n else "one [user]" for n in (file.users, scenario.users)
        )
        raise ScenarioError(f"bits: is for {held} in each draw, but the scenario has {needed}")
    if file.shape != (shape := scenario.energy_channels.shape):
        raise ScenarioError(
            f"energy_channels: has {file.shape[0]} nodes and {file.shape[1]} antennas in "
            f"each draw, but the scenario has {shape[0]} and {shape[1]}"
        )


class _ScoreTotals:
    """Counts, sums and the worst draw of the scores so far."""

    def __init__(self) -> None:
        self.statuses: Counter[str] = Counter()
        self.constraints: Counter[str] = Counter()
        self.sums = np.zeros(4)
        self.worst: tuple[float, int | None] = math.inf, None

    def add(self, scores: wp.ArrayScore) -> None:
        scored = np.flatnonzero(scores.status != "failed")
        values, bound = scores.feasible_objective[scored], scores.upper_bound[scored]
        shares = np.divide(values, bound, out=np.ones_like(values), where=bound > 0)
        if shares.min(initial=math.inf) < self.worst[0]:
            self.worst = shares.min(), self.statuses.total() + int(scored[shares.argmin()])
        self.sums += scores.feasible_bits[scored].sum(), values.sum(), bound.sum(), shares.sum()
        self.statuses.update(scores.status.tolist())
        self.constraints.update(filter(None, scores.worst_constraint))

    def to_dict(self) -> dict[str, Any]:
        scored = self.statuses.total() - self.statuses["failed"]
        bits, objective, bound, share = self.sums / (scored or math.nan)
        return {
            "draws": self.statuses.total(),
            "counts": dict(self.statuses.most_common()),
            "mean_feasible_bits": bits,
            "mean_feasible_objective": objective,
            "mean_upper_bound": bound,
            "mean_share": share,
            "worst_share": self.worst[0],
            "worst_draw": self.worst[1],
        }
