"""Printing that the commands share: tables, JSON, and quantities in words."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from rich.cells import cell_len

from wpmec_pyomo.files._parameters import si_unit
from wpmec_pyomo.files._results import to_json
from wpmec_pyomo.scenario._keys import MAX_POWER
from wpmec_pyomo.scenario._scenario import Task
from wpmec_pyomo.scenario._units import engineering

if TYPE_CHECKING:
    from wpmec_pyomo import Scenario, TaskSolution

Facts = list[tuple[str, str]]


def note(message: str) -> None:
    print(message, file=sys.stderr)


def print_json(data: dict[str, Any]) -> None:
    print(to_json(data), end="")


def print_facts(status: str, facts: Facts) -> None:
    """A line for the status, and one for each fact that is not empty."""
    print_table(("Status", status), (fact for fact in facts if fact[1]), left=2)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]], left: int = 1) -> None:
    """Print plain text, never wrapped or cut. The first `left` columns are aligned left."""
    lines = [list(header), *([str(cell) for cell in row] for row in rows)]
    widths = [max(cell_len(line[i]) for line in lines if i < len(line)) for i in range(len(header))]
    for line in lines:
        padded = (
            cell + " " * (width - cell_len(cell)) if i < left else cell.rjust(width)
            for i, (cell, width) in enumerate(zip(line, widths, strict=False))
        )
        print("  ".join(padded).rstrip())


def bits_text(value: float, digits: int = 7) -> str:
    """To this many significant digits, without an exponent where that is readable."""
    if not 1e-3 < abs(value) < 1e15:
        return f"{value:.{digits}g}"
    return f"{value:,.{max(digits - 1 - math.floor(math.log10(abs(value))), 0)}f}"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def setting_text(scenario: Scenario, scheme: str) -> str:
    return (
        f"{counted(scenario.antennas, 'antenna')}, {counted(scenario.helpers, 'helper')}, "
        f"{engineering(scenario.max_power, 'W')} for {engineering(scenario.block_duration, 's')}, "
        f"{scheme} scheme"
    )


def task_text(task: Task) -> str:
    return f"{task.bits:,.10g} bits with the least {task.least}"


def least_text(task: Task, value: float) -> str:
    """A value of the quantity that a task minimises."""
    dbm = f" ({10 * math.log10(value) + 30:.2f} dBm)" if task.least == MAX_POWER and value else ""
    return f"{value:.7g} {si_unit(task.least)}{dbm}"


def least_bound_text(found: TaskSolution) -> str:
    least = found.task.least
    if found.status == "impossible":
        return f"no {least}, however large, computes them"
    if found.value == 0:
        return "stored energy alone computes them"
    return f"no {least} below {found.lower_bound:.7g} {si_unit(least)} computes them"
