"""The cells of a text file or a sheet, before anything is taken for a number."""

import re
from collections.abc import Callable
from typing import NamedTuple

# A spreadsheet's "#N/A" is a missing value, not a comment.
ERROR_CELL = r"#(?:N/A|NV|DIV/0!|NUM!|REF!|VALUE!|NAME\?|NULL!|#{3,}[,;\t])"
SCALE = r"[(\[](?:%|1e-\d+|10\^-?\d+)[)\]]"
_NOT_A_WORD = re.compile(
    rf"(?i)[(+-]*(?:nan|inf|infinity|n/?a|null|none)\b|{ERROR_CELL}|[+-]?[\d.,]+ ?dBm?$"
)
_WORD = re.compile(r"^[|(\[]?[^\W\d]|[^\W\d]{2}")


class Line(NamedTuple):
    number: int
    cells: list[str]
    comment: str = ""


class Grid(NamedTuple):
    lines: list[Line]
    """Each has cells, a comment, or both."""
    delimiter: str | None
    """None where spaces split the cells."""
    split: Callable[[str], list[str]]
    """Cuts a comment into cells, in case it is a header."""


def is_word(cell: str) -> bool:
    """As against a number, a slip in one, or a mark for a missing one."""
    return bool(_WORD.search(cell)) and not _NOT_A_WORD.match(cell)


def trimmed(cells: list[str]) -> list[str]:
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells
