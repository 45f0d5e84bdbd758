"""From cells to a matrix of numbers, with the words that stood round it."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from wpmec_pyomo.files.tables._counters import counts_columns, refuse_counters
from wpmec_pyomo.files.tables._grid import SCALE, Grid, Line, is_word
from wpmec_pyomo.files.tables._headings import Words, headings_and_notes, is_aside, is_summary
from wpmec_pyomo.files.tables._text import refuse_unclear_commas
from wpmec_pyomo.scenario._errors import ScenarioError, shown
from wpmec_pyomo.scenario._units import parse_complex
from wpmec_pyomo.scenario._values import Array

# Blanks, dates and a heading's unit are neither words nor numbers.
_NEITHER = re.compile(rf"|-|\[-\]|(19|20)\d\d(-\d\d){{0,2}}|{SCALE}")
_PLAIN_NUMBER = re.compile(r"-?[0-9]+\.[0-9]*(?:[eE][+-]?[0-9]+)?")
_MOMENT = re.compile(r"\d{1,4}([-/.])\d\d?\1\d{1,4}([ T].*)?|\d\d?:\d\d.*")


class Layout(NamedTuple):
    """What the scenario says of a table."""

    fits: Callable[[int, int], bool]
    """Whether so many rows and columns could be what it needs."""
    header: bool | None = None
    skip_columns: int | None = None
    commas_split: bool = False
    """Whether a comma between two cells is known to be no decimal comma."""


@dataclass(frozen=True)
class Table:
    values: Array
    """Real, unless some cell is written as a complex number."""
    headings: Words | None = None
    labels: Words | None = None
    notes: tuple[Words, ...] = ()
    """Titles, comments and the variable's name, each as one text."""
    breaks: tuple[tuple[int, Words], ...] = ()
    """The comments that stand just above a row, with that row's index."""
    neighbours: tuple[str, ...] = ()
    """The file's variables that have the same shape."""

    @property
    def transposed(self) -> "Table":
        return replace(self, values=self.values.T, headings=self.labels, labels=self.headings)


def read_table(grid: Grid, layout: Layout) -> Table:
    above, rows = _header_and_rows(grid, layout)
    headings, notes = headings_and_notes(grid, above, rows)
    width = len((first := rows[0]).cells)
    aside = [k for k in range(width) if _is_label_column(k, rows, headings, layout)]
    kept = [k for k in range(width) if k not in aside]
    if not kept:
        raise ScenarioError("holds no numbers" + " after skip_columns" * bool(layout.skip_columns))
    rows = [r for r in rows if not any(map(is_summary, r.cells[:1] if aside else ()))] or rows
    numbers = [r._replace(cells=[c for k, c in enumerate(r.cells) if k not in aside]) for r in rows]
    is_headed = headings is not None and headings.firm and width > 1
    unclear = grid.delimiter == "," and not (layout.commas_split or is_headed or aside)
    refuse_unclear_commas(numbers, unclear, layout.fits)
    if layout.header is None and counts_columns(numbers, layout.fits, is_headed):
        raise ScenarioError(
            f"line {rows[0].number}: counts the columns, or is their header; "
            "set header = true, or false if it really is data"
        )
    matrix = np.array([_numbers(row, kept, first) for row in rows])
    if not any(cell.rstrip(") ")[-1] in "ijIJ" for row in numbers for cell in row.cells):
        matrix = matrix.real
    if layout.skip_columns != 0:
        refuse_counters(matrix, kept, rows[0].number, layout.fits)
    breaks = _breaks(grid, rows)
    return Table(
        matrix, headings and headings.only(kept), _labels(rows, aside, breaks), notes, breaks
    )


def _header_and_rows(grid: Grid, layout: Layout) -> tuple[list[Line], list[Line]]:
    """The lines above the numbers, and the rows of numbers."""
    starts = (
        index
        for index, line in enumerate(grid.lines)
        if line.cells and not _is_heading(line.cells, layout.skip_columns or 0)
    )
    first = next(starts, len(grid.lines))
    if layout.header and first < len(grid.lines):
        rows = [line for line in grid.lines[first:] if line.cells]
        over = [line for line in grid.lines[:first] if len(line.cells) == len(rows[-1].cells)]
        # A header of words has been passed already, unless the first row counts too.
        first += not over or counts_columns(rows, lambda *_: True)
    rows = [line for line in grid.lines[first:] if line.cells]
    if not rows:
        raise ScenarioError("holds no numbers")
    return grid.lines[:first], rows


def _is_heading(whole: list[str], skipped: int) -> bool:
    """A title or header has mostly words. A row of numbers with a typo must not pass for one."""
    if whole[:1] == [""] and len(whole) > 1 and whole[1:] == [*map(str, range(len(whole) - 1))]:
        return True  # pandas numbers its columns when they have no names.
    judged = [cell for cell in whole[skipped:] or whole if not _NEITHER.fullmatch(cell)]
    return 2 * sum(map(is_word, judged)) > len(judged)


def _is_label_column(k: int, rows: list[Line], headings: Words | None, layout: Layout) -> bool:
    if layout.skip_columns is not None and (k < layout.skip_columns or not layout.skip_columns):
        return k < layout.skip_columns

    def is_label(cell: str) -> bool:  # Alone, "O.1" may be a slip.
        is_name = is_word(cell) and not re.fullmatch(r"\D?[\d.,eEij+-]*[.,+-][\d.,eEij+-]*", cell)
        return is_name or bool(_MOMENT.fullmatch(cell))

    def column() -> list[str]:
        return ["".join(row.cells[k : k + 1]) for row in rows]

    if not (top := rows[0].cells[k]):  # A table need not start in a sheet's first column.
        return not any(cell for row in rows for cell in row.cells[: k + 1])
    if is_label(top) and all(map(is_label, column())):
        return True
    return headings is not None and is_aside(headings, k, column)


def _numbers(row: Line, kept: list[int], first: Line) -> list[complex]:
    if len(row.cells) != len(first.cells):
        raise ScenarioError(
            f"line {row.number}: has {len(row.cells)} columns, "
            f"but line {first.number} has {len(first.cells)}"
        )
    values: list[complex] = []
    for k in kept:
        try:
            is_plain = _PLAIN_NUMBER.fullmatch(cell := row.cells[k])  # Several times faster.
            values.append(float(cell) if is_plain else parse_complex(cell.replace(",", ".")))
        except ScenarioError:
            cause = f"{shown(cell)} is not a finite number" if cell else "is empty"
            hint = "; give the unit once, in the header" if "db" in cell.lower() else ""
            if k == 0 and is_word(cell) and len(kept) > 1:
                hint = "; if the whole column holds labels, set skip_columns = 1"
            raise ScenarioError(f"line {row.number}, column {k + 1}: {cause}{hint}") from None
    return values


def _breaks(grid: Grid, rows: list[Line]) -> tuple[tuple[int, Words], ...]:
    index = {row.number: k for k, row in enumerate(rows)}
    return tuple(
        (index[below.number], Words([line.comment], line.number))
        for line, below in zip(grid.lines, grid.lines[1:], strict=False)
        if not line.cells and below.number in index
    )


def _labels(
    rows: list[Line], aside: list[int], breaks: tuple[tuple[int, Words], ...]
) -> Words | None:
    """What names each row: its label columns, or else a comment beside it or above it."""
    columns = [[row.cells[k] for row in rows] for k in aside]
    named = [column for column in columns if any(map(is_word, column))] or columns[-1:]
    if named and any(named[0]):
        texts = [" ".join(cells) for cells in zip(*named, strict=True)]
    elif any(row.comment for row in rows):
        texts = [row.comment for row in rows]
    elif len(breaks) == len(rows) > 1:
        texts = [words.texts[0] for _, words in breaks]
    else:
        return None
    return Words(texts, rows[0].number)
