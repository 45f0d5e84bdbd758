"""The sheets of an .xlsx workbook, streamed by openpyxl."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from functools import partial
from typing import IO, Any

from openpyxl import load_workbook

from wpmec_pyomo.files.arrays._containers import SHEET, Item
from wpmec_pyomo.files.tables._grid import ERROR_CELL, Grid, Line, trimmed
from wpmec_pyomo.scenario._errors import (
    MAX_ARRAY_ENTRIES,
    MAX_TEXT_BYTES,
    ScenarioError,
    require_at_most,
)
from wpmec_pyomo.scenario._units import plain_signs

_MOST_ROWS = 2**20
_NUMBER = re.compile(r"[ (]*[-+]?[.,]?\d[-+\d.,eEijIJ ]*\)?")
_COMMENT = re.compile(rf"(?!{ERROR_CELL})(?:#|%|//)")


def sheets(stream: IO[bytes]) -> dict[str, Item]:
    """Those that hold a number."""
    unpacked = sum(member.file_size for member in zipfile.ZipFile(stream).infolist())
    require_at_most(unpacked, MAX_TEXT_BYTES, "bytes in one unpacked workbook")
    with warnings.catch_warnings(action="ignore"):  # They concern styles and extensions.
        typed, computed = (
            load_workbook(stream, read_only=True, data_only=values, keep_links=False)
            for values in (False, True)
        )
        found = {
            sheet.title: Item(SHEET, (), partial(_grid, sheet, computed[sheet.title]))
            for sheet in typed.worksheets
            if any(
                _NUMBER.fullmatch(plain_signs(str(cell))) for row in _rows(sheet) for cell in row
            )
        }
    if not found:
        raise ScenarioError("holds no numbers")
    return found


def _rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # Some programs declare too few cells, and some all there are.
    entries = 0
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        require_at_most(number, _MOST_ROWS, "rows in one sheet")
        require_at_most(entries := entries + len(row), MAX_ARRAY_ENTRIES, "cells in one sheet")
        yield row


def _grid(typed: Any, computed: Any) -> Grid:
    with warnings.catch_warnings(action="ignore"):
        rows = list(_rows(typed))
        if any(str(cell).startswith("=") for row in rows for cell in row):
            formulas, rows = rows, list(_rows(computed))
            _require_results(formulas, rows)
    lines = []
    for number, row in enumerate(rows, 1):
        cells = trimmed(["" if cell is None else plain_signs(str(cell)) for cell in row])
        if cells and _COMMENT.match(cells[0]):
            lines.append(Line(number, [], "\t".join(cells).lstrip("#%/ ")))
        elif cells:
            lines.append(Line(number, cells))
    return Grid(lines, "\t", lambda comment: comment.split("\t"))


def _require_results(formulas: list[tuple[Any, ...]], rows: list[tuple[Any, ...]]) -> None:
    for number, pair in enumerate(zip(formulas, rows, strict=True), 1):
        for column, (formula, result) in enumerate(zip(*pair, strict=True), 1):
            if formula is not None and result is None:
                raise ScenarioError(
                    f"line {number}, column {column}: the formula has no stored result; "
                    "open the workbook in a spreadsheet, and save it"
                )
