"""What `wpmec solve` and `wpmec check` say of a task."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from wpmec_pyomo.cli._text import bits_text
from wpmec_pyomo.scenario._task import MAX_POWER, Task
from wpmec_pyomo.scenario._units import engineering
from wpmec_pyomo.scenario._values import QUANTITIES

if TYPE_CHECKING:
    from wpmec_pyomo import TaskSolution


def task_text(task: Task) -> str:
    return f"{task.bits:,.10g} bits with the least {task.least}"


def value_text(task: Task, value: float) -> str:
    dbm = f" ({10 * math.log10(value) + 30:.2f} dBm)" if task.least == MAX_POWER and value else ""
    return f"{value:.7g} {_unit(task)}{dbm}"


def bound_text(found: "TaskSolution") -> str:
    least = found.task.least
    if found.status == "impossible":
        return f"no {least}, however large, computes them"
    if found.value == 0:
        return "stored energy alone computes them"
    return f"no {least} below {found.lower_bound:.7g} {_unit(found.task)} computes them"


def task_facts(found: "TaskSolution", others: Sequence["TaskSolution"]) -> list[tuple[str, str]]:
    task, is_met = found.task, math.isfinite(found.value)
    gap = f"; gap {1 - found.lower_bound / found.value:.1e}" if is_met and found.value else ""
    tried = value_text(task, getattr(found.solution.scenario, task.least))
    bits = bits_text(found.solution.total_bits)
    return [
        ("Task", task_text(task)),
        ("Least", value_text(task, found.value) if is_met else ""),
        ("Proof", bound_text(found) + gap),
        ("Bits", bits if is_met else f"only {bits} at {tried}"),
        ("Other schemes", "; ".join(map(_need, others))),
    ]


def _need(found: "TaskSolution") -> str:
    if math.isfinite(found.value):
        return f"{found.solution.scheme} needs {engineering(found.value, _unit(found.task))}"
    return f"{found.solution.scheme} is {found.status}"


def _unit(task: Task) -> str:
    return QUANTITIES[task.least].dimension.symbol
