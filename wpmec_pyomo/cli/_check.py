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
from wpmec_pyomo.cli._options import SCHEME_HELP, add_command, scheme_name
from wpmec_pyomo.cli._text import (
    Facts,
    bits_text,
    least_bound_text,
    least_text,
    note,
    print_facts,
    print_json,
    task_text,
)
from wpmec_pyomo.files._results import ManyFile, open_many, read_result, stored_scenario
from wpmec_pyomo.files._scenarios import ScenarioDocument
from wpmec_pyomo.physics._allocation import Allocation
from wpmec_pyomo.physics._schemes import JOINT, scheme_named
from wpmec_pyomo.proof._results import FEASIBILITY_TOLERANCE
from wpmec_pyomo.results._format import allocation_from_dict, strict_json
from wpmec_pyomo.results._settings import TIGHTEST_TOLERANCE, read_tolerance
from wpmec_pyomo.scenario._errors import ScenarioError, located
from wpmec_pyomo.scenario._keys import MAX_POWER
from wpmec_pyomo.scenario._scenario import Scenario, Task, read_task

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
    data = many.details if many else read_result(options.result)
    is_drawn = options.seed is not None or bool(options.draw)
    if many and is_drawn:
        raise ScenarioError(f"{options.result}: holds its own channels; remove --seed and --draw")
    scenario = stored = stored_scenario(options.result, data)
    document = ScenarioDocument(options.file)
    if scenario is None or options.file or is_drawn:
        scenario = document.scenario(options.seed, options.draw)
    task = document.task()
    with located(options.result):
        scheme = options.scheme or scheme_named(data.get("scheme", JOINT)).name
        task = task or _stored_task(data)
    if many:
        if stored is not None and _without_channels(stored) != _without_channels(scenario):
            note(f"Note: {options.result} was labelled for another scenario than this.")
        if task:
            note("Note: many draws are judged by their bits, not by the [task].")
        report = _score_draws(scenario, many, scheme, options)
    else:
        with located(options.result):
            allocation = allocation_from_dict(data, scenario)
            scenario = _at_task_value(scenario, task, stored, allocation) if task else scenario
        if stored is not None and stored != scenario:
            note(f"Note: {options.result} was solved for another scenario, seed or draw than this.")
        report = _score_allocation(scenario, allocation, task, scheme, options.tolerance)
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


def _at_task_value(
    scenario: Scenario, task: Task, stored: Scenario | None, allocation: Allocation
) -> Scenario:
    """The scenario at the power or block of the result, or else at the power its beams use."""
    if stored is not None:
        return scenario.replace(**{task.least: getattr(stored, task.least)})
    if task.least == MAX_POWER:
        return scenario.replace(max_power=max(allocation.covariance.trace().real, 0.0))
    return scenario


def _score_allocation(
    scenario: Scenario, allocation: Allocation, task: Task | None, scheme: str, tolerance: float
) -> _Report:
    """Its gap is to the most bits or, under a task, to the least power or block duration."""
    score = wp.check(scenario, allocation, scheme, tolerance)
    proof, data = score.certificate, score.to_dict()
    status, gap, missing_bits = score.status, proof.gap, 0.0
    bits, optimum = bits_text(proof.total_bits), f"at most {bits_text(proof.upper_bound)} bits"
    if task:
        # The bound is far tighter than the tolerance, so that the gap is the allocation's own.
        accuracy = max(tolerance / 100, TIGHTEST_TOLERANCE)
        best = wp.meet_task(scenario, *task, scheme=scheme, tolerance=accuracy)
        value = getattr(scenario, task.least)
        gap = 1 - best.lower_bound / value if value else 0.0
        if not proof.total_bits >= task.bits * (1 - FEASIBILITY_TOLERANCE):
            missing_bits = task.bits - proof.total_bits
        if missing_bits or not proof.feasible:
            status = "infeasible"
        else:
            status = "optimal" if gap <= tolerance else "suboptimal"
        bits, optimum = f"{bits} at {least_text(task, value)}", least_bound_text(best)
        answer = {"status": status, "value": value, "lower_bound": best.lower_bound}
        data |= {"status": status, "task": task._asdict() | answer}
    facts = [
        ("Scheme", scheme),
        ("Task", task_text(task) if task else ""),
        ("Bits", bits),
        ("Optimum", optimum),
    ]
    if not proof.feasible:
        violation = f"{score.worst_constraint} is off by {proof.violation:.3g} (relative)"
        trimmed = "" if task else f"{bits_text(score.feasible_bits)} bits"
        facts += [("Feasible", f"no: {violation}"), ("Trimmed to fit", trimmed)]
    elif missing_bits:
        facts.append(("Feasible", f"no: it is {missing_bits:.3g} bits short"))
    else:
        facts += [("Feasible", "yes"), ("Gap", f"{gap:.3g}")]
    return _Report(status == "optimal", status, facts, data)


def _score_draws(scenario: Scenario, file: ManyFile, scheme: str, options: Namespace) -> _Report:
    """Only --json keeps each draw's score, so otherwise memory does not grow with the draws."""
    totals = _ScoreTotals()
    columns: dict[str, list[Any]] = defaultdict(list)
    tolerance, threads = options.tolerance, options.threads
    with located(options.result), Progress("Checking", file.draws) as progress:
        if file.shape != (needed := scenario.energy_channels.shape):
            raise ScenarioError(
                f"energy_channels: has {file.shape[0]} nodes and {file.shape[1]} antennas in "
                f"each draw, but the scenario has {needed[0]} and {needed[1]}"
            )
        for part in file.parts():
            scores = wp.check_arrays(
                scenario, **part, scheme=scheme, tolerance=tolerance, threads=threads
            )
            totals.add(scores)
            for key in _FOR_EACH_DRAW if options.json else ():
                columns[key] += getattr(scores, key).tolist()
            progress.advance(len(scores))
    summary = totals.to_dict()
    facts = [("Draws", f"{summary['draws']:,}"), ("Scheme", scheme)]
    if summary["worst_draw"] is not None:
        trimmed = ", once trimmed to fit" if totals.constraints else ""
        facts += [
            ("Mean bits", bits_text(summary["mean_feasible_bits"]) + trimmed),
            ("Mean optimum", f"at most {bits_text(summary['mean_upper_bound'])} bits"),
            ("Mean share", f"{summary['mean_share']:.4%} of the optimum"),
            ("Worst share", f"{summary['worst_share']:.4%}, in draw {summary['worst_draw']:,}"),
        ]
    violated = (f"{name} in {count:,}" for name, count in totals.constraints.most_common(3))
    facts.append(("Most broken", "; ".join(violated)))
    status = ", ".join(f"{count:,} {name}" for name, count in summary["counts"].items())
    data = {"format_version": 1, "scheme": scheme} | summary | columns
    return _Report(totals.statuses["optimal"] == file.draws, status, facts, data)


class _ScoreTotals:
    """Counts, sums and the worst draw of the scores so far."""

    def __init__(self) -> None:
        self.statuses: Counter[str] = Counter()
        self.constraints: Counter[str] = Counter()
        self.sums = np.zeros(3)
        self.worst: tuple[float, int | None] = math.inf, None

    def add(self, scores: wp.ArrayScore) -> None:
        scored = np.flatnonzero(scores.status != "failed")
        bits, bound = scores.feasible_bits[scored], scores.upper_bound[scored]
        shares = np.divide(bits, bound, out=np.ones_like(bits), where=bound > 0)
        if shares.min(initial=math.inf) < self.worst[0]:
            self.worst = shares.min(), self.statuses.total() + int(scored[shares.argmin()])
        self.sums += bits.sum(), bound.sum(), shares.sum()
        self.statuses.update(scores.status.tolist())
        self.constraints.update(filter(None, scores.worst_constraint))

    def to_dict(self) -> dict[str, Any]:
        scored = self.statuses.total() - self.statuses["failed"]
        bits, bound, share = self.sums / (scored or math.nan)
        return {
            "draws": self.statuses.total(),
            "counts": dict(self.statuses.most_common()),
            "mean_feasible_bits": bits,
            "mean_upper_bound": bound,
            "mean_share": share,
            "worst_share": self.worst[0],
            "worst_draw": self.worst[1],
        }
