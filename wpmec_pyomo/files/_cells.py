"""Text files and spreadsheets cut into cells, before any cell is read as a number."""

import csv
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import IO, Any, NamedTuple

from wpmec_pyomo.files.arrays._items import SHEET, Item
from wpmec_pyomo.scenario._errors import (
    MAX_ARRAY_ENTRIES,
    MAX_TEXT_BYTES,
    ScenarioError,
    require_at_most,
    shown,
)
from wpmec_pyomo.scenario._units import plain_signs

Fits = Callable[[int, int], bool]
"""Whether so many rows and columns could be what the scenario needs."""
# A spreadsheet's "#N/A" is a missing value, not a comment.
ERROR_CELL = r"#(?:N/A|NV|DIV/0!|NUM!|REF!|VALUE!|NAME\?|NULL!|#{3,}[,;\t])"
SCALE = r"[(\[](?:%|1e-\d+|10\^-?\d+)[)\]]"
_NOT_A_WORD = re.compile(
    rf"(?i)[(+-]*(?:nan|inf|infinity|n/?a|null|none)\b|{ERROR_CELL}|[+-]?[\d.,]+ ?dBm?$"
    r"|=\w|[+-]?∞|[-+\d.eE ]+im$"
)
_MOMENT_OR_UNIT = re.compile(
    rf"\d{{1,4}}([-/.])\d\d?\1\d+([ T].*)?|\d\d?:\d\d.*|\d{{4}}-\d\d|{SCALE}"
)
_WORD = re.compile(r"^[|(\[]?[^\W\d]|[^\W\d]{2}")

_COMMENT = re.compile(rf"""^\W?(?:%|//)(.*)|(?:^"?|\s)(?!{ERROR_CELL})#(.*)""")
_COMMENT_MARK = re.compile("[#%/]")
_SPACED_SIGN = re.compile(r"(?<=[\d.]) *([+-]) +(?=[+-]? ?[\d.]+(?:[eE][+-]?\d+)?[ijIJ])")
_SEPARATOR_LINE = re.compile(r'\A"?sep=(.)"?[,;\t]*(?=\n)')
_WITH_DECIMAL_COMMA = re.compile(r"[+-]?\d+(,\d+([eE][+-]?\d+)?)?")
_OTHER_FORMATS = {
    r"# *([kMG]?Hz +)?[SYZGH] +(MA|DB|RI)\b.*|# *[kMG]?Hz +[SYZGH]\b *(R .*)?": (
        "is the option line of a Touchstone file; export the channels at one frequency"
    ),
    r"# type: \w.*(matrix|range)": "is from Octave, but the file was changed; save it with -v7",
    r"%%MatrixMarket .*": "must be the very start of the file; save it as plain ASCII",
    r"ARMA_\w+": "is Armadillo's own format; save the matrix as csv_ascii",
    r"1\.0e[+-]\d+ \*|Columns \d+ through \d+:?": (
        "is from MATLAB's rounded display; write the matrix with writematrix or save"
    ),
}
_OTHER_FORMAT = re.compile("|".join(_OTHER_FORMATS), re.IGNORECASE)

_MOST_ROWS = 2**20
_COMMENT_CELL = re.compile(rf"(?!{ERROR_CELL})(?:#|%|//)")


class Line(NamedTuple):
    number: int
    cells: list[str]
    comment: str = ""

    def cell(self, k: int) -> str:
        return self.cells[k] if k < len(self.cells) else ""

    def at(self, k: int) -> str:
        place = f"line {self.number}, column {k + 1}:"
        return f"{place} {shown(self.cell(k))}" if self.cell(k) else place


class Grid(NamedTuple):
    lines: list[Line]
    """Each has cells, a comment, or both."""
    delimiter: str | None
    """None where spaces split the cells."""
    split: Callable[[str], list[str]]
    """Cuts a comment into cells, in case it is a header."""


def is_word(cell: str) -> bool:
    """Whether a cell is text, and not a number, a mistyped number or a missing value."""
    return bool(_WORD.search(cell)) and not _NOT_A_WORD.match(cell)


def is_number(cell: str) -> bool:
    """Whether a cell is meant as a number, though it may be mistyped or mark a missing one."""
    is_digits = re.search(r"\d", cell) and not (
        _WORD.search(cell) or _MOMENT_OR_UNIT.fullmatch(cell)
    )
    return bool(is_digits or _NOT_A_WORD.match(cell))


def stripped_cells(cells: list[str]) -> list[str]:
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def text_grid(text: str, decimal: str | None) -> Grid:
    """Text as MATLAB, NumPy, R, pandas and spreadsheets export it."""
    declared = _SEPARATOR_LINE.match(text)  # Excel's way to name the delimiter.
    _require_size(text, (declared[1] if declared else "") + ";" + "," * (decimal != ","))
    parts = []
    for number, line in enumerate(plain_signs(_SEPARATOR_LINE.sub("", text)).split("\n"), 1):
        _refuse_other_formats(number, line.strip())
        found = _COMMENT.search(line) if _COMMENT_MARK.search(line) else None
        body = line[: found.start() if found else None].rstrip(" \t\xa0;")
        comment = (found[1] or found[2] or "").strip(' #%"') if found else ""
        if (body := body if body.strip(' \t,;"') else "") or comment.strip(" \t,;"):
            parts.append((number, body, comment))
    last = next((body for _, body, _ in reversed(parts) if re.search(r"\d", body)), "")
    delimiter = declared[1] if declared else _delimiter(last, decimal)
    lines = [Line(n, _split(body, delimiter, n) if body else [], note) for n, body, note in parts]
    return Grid(lines, delimiter, lambda comment: _comment_cells(comment, delimiter))


def _require_size(text: str, delimiters: str) -> None:
    """Count the cells a part at a time, since storing them takes 25 times the file's size."""
    spaces, cells = str.maketrans(dict.fromkeys(delimiters, " ")), 0
    for start in range(0, len(text) if len(text) > 2 * MAX_ARRAY_ENTRIES else 0, 2**20):
        part = text[start : start + 2**20]
        cells += len((part.replace(",", "") if ";" in part else part).translate(spaces).split())
    require_at_most(cells, MAX_ARRAY_ENTRIES, "numbers")


def _refuse_other_formats(number: int, line: str) -> None:
    if _OTHER_FORMAT.fullmatch(line):
        cause = next(c for p, c in _OTHER_FORMATS.items() if re.fullmatch(p, line, re.IGNORECASE))
        raise ScenarioError(f"line {number}: {shown(line)} {cause}")


def _delimiter(line: str, decimal: str | None) -> str | None:
    line = re.sub(r"\([^()]*\)", "()", line)
    marks = ";\t" if decimal == "," else ";\t,"
    delimiter = next((mark for mark in marks if mark in line.strip()), None)
    return "," if delimiter == "\t" and re.search(r",\s*\t|\t\s*,", line) else delimiter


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
    return stripped_cells(cells)


def _comment_cells(comment: str, delimiter: str | None) -> list[str]:
    """np.savetxt writes its header as it was typed, whatever splits the numbers."""
    listed = re.sub(r"(?i)^col(umn)?s? ?: *", "", comment)
    mark = next((mark for mark in (delimiter, ";", "\t", ",") if mark and mark in listed), None)
    return stripped_cells(listed.split(mark))


def refuse_unclear_commas(rows: list[Line], may_be_decimal: bool, fits: Fits) -> None:
    """Where commas split the cells, whole numbers side by side may be the halves of one."""
    if any("." in cell for row in rows for cell in row.cells):
        for row in rows:
            if mixed := next((c for c in row.cells if "," in c and c[0] != "("), None):
                raise ScenarioError(
                    f"line {row.number}: {shown(mixed)} has a comma, "
                    "but other numbers have decimal points"
                )
        return
    if not may_be_decimal:
        return
    texts = [",".join(row.cells) for row in rows]
    # One column, or several between spaces. Two true columns are let pass if only they fit.
    whole = all(_WITH_DECIMAL_COMMA.fullmatch(word) for text in texts for word in text.split())
    whole &= fits(len(rows), 1) or not fits(len(rows), 2) or len({len(r.cells) for r in rows}) > 1
    signs_alternate = all(re.fullmatch(r"(-\d+,\d+,)+", text + ",") for text in texts)
    for row in rows:
        for left, right in pairwise(row.cells):
            if re.search(r"(^|\s)[+-]?\d+$", left) and re.match(
                r"\d" if whole or signs_alternate else r"0\d|\d{2,}[eE]|\d{4}", right
            ):
                raise ScenarioError(
                    f"line {row.number}: {shown(f'{left},{right}')} could be one number or two; "
                    'use decimal = "," if that is a decimal comma, or decimal = "." if it is not'
                )


def sheets(stream: IO[bytes]) -> dict[str, Item]:
    """The sheets of an .xlsx workbook that hold a number."""
    from openpyxl import load_workbook

    archive = zipfile.ZipFile(stream)
    unpacked = sum(member.file_size for member in archive.infolist())
    require_at_most(unpacked, MAX_TEXT_BYTES, "bytes in one unpacked workbook")
    # A writer that cannot calculate stores 0 for each formula, and sets this flag. openpyxl
    # reports it as set wherever it is missing.
    settings = (archive.read(n) for n in archive.namelist() if n.endswith("/workbook.xml"))
    is_stale = bool(re.search(rb"fullCalcOnLoad=.(1|true)", b"".join(settings)))
    with warnings.catch_warnings(action="ignore"):  # They concern styles and extensions.
        typed, computed = (
            load_workbook(stream, read_only=True, data_only=values, keep_links=False)
            for values in (False, True)
        )
        lines = {s.title: partial(_sheet_lines, s, computed[s.title], is_stale) for s in typed}
        found = {
            title: Item(SHEET, (), partial(_sheet_grid, read))
            for title, read in lines.items()
            if any(is_number(cell) for line in read() for cell in line.cells)
        }
    if not found:
        raise ScenarioError("holds no numbers")
    return found


def _sheet_grid(read: Callable[[], Iterator[Line]]) -> Grid:
    with warnings.catch_warnings(action="ignore"):
        return Grid(list(read()), "\t", lambda comment: comment.split("\t"))


def _sheet_lines(typed: Any, computed: Any, is_stale: bool) -> Iterator[Line]:
    """A formula gives its stored result, or "=formula" if it was never calculated."""
    for sheet in (typed, computed):
        sheet.reset_dimensions()  # Some programs declare too few cells, and some all there are.
    entries, results = 0, enumerate(computed.iter_rows(), 1)
    for number, row in enumerate(typed.iter_rows(), 1):
        require_at_most(number, _MOST_ROWS, "rows in one sheet")
        require_at_most(entries := entries + len(row), MAX_ARRAY_ENTRIES, "cells in one sheet")
        values = [cell.value for cell in row]
        if formulas := [k for k, cell in enumerate(row) if cell.data_type == "f"]:
            stored = next(own for n, own in results if n == number)
            for k in formulas:
                values[k], is_blank_text = stored[k].value, stored[k].data_type == "str"
                if (values[k] is None and not is_blank_text) or (is_stale and values[k] == 0):
                    values[k] = "=formula"
        cells = stripped_cells(
            ["" if value is None else plain_signs(str(value)) for value in values]
        )
        if cells and _COMMENT_CELL.match(cells[0]):
            yield Line(number, [], "\t".join(cells).lstrip("#%/ "))
        elif cells:
            yield Line(number, cells)
