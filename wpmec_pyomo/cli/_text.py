"""Printing that the commands share: tables, JSON, and quantities in words."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from rich.cells import cell_len

from wpmec_pyomo.files._parameters import si_unit
from wpmec_pyomo.files._results import to_json
from wpmec_pyomo.numerics._rounding import rounded_down, rounded_up
from wpmec_pyomo.scenario._keys import MAX_MIN, MAX_POWER, TIME_SHARED
from wpmec_pyomo.scenario._scenario import Task, task_bits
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
    return f"{value:,.{max(digits - _whole_digits(value), 0)}f}"


def bound_text(bound: float) -> str:
    """As `bits_text`, but rounded up, so that it still holds."""
    digits = max(7, _whole_digits(bound)) if 1 < bound < 1e15 else 7
    return bits_text(rounded_up(bound, digits))


def _whole_digits(value: float) -> int:
    return math.floor(math.log10(abs(value))) + 1


def share_text(share: float, decimals: int) -> str:
    """A percentage that is rounded down, so that 100 % means all."""
    scale = 10 ** (decimals + 2)
    return f"{math.floor(round(share * scale, 6)) / scale:.{decimals}%}"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def objective_name(scenario: Scenario) -> str:
    """The objective in words, or "" where it is simply all the bits."""
    is_weighted = (scenario.weight != 1).any()
    if scenario.objective == MAX_MIN and (is_weighted or len(scenario.weight) > 1):
        return f"the least of the users' bits{' / weight' * bool(is_weighted)}"
    return "the weighted sum of the users' bits" * bool(is_weighted)


def setting_text(scenario: Scenario, scheme: str) -> str:
    parts = (
        counted(scenario.antennas, "antenna"),
        counted(scenario.users, "user") if scenario.users else "",
        counted(scenario.helpers, "helper"),
        f"{engineering(scenario.max_power, 'W')} for {engineering(scenario.block_duration, 's')}",
        "time-shared charging" * (scenario.charging == TIME_SHARED),
        f"{scheme} scheme",
    )
    return ", ".join(filter(None, parts))


def task_text(task: Task, scenario: Scenario) -> str:
    bits = task_bits(task, scenario)
    amounts = " to ".join(dict.fromkeys(f"{end:,.10g}" for end in (bits.min(), bits.max())))
    return f"{amounts} bits{' for each user' * (len(bits) > 1)} with the least {task.least}"


def least_text(task: Task, value: float) -> str:
    """A value of the quantity that a task minimises. It is rounded up, so that it still does."""
    text = f"{rounded_up(value, 7):.7g} {si_unit(task.least)}"
    if task.least != MAX_POWER or not value:
        return text
    return f"{text} ({math.ceil(round(1000 * math.log10(value) + 3000, 9)) / 100:.2f} dBm)"


def least_bound_text(found: TaskSolution) -> str:
    least = found.task.least
    if found.status == "impossible":
        return f"no {least}, however large, computes them"
    if found.value == 0:
        return "stored energy alone computes them"
    bound = rounded_down(found.lower_bound, 7)
    return f"no {least} below {bound:.7g} {si_unit(least)} computes them"
