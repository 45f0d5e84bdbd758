"""A matrix of numbers from a text file, as MATLAB, NumPy, pandas and spreadsheets export it."""

import csv
import re
from contextlib import suppress
from itertools import pairwise

import numpy as np

from wpmec_pyomo.scenario._complex_text import parse_complex
from wpmec_pyomo.scenario._errors import ScenarioError, shown
from wpmec_pyomo.scenario._limits import MAX_ARRAY_ENTRIES, require_at_most
from wpmec_pyomo.scenario._units import plain_signs
from wpmec_pyomo.scenario._values import Array

# A spreadsheet's "#N/A" is a missing value, not a comment.
_ERROR_CELL = r"#(?:N/A|NV|DIV/0!|NUM!|REF!|VALUE!|NAME\?|NULL!|#{3,}[,;\t])"
_COMMENT = re.compile(rf"""^\W?(?:%|//).*|(?:^"?|\s)(?!{_ERROR_CELL})#.*""")
_MISSING = re.compile(rf"(?i)[(+-]*(?:nan|inf|infinity|n/?a|null|none)\b|{_ERROR_CELL}")
_WORDS = re.compile(r"^[^\W\d]|[^\W\d]{2}")
_PART = re.compile(r"(?i)(?<![a-z])(re|real|im|imag|imaginary)(?![a-z])")
_DATE = re.compile(r"(19|20)\d\d(-\d\d){0,2}")
_SPACED_SIGN = re.compile(r"(?<=[\d.]) *([+-]) +(?=[+-]? ?[\d.]+(?:[eE][+-]?\d+)?[ijIJ])")


def read_text_table(text: str, skip_columns: int | None, paired: bool) -> Array:
    """The matrix is real unless some cell is written as a complex number."""
    lines = [
        (number, stripped)
        for number, line in enumerate(text.split("\n"), 1)
        if (stripped := _COMMENT.sub("", plain_signs(line)).rstrip(" \t\xa0;")).strip(' \t,;"')
    ]
    if not lines:
        raise ScenarioError("holds no numbers")
    delimiter = next((mark for mark in ";\t," if mark in lines[-1][1].strip()), None)
    if delimiter == "\t" and re.search(r",\s*\t|\t\s*,", lines[-1][1]):
        delimiter = ","
    rows: list[tuple[int, list[str]]] = []
    entries = 0
    for number, line in lines:
        whole = _split(line, delimiter, number)
        cells = whole[skip_columns or 0 :]
        if rows or not _is_heading(cells, whole):
            rows.append((number, cells))
            require_at_most(entries := entries + len(cells), MAX_ARRAY_ENTRIES, "numbers")
        elif paired:
            _refuse_unpaired_header(number, cells)
    if not rows or not rows[0][1]:
        raise ScenarioError("holds no numbers" + (" after skip_columns" if skip_columns else ""))
    _refuse_unclear_commas(rows, delimiter)
    matrix = np.array([_numbers(number, cells, rows[0]) for number, cells in rows])
    _refuse_counters(matrix, rows[0][0], skip_columns)
    written_complex = any(cell.rstrip(") ")[-1] in "ijIJ" for _, cells in rows for cell in cells)
    return matrix if written_complex else matrix.real


def _split(line: str, delimiter: str | None, number: int) -> list[str]:
    if delimiter is None:
        joined = _SPACED_SIGN.sub(r"\1", " ".join(line.split()))
        cells = [cell.strip('"') for cell in re.findall(r'\([^()]*\)|"[^"]*"|\S+', joined)]
        for before, cell in pairwise(cells):
            if re.fullmatch(r"[+-][\d.]+([eE][+-]?\d+)?[ijIJ]", cell) and before[-1] not in "ijIJ)":
                raise ScenarioError(
                    f"line {number}: {shown(f'{before} {cell}')} could be one number or two; "
                    "separate the columns with commas"
                )
        return cells
    try:
        (cells,) = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
    except csv.Error as error:
        raise ScenarioError(f"line {number}: {error}") from None
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_heading(cells: list[str], whole: list[str]) -> bool:
    """A title or header has mostly words. A row of numbers with a typo must not pass for one."""
    if whole[:1] == [""] and whole[1:] == [str(n) for n in range(len(whole) - 1)]:
        return True  # pandas numbers its columns when they have no names.
    judged = [cell for cell in cells or whole if cell and not _DATE.fullmatch(cell)]
    words = sum(bool(_WORDS.search(cell)) and not _MISSING.match(cell) for cell in judged)
    return 2 * words > len(judged)


def _refuse_unpaired_header(number: int, cells: list[str]) -> None:
    """MATLAB's [real(G) imag(G)] has the shape of pairs, and only its header tells."""
    named = [_PART.findall(cell) for cell in cells]
    if all(len(parts) == 1 for parts in named):
        for column, (part,) in enumerate(named):
            if part.lower().startswith("im") != column % 2:
                raise ScenarioError(
                    f"line {number}, column {column + 1}: is headed {shown(cells[column])}, but "
                    'layout = "pairs" needs each real column followed by its imaginary one'
                )


def _numbers(number: int, cells: list[str], first: tuple[int, list[str]]) -> list[complex]:
    if len(cells) != len(first[1]):
        raise ScenarioError(
            f"line {number}: has {len(cells)} columns, but line {first[0]} has {len(first[1])}"
        )
    values = []
    for column, cell in enumerate(cells, 1):
        with suppress(ScenarioError):
            values.append(parse_complex(cell.replace(",", ".")))
            continue
        cause = f"{shown(cell)} is not a finite number" if cell else "is empty"
        labelled = column == 1 and _WORDS.search(cell) and not _MISSING.match(cell)
        hint = "; for a column of labels set skip_columns = 1" if labelled else ""
        raise ScenarioError(f"line {number}, column {column}: {cause}{hint}")
    return values


def _refuse_unclear_commas(rows: list[tuple[int, list[str]]], delimiter: str | None) -> None:
    has_point = any("." in cell for _, cells in rows for cell in cells)
    for number, cells in rows:
        if has_point and (mixed := next((cell for cell in cells if "," in cell), None)):
            raise ScenarioError(
                f"line {number}: {shown(mixed)} has a comma, but other numbers have decimal points"
            )
        halves = pairwise(cells) if delimiter == "," and not has_point else ()
        for whole, part in halves:
            if re.fullmatch(r"[+-]?\d+", whole) and re.match(r"0\d|\d{2,}[eE]|\d{4}", part):
                raise ScenarioError(
                    f"line {number}: '{whole},{part}' could be one number or two; use decimal "
                    "points, or separate the columns with semicolons"
                )


def _refuse_counters(matrix: Array, first_line: int, skip_columns: int | None) -> None:
    """An index column or a numbered header would otherwise pass for a very strong channel."""

    def counts(line: Array, rest: Array) -> bool:
        steps = line - np.arange(len(line))
        if len(line) < 2 or steps[0] not in (0, 1) or (steps != steps[0]).any():
            return False
        return bool((rest != rest.round()).any())

    if skip_columns is None and counts(matrix[:, 0], matrix[:, 1:]):
        raise ScenarioError(
            "the first column counts the rows; set skip_columns = 1, or 0 if it really is data"
        )
    if counts(matrix[0], matrix[1:]):
        raise ScenarioError(
            f"line {first_line}: counts the columns; put # before it if it is a header"
        )
