"""Text for people to read, in engineering units."""

import math
import sys
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from rich.cells import cell_len

from wpmec_pyomo.scenario._units import engineering

if TYPE_CHECKING:
    from wpmec_pyomo import Scenario


def note(message: str) -> None:
    print(message, file=sys.stderr)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]], left: int = 1) -> None:
    """Plain text that is never wrapped, cut or read as markup. `left` columns hold names."""
    lines = [list(header), *([str(cell) for cell in row] for row in rows)]
    widths = [max(cell_len(line[i]) for line in lines if i < len(line)) for i in range(len(header))]
    for line in lines:
        padded = (
            cell + " " * (width - cell_len(cell)) if i < left else cell.rjust(width)
            for i, (cell, width) in enumerate(zip(line, widths, strict=False))
        )
        print("  ".join(padded).rstrip())


def bits_text(value: float, digits: int = 7) -> str:
    if not 1e-3 < abs(value) < 1e15:
        return f"{value:.{digits}g}"
    return f"{value:,.{max(digits - 1 - math.floor(math.log10(abs(value))), 0)}f}"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def setting_text(scenario: "Scenario", scheme: str) -> str:
    return (
        f"{counted(scenario.antennas, 'antenna')}, {counted(scenario.helpers, 'helper')}, "
        f"{engineering(scenario.max_power, 'W')} for {engineering(scenario.block_duration, 's')}, "
        f"{scheme} scheme"
    )
