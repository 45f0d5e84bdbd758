"""Text as MATLAB, NumPy, R, pandas and spreadsheets export it, cut into cells."""

import csv
import re
from collections.abc import Callable
from itertools import pairwise

from wpmec_pyomo.files.tables._grid import ERROR_CELL, Grid, Line, trimmed
from wpmec_pyomo.scenario._errors import MAX_ARRAY_ENTRIES, ScenarioError, require_at_most, shown
from wpmec_pyomo.scenario._units import plain_signs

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


def text_grid(text: str, decimal: str | None) -> Grid:
    declared = _SEPARATOR_LINE.match(text)  # Excel's way to name the delimiter.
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
    lines, entries = [], 0
    for number, body, comment in parts:
        cells = _split(body, delimiter, number) if body else []
        require_at_most(entries := entries + len(cells), MAX_ARRAY_ENTRIES, "numbers")
        lines.append(Line(number, cells, comment))
    return Grid(lines, delimiter, lambda comment: _comment_cells(comment, delimiter))


def _refuse_other_formats(number: int, line: str) -> None:
    if _OTHER_FORMAT.fullmatch(line):
        cause = next(c for p, c in _OTHER_FORMATS.items() if re.fullmatch(p, line, re.IGNORECASE))
        raise ScenarioError(f"line {number}: {shown(line)} {cause}")


def _delimiter(line: str, decimal: str | None) -> str | None:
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
    return trimmed(cells)


def _comment_cells(comment: str, delimiter: str | None) -> list[str]:
    """np.savetxt writes its header as it was typed, whatever splits the numbers."""
    listed = re.sub(r"(?i)^col(umn)?s? ?: *", "", comment)
    mark = next((mark for mark in (delimiter, ";", "\t", ",") if mark and mark in listed), None)
    return trimmed(listed.split(mark))


def refuse_unclear_commas(
    rows: list[Line], may_be_decimal: bool, fits: Callable[[int, int], bool]
) -> None:
    """Where commas split the cells, whole numbers side by side may be the halves of one."""
    if any("." in cell for row in rows for cell in row.cells):
        for row in rows:
            if mixed := next((c for c in row.cells if "," in c), None):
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
