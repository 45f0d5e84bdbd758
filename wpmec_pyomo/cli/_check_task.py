"""`wpmec check` for an allocation that is meant to meet a task."""

from argparse import Namespace
from collections.abc import Mapping
from typing import Any

import wpmec_pyomo as wp
from wpmec_pyomo.cli._task_text import bound_text, task_text, value_text
from wpmec_pyomo.cli._text import bits_text, print_table
from wpmec_pyomo.files._results import to_json
from wpmec_pyomo.physics._allocation import Allocation
from wpmec_pyomo.proof._feasibility import FEASIBILITY_TOLERANCE
from wpmec_pyomo.results._format import strict_json
from wpmec_pyomo.results._settings import TIGHTEST_TOLERANCE
from wpmec_pyomo.scenario._scenario import Scenario
from wpmec_pyomo.scenario._task import MAX_POWER, Task, read_task


def stored_task(data: Mapping[str, Any]) -> Task | None:
    """Only the question is read. Its answer is worked out again."""
    table = data.get("task")
    is_ours = isinstance(table, Mapping) and table.keys() >= set(Task._fields)
    return read_task({key: data["task"][key] for key in Task._fields}) if is_ours else None


def at_its_value(
    scenario: Scenario, task: Task, stored: Scenario | None, allocation: Allocation
) -> Scenario:
    """The power or block that a result was solved for, or the power that its beams use."""
    if stored is not None:
        return scenario.replace(**{task.least: getattr(stored, task.least)})
    if task.least == MAX_POWER:
        return scenario.replace(max_power=max(allocation.covariance.trace().real, 0.0))
    return scenario


def check_task(options: Namespace, scenario: Scenario, task: Task, score: "wp.Score") -> bool:
    """The bound is far tighter than the tolerance, so that the gap is the allocation's own."""
    accuracy = max(options.tolerance / 100, TIGHTEST_TOLERANCE)
    best = wp.meet_task(scenario, *task, scheme=score.scheme, tolerance=accuracy)
    value, proof = getattr(scenario, task.least), score.certificate
    gap = 1 - best.lower_bound / value if value else 0.0
    is_enough = proof.total_bits >= task.bits * (1 - FEASIBILITY_TOLERANCE)
    if not (proof.feasible and is_enough):
        status = "infeasible"
    else:
        status = "optimal" if gap <= options.tolerance else "suboptimal"
    if options.json:
        found = {"status": status, "value": value, "lower_bound": best.lower_bound}
        report = score.to_dict() | {"status": status, "task": strict_json(task._asdict() | found)}
        print(to_json(report), end="")
        return status == "optimal"
    facts = [
        ("Scheme", score.scheme),
        ("Task", task_text(task)),
        ("Bits", f"{bits_text(proof.total_bits)} at {value_text(task, value)}"),
        ("Optimum", bound_text(best)),
    ]
    if not proof.feasible:
        facts.append(("Feasible", breach_text(score)))
    elif not is_enough:
        facts.append(("Feasible", f"no: it is {task.bits - proof.total_bits:.3g} bits short"))
    else:
        facts += [("Feasible", "yes"), ("Gap", f"{gap:.3g}")]
    print_table(("Status", status), facts, left=2)
    return status == "optimal"


def breach_text(score: "wp.Score") -> str:
    return f"no: {score.worst_constraint} is off by {score.certificate.violation:.3g} (relative)"
