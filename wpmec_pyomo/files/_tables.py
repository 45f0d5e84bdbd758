"""From cells to a matrix of numbers, with its headings, row labels and notes."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from wpmec_pyomo.files._cells import SCALE, Fits, Grid, Line, is_word, refuse_unclear_commas
from wpmec_pyomo.scenario._errors import ScenarioError, shown
from wpmec_pyomo.scenario._units import parse_complex
from wpmec_pyomo.scenario._values import Array

_NUMBERING = r"(id|idx|index|no|nr|num|number)"
_DEVICE = re.compile(rf"(device|node|helper|ue|rx|receiver)( {_NUMBERING})?|user {_NUMBERING}")
_COUNTER = re.compile(
    rf"|{_NUMBERING}|[ijknt]|unnamed 0( \d)?|row|name|label|user|seed|"
    rf"(draw|trial|run|sample|snapshot|reali[sz]ation|frame|slot|ant|antenna|tx)( {_NUMBERING})?"
)
_OTHER_QUANTITY = re.compile(
    r"(user |transmitter |tx )?(dist|distance|freq|frequency|time|timestamp|date|delay|height)"
    r"( in)?( [kmgcun]?(m|hz|s|sec))?|[xyzdt] (m|s)"
)
_CAMEL_HUMP = re.compile(r"(?<=[a-z])(?=[A-Z])(?!(?<=d)B[mW]?(?![a-z])|Hz|(?<=\bm)W)|(?<=\w)(?=dB)")
_SUMMARY = re.compile(r"mean|average|avg|median|total|sum|std|min|max")

# Blanks, dates and a heading's unit are neither words nor numbers.
_NEITHER = re.compile(rf"|-|\[-\]|(19|20)\d\d(-\d\d){{0,2}}|{SCALE}")
_PLAIN_NUMBER = re.compile(r"-?[0-9]+\.[0-9]*(?:[eE][+-]?[0-9]+)?")
_MOMENT = re.compile(r"\d{1,4}([-/.])\d\d?\1\d{1,4}([ T].*)?|\d\d?:\d\d.*")

_ROWS_JUDGED = 100


class Words(NamedTuple):
    """A text for each row or column, or a single one for a note."""

    texts: list[str]
    line: int | None = None
    is_certain: bool = True
    """False for a comment or a line cut at spaces, which may be a sentence of the right length."""

    def only(self, indices: list[int]) -> "Words":
        return self._replace(texts=[self.texts[k] for k in indices])

    def quoted(self, k: int = 0) -> str:
        return (f"line {self.line}: " if self.line else "") + shown(self.texts[k])


def plain(text: str) -> str:
    """The words and numbers of a text, in lower case: "PathLoss_2 (dB)" is "path loss 2 db"."""
    return " ".join(re.findall(r"[^\W\d_]+|\d+", _CAMEL_HUMP.sub(" ", text).casefold()))


def stem(text: str) -> str:
    return " ".join(word for word in plain(text).split() if not word.isdecimal())


def outside_series(words: Words) -> list[int]:
    """The texts without a number, where the others are a series such as g1, g2, g3."""
    series = [text for text in words.texts if re.search(r"\d", text)]
    stems = set(map(stem, series))
    if not words.is_certain or len(series) < 2 or len(stems) > 1:
        return []
    return [k for k, text in enumerate(words.texts) if stem(text) not in {"", *stems}]


def headings_and_notes(
    grid: Grid, above: list[Line], rows: list[Line]
) -> tuple[Words | None, tuple[Words, ...]]:
    """The column headings, and the titles and comments. Several header lines are joined."""
    width, typed = len(rows[0].cells), [line for line in above if line.cells]
    notes = [Words([" ".join(line.cells)], line.number) for line in typed]
    notes += [Words([line.comment], line.number) for line in grid.lines if line.comment][:1000]
    if width == 1 and typed:
        return notes[len(typed) - 1], tuple(notes)
    headers = [(line, cells) for line in typed if (cells := _aligned(line.cells, rows))]
    if headers:
        texts = [" ".join(cells).strip() for cells in zip(*(h for _, h in headers), strict=True)]
        return Words(texts, headers[-1][0].number, grid.delimiter is not None), tuple(notes)
    for line in reversed(above):
        if line.comment and (cells := _aligned(grid.split(line.comment), rows)):
            return Words(cells, line.number, is_certain=False), tuple(notes)
    return None, tuple(notes)


def _aligned(cells: list[str], rows: list[Line]) -> list[str] | None:
    """A heading for each column, if the line has that."""
    missing = len(rows[0].cells) - len(cells)
    if missing and "" in cells[1:] and 0 < missing < len(cells):  # Merged cells in a spreadsheet.
        return [next(filter(None, cells[k::-1]), "") for k in range(len(rows[0].cells))]
    if missing == 1 and len(cells) > 1:  # R has no heading over its row names.
        numbered = [row.cells[0] for row in rows] == [str(n + 1) for n in range(len(rows))]
        return ["", *cells] if numbered or rows[0].cells[0][:1].isalpha() else None
    return None if missing else cells


def is_summary(text: str) -> bool:
    return text[:1].isalpha() and bool(_SUMMARY.fullmatch(plain(text)))


def is_label_heading(headings: Words, k: int, column: Callable[[], list[str]]) -> bool:
    """Whether column k is headed as an index, or as a quantity such as a distance."""
    heading = plain(headings.texts[k])
    if len(headings.texts) == 1:
        if (
            headings.is_certain
            and re.search("dist", heading)
            and _OTHER_QUANTITY.fullmatch(heading)
        ):
            raise ScenarioError(f"{headings.quoted()} is no gain; give distances in the scenario")
        return False
    if _OTHER_QUANTITY.fullmatch(heading) or _SUMMARY.fullmatch(heading):
        if not headings.is_certain and k == 0 and not re.search("[ij]|[eE]-", "".join(column())):
            raise ScenarioError(
                f"{headings.quoted()} may head the first column; "
                "set skip_columns = 1, or 0 if that column holds channels"
            )
        return headings.is_certain
    is_device = bool(_DEVICE.fullmatch(heading))
    if not (is_device or _COUNTER.fullmatch(heading)):
        return False
    cells = column()
    if not all(re.fullmatch(r"\d+(\.0*)?|\d\.\d+e\+\d+", cell) for cell in cells):
        return False
    if is_device and headings.is_certain and len(set(cells)) < len(cells):
        raise ScenarioError(
            f"{headings.quoted(k)} heads a column that lists a device more than once; "
            "give each device one row, or one column"
        )
    # A column of zeros under "user" is a channel.
    return len(set(cells)) > 1 or (heading != "user" and headings.is_certain and len(cells) == 1)


class TableOptions(NamedTuple):
    """What the scenario's keys and sizes say about a table."""

    fits: Fits
    header: bool | None = None
    skip_columns: int | None = None
    commas_split: bool = False
    """Whether a comma between two cells is known to be no decimal comma."""


@dataclass(frozen=True)
class Table:
    """The numbers of a file, with the text that may say what they mean."""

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


def table_of(grid: Grid, options: TableOptions) -> Table:
    above, rows = _header_and_rows(grid, options)
    headings, notes = headings_and_notes(grid, above, rows)
    width = len((first := rows[0]).cells)
    label_columns = [k for k in range(width) if _is_label_column(k, rows, headings, options)]
    kept = [k for k in range(width) if k not in label_columns]
    if not kept:
        raise ScenarioError("holds no numbers" + " after skip_columns" * bool(options.skip_columns))
    rows = [
        r for r in rows if not any(map(is_summary, r.cells[:1] if label_columns else ()))
    ] or rows
    numbers = [
        r._replace(cells=[c for k, c in enumerate(r.cells) if k not in label_columns]) for r in rows
    ]
    is_headed = headings is not None and headings.is_certain and width > 1
    unclear = grid.delimiter == "," and not (options.commas_split or is_headed or label_columns)
    refuse_unclear_commas(numbers, unclear, options.fits)
    if options.header is None and counts_columns(numbers, options.fits, is_headed):
        raise ScenarioError(
            f"line {rows[0].number}: counts the columns, or is their header; "
            "set header = true, or false if it really is data"
        )
    matrix = np.array([_numbers(row, kept, first) for row in rows])
    if not any(cell.rstrip(") ")[-1] in "ijIJ" for row in numbers for cell in row.cells):
        matrix = matrix.real
    if options.skip_columns != 0:
        refuse_counters(matrix, kept, rows[0].number, options.fits)
    breaks = _breaks(grid, rows)
    return Table(
        matrix,
        headings and headings.only(kept),
        _labels(rows, label_columns, breaks),
        notes,
        breaks,
    )


def _header_and_rows(grid: Grid, options: TableOptions) -> tuple[list[Line], list[Line]]:
    """The lines above the numbers, and the rows of numbers."""
    starts = (
        index
        for index, line in enumerate(grid.lines)
        if line.cells and not _is_heading(line.cells, options.skip_columns or 0)
    )
    first = next(starts, len(grid.lines))
    if options.header and first < len(grid.lines):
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


def _is_label_column(
    k: int, rows: list[Line], headings: Words | None, options: TableOptions
) -> bool:
    if options.skip_columns is not None and (k < options.skip_columns or not options.skip_columns):
        return k < options.skip_columns

    def is_label(cell: str) -> bool:  # Alone, "O.1" may be a typo.
        is_name = is_word(cell) and not re.fullmatch(r"\D?[\d.,eEij+-]*[.,+-][\d.,eEij+-]*", cell)
        return is_name or bool(_MOMENT.fullmatch(cell))

    def column() -> list[str]:
        return ["".join(row.cells[k : k + 1]) for row in rows]

    if not (top := rows[0].cells[k]):  # A table need not start in a sheet's first column.
        return not any(cell for row in rows for cell in row.cells[: k + 1])
    if is_label(top) and all(map(is_label, column())):
        return True
    return headings is not None and is_label_heading(headings, k, column)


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
    rows: list[Line], label_columns: list[int], breaks: tuple[tuple[int, Words], ...]
) -> Words | None:
    """What names each row: its label columns, or else a comment beside it or above it."""
    columns = [[row.cells[k] for row in rows] for k in label_columns]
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


def counts_columns(rows: list[Line], fits: Fits, is_headed: bool = False) -> bool:
    """Whether the first row may be a header of numbers, or the sizes of what follows."""
    try:
        matrix = np.array(
            [
                [parse_complex(cell.replace(",", ".")) for cell in row.cells if not is_word(cell)]
                for row in rows[:_ROWS_JUDGED]
            ]
        )
    except ValueError:  # The reader of numbers says where.
        return False
    first, rest, (count, width) = matrix[0], matrix[1:], (len(rows), matrix.shape[1])
    if not rest.size or not _are_counts(first):
        return False
    if width > 1 and _stands_out(first, rest):
        return True
    if is_headed:
        return False
    as_it_is, without = fits(count, width), fits(count - 1, width)
    if width == 1:  # pandas heads a lone column with 0, and other programs with its length.
        is_head = rows[0].cells[-1] in ("0", str(count - 1)) and not _are_counts(rest)
        return is_head and (without or not as_it_is)
    if first.tolist() == [count - 1, width] and not _are_counts(rest):
        return True
    return len(set(first)) == width and _is_index(first, rest, without or not as_it_is)


def refuse_counters(matrix: Array, columns: list[int], line: int, fits: Fits) -> None:
    """Refuse an index column without a heading, which would pass for very strong channels.

    `columns` gives the position in the file of each column of the matrix.
    """
    if not np.isfinite(matrix).all():  # That is refused later, by name.
        return
    count, width = matrix.shape
    whole = [k for k in range(width) if _are_counts(matrix[:, k]) and matrix[:, k].any()]
    data = np.delete(matrix, whole, axis=1)
    if count == 1:
        alone = width > 1 and matrix[0, 0] == 1 and np.abs(matrix[0, 1:]).max() < 0.01
        found = [0] if alone and (fits(1, width - 1) or not fits(1, width)) else []
    else:
        found = [k for k in whole if _stands_out(matrix[:, k], data)]
        could_go = fits(count, width - 1) or not fits(count, width)
        if width > 1 and columns[0] == 0 and _is_index(matrix[:, 0], matrix[:, 1:], could_go):
            found = sorted({0, *found})
        if count > 2 and width - 1 in whole and _is_index(matrix[:, -1], data, could_go=False):
            found = sorted({*found, width - 1})
    if found and found[-1] >= len(found):
        raise ScenarioError(
            f"line {line}, column {columns[found[-1]] + 1}: holds whole numbers unlike the rest; "
            'head it "index" or remove it, or set skip_columns = 0 if it really is data'
        )
    if found:
        raise ScenarioError(
            f"line {line}: column {(last := columns[found[-1]] + 1)} counts or labels the rows; "
            f"set skip_columns = {last}, or 0 if it really is data"
        )


def _are_counts(values: Array) -> bool:
    return bool((values == np.abs(values.real).round()).all())


def _is_index(line: Array, rest: Array, could_go: bool) -> bool:
    """Among other whole numbers, a count is suspect only if the table would fit without it."""
    steps = np.diff(line)
    if not _are_counts(line):  # Such as distances, or the times of a recording.
        if not line.imag.any() and line.real.min() >= 1 and _stands_out(line, rest):
            return True
        is_even = len(line) > 2 and steps[0].real > 0 and np.allclose(steps, steps[0].real)
        return bool(is_even and np.abs(line).max() > 100 * np.abs(rest).max())
    from_the_start = line[0] in (0, 1)
    counts = (steps == 1).all() and (from_the_start or len(line) > 2)
    # Losses of 40, 41 and 42 dB are no count, if the rest are like them.
    is_unlike = rest.size and (_are_weak(rest) or (rest != rest.round()).any())
    return bool(counts and (is_unlike or (from_the_start and could_go))) or _stands_out(line, rest)


def _stands_out(line: Array, rest: Array) -> bool:
    return bool(line.real.max() >= 1 and rest.size and _are_weak(rest))


def _are_weak(values: Array) -> bool:
    """Whether they can only be amplitudes, gains or decibels."""
    return bool(((np.abs(values) < 0.1) | (values.real < -10)).all())
