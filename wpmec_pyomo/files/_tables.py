"""From cells to a matrix of numbers, with its headings, row labels and notes.

Three rules hold. A guess never drops a number in silence: it refuses, or says what it set aside.
A key overrules a guess. A refusal quotes the first cell that it could not read.
"""

import re
from bisect import bisect
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from wpmec_pyomo.files._cells import Fits, Grid, Line, is_number, is_word, refuse_unclear_commas
from wpmec_pyomo.scenario._errors import ScenarioError, shown
from wpmec_pyomo.scenario._units import parse_complex
from wpmec_pyomo.scenario._values import Array

Picks = tuple[int | str, ...]
"""The value of `rows` or `columns`: labels, numbers from 1, and ranges such as "2:9"."""
_NUMBERING = r"(id|idx|index|no|nr|num|number)"
_DEVICE = re.compile(rf"(device|node|helper|ue|rx|receiver)( {_NUMBERING})?|user {_NUMBERING}")
_COUNTER = re.compile(
    rf"|{_NUMBERING}|[ijknt]|unnamed 0( \d)?|row|name|label|user|seed|{_DEVICE.pattern}|"
    rf"(draw|trial|run|sample|snapshot|reali[sz]ation|frame|slot|ant|antenna|tx)( {_NUMBERING})?"
)
_OTHER_QUANTITY = re.compile(
    r"(user |transmitter |tx )?(dist|distance|freq|frequency|time|timestamp|date|delay|height)"
    r"( in)?( [kmgcun]?(m|hz|s|sec))?|[xyzdt] (m|s)|std"
)
_CAMEL_HUMP = re.compile(r"(?<=[a-z])(?=[A-Z])(?!(?<=d)B[mW]?(?![a-z])|Hz|(?<=\bm)W)|(?<=\w)(?=dB)")
_STATISTICS = dict.fromkeys(("mean", "average", "avg"), "mean") | {"total": "sum"}
_STATISTICS |= {name: name for name in ("median", "sum", "min", "max", "std")}
_PLAIN_NUMBER = re.compile(r"-?[0-9]+\.?[0-9]*(?:[eE][+-]?[0-9]+)?")
_WHOLE = re.compile(r"\d+(\.0*)?|\d\.\d+e\+\d+")
_STARTS_AS_GAIN = re.compile(r"[+-]?(0[.,]0|[\d.,]+[eE]-\d)|-\d\d(?![\d.]* ?(deg|°))")
_MISTYPED = re.compile(r"\D[\d.,eEij+-]*[.,+-][\d.,eEij+-]*")  # Such as "O.1".
_HINTS = {
    r"=formula": "it has no stored result; recalculate the workbook in a spreadsheet, and save it",
    r"(?i).*\d ?db.*": "give the unit once, in the header",
    r"\(.*,.*": 'write complex numbers as 1+2i, or their parts as columns with layout = "pairs"',
    r".*": "mend it, or if it is no part of the data, leave it out with rows or columns",
}


class Words(NamedTuple):
    """A text for each row or column, or a single one for a note."""

    texts: list[str]
    line: int | None = None
    is_certain: bool = True
    """False for a comment or a line cut at spaces, which may be a sentence of the right length."""
    is_ordered: bool = False
    """Whether `rows` or `columns` has put them in order."""

    def only(self, indices: list[int]) -> "Words":
        return self._replace(texts=[self.texts[k] for k in indices])

    def quoted(self, k: int = 0) -> str:
        return (f"line {self.line}: " if self.line else "") + shown(self.texts[k])


def plain(text: str) -> str:
    """The words and numbers of a text, in lower case: "PathLoss_2 (dB)" is "path loss 2 db"."""
    return " ".join(re.findall(r"[^\W\d_]+|\d+", _CAMEL_HUMP.sub(" ", text).casefold()))


@dataclass(frozen=True, kw_only=True)
class TableKeys:
    """The keys that bear on where a table's numbers are."""

    header: bool | None = None
    skip_columns: int | None = None
    rows: Picks | None = None
    columns: Picks | None = None
    decimal: str | None = None
    layout: str | None = None
    unit: str | None = None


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


def picked(key: str, picks: Picks, labels: Mapping[int, Sequence[str]]) -> list[int]:
    """The numbers that `rows` or `columns` chooses. `labels` has each number's texts."""
    chosen, end = list[int](), max(labels)
    for pick in picks:
        text = str(pick).strip().casefold()
        found = [n for n in labels if text in map(str.casefold, labels[n])]
        span = re.fullmatch(r"(\d{1,9})(:(\d{0,9}))?", text)
        if span and not (found and isinstance(pick, str)):
            first, last = int(span[1]), int(span[3] or end if span[2] else span[1])
            found = [n for n in labels if first <= n <= last <= end]
        if not found:
            raise ScenarioError(
                f"{key}: the file has no {shown(pick)}; give labels, or numbers of its "
                f'{key.replace("rows", "lines")} from {min(labels)} to {end}, as in "2:9"'
            )
        if len(set(chosen := chosen + found)) < len(chosen):
            raise ScenarioError(f"{key}: {shown(pick)} is chosen twice")
    return chosen


@dataclass
class TableReader:
    """Finds the numbers in a grid of cells."""

    grid: Grid
    keys: TableKeys
    fits: Fits
    names: Collection[str]
    """The scenario's names of devices, made `plain`. What they label is data."""
    set_aside: Callable[[str], None]
    """Is told of whatever holds numbers and is left out by a guess."""

    def table(self) -> Table:
        keys, (above, rows) = self.keys, self._header_and_rows()
        headings, notes = _headings_and_notes(self.grid, above, rows)
        width = max(len(row.cells) for row in rows)
        cells = [[row.cell(k) for row in rows] for k in range(width)]
        labelling = [k for k in range(width) if self._is_label(k, cells, headings)]
        kept = [k for k in range(width) if k not in labelling]
        if keys.columns:
            lines = [*above, Line(0, headings.texts if headings else [])]
            texts = {k + 1: [line.cell(k) for line in lines] for k in range(width)}
            kept = [n - 1 for n in picked("columns", keys.columns, texts)]
        if not kept:
            raise ScenarioError("holds no numbers but labels; choose its data with columns")
        is_headed = headings is not None and headings.is_certain and width > 1
        is_clear = keys.decimal or keys.layout or is_headed or labelling
        numbers = [Line(row.number, [row.cell(k) for k in kept]) for row in rows]
        refuse_unclear_commas(numbers, self.grid.delimiter == "," and not is_clear, self.fits)
        matrix, is_complex = self._matrix(rows, kept, headings)
        labels = _labels(rows, [cells[k] for k in labelling if k not in kept], self._breaks(rows))
        headings = headings and headings.only(kept)
        down = self._without_summaries(matrix, labels, "rows")
        across = self._without_summaries(matrix[down].T, headings, "columns")
        matrix, is_complex = (array[np.ix_(down, across)] for array in (matrix, is_complex))
        rows, kept = [rows[n] for n in down], [kept[k] for k in across]
        self._refuse_odd_lines(matrix, is_complex, rows[0], kept, is_headed)
        return Table(
            matrix if is_complex.any() else matrix.real,
            headings and _chosen(headings.only(across), keys.columns, kept),
            labels and _chosen(labels.only(down), keys.rows, [row.number for row in rows]),
            notes,
            self._breaks(rows),
        )

    def _header_and_rows(self) -> tuple[list[Line], list[Line]]:
        """The titles, headers and comments above the numbers, and the rows of numbers."""
        lines, keys = self.grid.lines, self.keys
        rows = [line for line in lines if line.cells]
        if keys.rows and rows:
            texts = {row.number: [row.cells[0], *filter(is_word, row.cells)] for row in rows}
            by_number = {row.number: row for row in rows}
            rows = [by_number[number] for number in picked("rows", keys.rows, texts)]
        last = next((row for row in reversed(rows) if any(map(is_number, row.cells))), None)
        if last is None:
            at = (r.at(k) for r in rows for k, c in enumerate(r.cells) if re.search(r"\d", c))
            raise ScenarioError("holds no numbers" + next((f"; {c} is not one" for c in at), ""))
        numeric = [k for k, c in enumerate(last.cells) if is_number(c)]
        numeric = [k for k in numeric if k >= (keys.skip_columns or 0)] or numeric
        is_data = partial(self._is_data, last=last, numeric=numeric)
        if keys.rows:
            top = min(row.number for row in rows)
            return [line for line in lines if line.number < top and not is_data(line)], rows
        start = next(n for n, row in enumerate(rows) if row is last or is_data(row))
        headers = [row for row in rows[:start] if len(row.cells) >= len(last.cells)]
        for row in rows[:start]:
            is_labelled = numeric[0] and headers and headers[0].cells[0] and is_word(row.cells[0])
            has_number = any(_PLAIN_NUMBER.fullmatch(row.cell(k)) for k in numeric)
            if row.cells[0] and (has_number or (is_labelled and row.number > headers[0].number)):
                self.set_aside(f"line {row.number}, {shown(' '.join(row.cells))}, as a title")
        # A header of words has been passed already, unless the first row is one too.
        first, bottom = _values(rows[start], numeric), _values(last, numeric)
        if keys.header and len(rows) > start + 1 and (not headers or _is_odd(first, bottom)):
            start += 1
        return [line for line in lines if line.number < rows[start].number], rows[start:]

    def _is_data(self, line: Line, last: Line, numeric: list[int]) -> bool:
        """A row with a number in a numeric column is data, unless it is clearly a title.

        A title stands above the header, or shows two of these signs: it has a word in a numeric
        column, it is a sentence of another length, and its number is unlike the data.
        """
        cells = [line.cell(k) for k in numeric]
        if line.cells[:1] == [""] and line.cells[1:] == [*map(str, range(len(last.cells) - 1))]:
            return False  # pandas numbers its columns when they have no names.
        if not any(map(is_word, line.cells)) or any(map(_STARTS_AS_GAIN.match, cells)):
            return bool(line.cells)
        if not any(map(is_number, cells)):
            return False
        has_words = any(map(is_word, cells))
        is_ragged = len(line.cells) != len(last.cells)
        if self.keys.header is False or not (has_words or is_ragged):
            return True
        start = bisect(self.grid.lines, line.number, key=attrgetter("number"))
        below = self.grid.lines[start : start + 9]
        is_over_header = any(all(is_word(own.cell(k)) for k in numeric) for own in below)
        is_sentence = is_ragged and self.grid.delimiter is None
        stands_out = _stands_out(_values(line, numeric), _values(last, numeric))
        return not (is_over_header or has_words + is_sentence + stands_out > 1)

    def _is_label(self, k: int, columns: list[list[str]], headings: Words | None) -> bool:
        """Whether column k holds text, or is headed as an index or as another quantity."""
        keys, cells, heading = self.keys, columns[k], plain(headings.texts[k]) if headings else ""
        if keys.skip_columns is not None and (k < keys.skip_columns or not keys.skip_columns):
            return k < keys.skip_columns
        if not any(cells):  # A table need not start in a sheet's first column.
            return not any(map(any, columns[:k]))
        if not any(is_number(cell) or _MISTYPED.fullmatch(cell) for cell in cells):
            is_label = any(re.search(r"\w", cell) for cell in cells)
            has_numbers = any(re.match(r"[-+.,\d]+ ?[^\W\d]", cell) for cell in cells)
        elif headings is None or heading in self.names:
            return False
        elif _OTHER_QUANTITY.fullmatch(heading) and not re.search(r"\d[ij]", "".join(cells)):
            # In a comment, the word may be part of a sentence.
            is_first_real = not (k or re.search("[eE]-|0[.,]0", "".join(cells)))
            is_label = has_numbers = headings.is_certain or is_first_real
        elif len(columns) > 1 and _COUNTER.fullmatch(heading) and all(map(_WHOLE.fullmatch, cells)):
            counts = set(map(float, cells))
            if len(counts) < len(cells) and _DEVICE.fullmatch(heading) and not keys.columns:
                raise ScenarioError(
                    f"{headings.quoted(k)} heads a column that lists a device more than once; "
                    "give each device one row, or one column"
                )
            # A column of zeros under "user" is a channel.
            is_lone = len(cells) == 1 and headings.is_certain and heading != "user"
            is_label = len(counts) > 1 or is_lone
            has_numbers = counts not in ({*range(len(cells))}, {*range(1, len(cells) + 1)})
        else:
            return False
        if is_label and has_numbers and not keys.columns:
            self.set_aside(f"column {k + 1}, {shown(headings.texts[k] if headings else cells[0])}")
        return is_label

    def _matrix(self, rows: list[Line], kept: list[int], headings: Words | None) -> list[Array]:
        """The numbers, and which of them are written as complex."""
        # A blocked link is -inf dB, or an infinite loss.
        units = plain(" ".join([self.keys.unit or "", *(headings.texts if headings else ())]))
        may_be_infinite = bool(re.search(r"\b(db|loss)\b", units))
        widest, numbers = max(rows, key=lambda row: len(row.cells)), []
        # Between spaces, a cell that is missing shifts all those after it.
        needed = max(kept) + 1 if self.grid.delimiter else len(widest.cells)
        for row in rows:
            try:
                for k in kept:
                    numbers.append(_number(row.cells[k], may_be_infinite))
            except ScenarioError:
                hint = next(h for p, h in _HINTS.items() if re.match(p, row.cells[k]))
                cause = "is not a finite number" if row.cells[k] else "is empty"
                raise ScenarioError(f"{row.at(k)} {cause}; {hint}") from None
            except IndexError:
                pass
            if len(row.cells) < needed:
                sizes = (
                    f"{len(row.cells)} columns, but line {widest.number} has {len(widest.cells)}"
                )
                raise ScenarioError(f"line {row.number}: has {sizes}; {_HINTS['.*']}")
        is_complex = [type(number) is complex for number in numbers]
        return [np.reshape(own, (len(rows), -1)) for own in (numbers, is_complex)]

    def _without_summaries(self, lines: Array, words: Words | None, key: str) -> list[int]:
        """The rows or columns that are data. One called "mean" is, unless it holds the mean."""
        is_said = getattr(self.keys, key) or (key == "columns" and self.keys.skip_columns == 0)
        texts = words.texts if words and not is_said else []
        called = {n: plain(text) for n, text in enumerate(texts) if text[:1].isalpha()}
        called = {n: w for n, w in called.items() if w in _STATISTICS and w not in self.names}
        rest, data = np.delete(lines, list(called), axis=0), list(range(len(lines)))
        for n, word in called.items() if len(rest) else ():
            with np.errstate(invalid="ignore"):
                found = getattr(np, _STATISTICS[word])(rest, axis=0)
                sample = np.sqrt(len(rest) / max(len(rest) - 1, 1)) if word == "std" else 1
                # A spreadsheet exports numbers rounded, as it shows them.
                is_summary = any(np.allclose(lines[n], f * found, 0.01, 0) for f in (1, sample))
            if is_summary:
                data.remove(n)
                self.set_aside(f"the {key[:-1]} {shown(texts[n])}, as a summary")
            elif self.fits(*(rest if key == "rows" else rest.T).shape):
                raise ScenarioError(
                    f"{shown(texts[n])} is not the {word} of the other {key}, so it may be data; "
                    f"set {key} to the labels or numbers of those that are"
                )
        return data

    def _refuse_odd_lines(
        self, matrix: Array, is_complex: Array, top: Line, kept: list[int], is_headed: bool
    ) -> None:
        """Refuse a header of numbers or an unheaded index, which would pass for strong channels."""
        keys, fits, (count, width) = self.keys, self.fits, matrix.shape
        matrix = np.nan_to_num(matrix, posinf=999, neginf=-999)
        first, rest = matrix[0], matrix[1:]
        if keys.header is None and not keys.rows and count > 1:
            could_go = not is_headed and (fits(count - 1, width) or not fits(count, width))
            # pandas heads a lone column with 0, and other programs give the sizes first.
            sizes = [[0], [count - 1]] * could_go + [[count - 1, width]] * (not is_headed)
            is_real = could_go and first.any() and not is_complex[0].any() and is_complex[1:].all()
            is_odd = (is_real and width > 1) or _is_odd(first, rest, could_go)
            is_size = first.tolist() in sizes and not _are_counts(rest)
            if is_size or (is_odd and (width > 1 or could_go)):
                raise ScenarioError(
                    f"line {top.number}: counts the columns, or is their header; "
                    "set header = true, or false if it really is data"
                )
        if keys.skip_columns == 0 or keys.columns or width == 1:
            return
        could_go = fits(count, width - 1) or not fits(count, width)
        whole = [k for k in range(width) if _are_counts(matrix[:, k]) and matrix[:, k].any()]
        data = np.delete(matrix, whole, axis=1)
        odd = {
            k for k in whole if (count > 1 or (could_go and not k)) and _is_odd(matrix[:, k], data)
        }
        if count > 1 and kept[0] == 0 and _is_odd(matrix[:, 0], matrix[:, 1:], could_go):
            odd.add(0)
        real = np.flatnonzero(matrix.any(axis=0) & ~is_complex.any(axis=0)).tolist()
        if count > 1 and is_complex.any() and fits(count, width - len(real)):
            odd.update(real)
        if odd:
            others = shown([column + 1 for k, column in enumerate(kept) if k not in odd])
            is_leading = max(odd) < len(odd)
            key = f"skip_columns = {kept[max(odd)] + 1}" if is_leading else f"columns = {others}"
            raise ScenarioError(
                f"{top.at(kept[max(odd)])} starts a column unlike the rest; if it counts or "
                f"labels the rows, set {key}, or skip_columns = 0 if it really is data"
            )

    def _breaks(self, rows: list[Line]) -> tuple[tuple[int, Words], ...]:
        index, lines = {row.number: k for k, row in enumerate(rows)}, self.grid.lines
        return tuple(
            (index[below.number], Words([line.comment], line.number))
            for line, below in pairwise(lines)
            if not line.cells and below.number in index
        )


def _chosen(words: Words, picks: Picks | None, numbers: list[int]) -> Words:
    """A key gives the order if it lists labels, or changes the file's."""
    has_labels = any(is_word(str(pick)) for pick in picks or ())
    return words._replace(is_ordered=has_labels or numbers != sorted(numbers))


def _number(cell: str, may_be_infinite: bool = False) -> complex:
    if _PLAIN_NUMBER.fullmatch(cell):  # Several times faster.
        return float(cell)
    if may_be_infinite and re.fullmatch(r"(?i)[+-]?(inf|infinity|∞)", cell):
        return -np.inf if cell[0] == "-" else np.inf
    number = parse_complex(cell.replace(",", "."))
    return number if cell.rstrip(") ")[-1] in "ijIJm" else number.real


def _values(line: Line, columns: list[int]) -> Array:
    """The numbers that can be read among some cells of a line."""
    values = []
    for k in columns:
        with suppress(ScenarioError):
            values.append(_number(line.cell(k)))
    return np.array(values, complex)


def _headings_and_notes(
    grid: Grid, above: list[Line], rows: list[Line]
) -> tuple[Words | None, tuple[Words, ...]]:
    """The column headings, and the titles and comments. Several header lines are joined."""
    widths, typed = {len(row.cells) for row in rows}, [line for line in above if line.cells]
    notes = [Words([" ".join(line.cells)], line.number) for line in typed]
    notes += [Words([line.comment], line.number) for line in grid.lines if line.comment][:1000]
    if widths == {1} and typed:
        return notes[len(typed) - 1], tuple(notes)
    headers = [(line, cells) for line in typed if (cells := _aligned(line.cells, rows, widths))]
    if headers:
        texts = [" ".join(cells).strip() for cells in zip(*(h for _, h in headers), strict=True)]
        return Words(texts, headers[-1][0].number, grid.delimiter is not None), tuple(notes)
    for line in reversed(above):
        if line.comment and (cells := _aligned(grid.split(line.comment), rows, widths)):
            return Words(cells, line.number, is_certain=False), tuple(notes)
    return None, tuple(notes)


def _aligned(cells: list[str], rows: list[Line], widths: set[int]) -> list[str] | None:
    """A heading for each column, if the line has that. Only some rows may have a remark."""
    missing = max(widths) - len(cells)
    if len(cells) in widths:
        return cells + [""] * missing
    if "" in cells[1:] and 0 < missing < len(cells):  # Merged cells in a spreadsheet.
        return [next(filter(None, cells[k::-1]), "") for k in range(max(widths))]
    if missing == 1 and len(cells) > 1:  # R has no heading over its row names.
        numbered = [row.cells[0] for row in rows] == [str(n + 1) for n in range(len(rows))]
        return ["", *cells] if numbered or rows[0].cells[0][:1].isalpha() else None
    return None


def _labels(
    rows: list[Line], columns: list[list[str]], breaks: tuple[tuple[int, Words], ...]
) -> Words | None:
    """What names each row: its label columns, or else a comment beside it or above it."""
    full = [column for column in columns if all(column)]
    if named := [column for column in full or columns if any(map(is_word, column))] or full[-1:]:
        texts = [" ".join(cells) for cells in zip(*named, strict=True)]
    elif any(row.comment for row in rows):
        texts = [row.comment for row in rows]
    elif len(breaks) == len(rows) > 1:
        texts = [words.texts[0] for _, words in breaks]
    else:
        return None
    return Words(texts, rows[0].number)


def _are_counts(values: Array) -> bool:
    return bool((values == np.abs(values.real).round()).all())


def _is_odd(line: Array, rest: Array, could_go: bool = False) -> bool:
    """Whether a row or column looks like an index, distances or times beside the rest."""
    if not (line.size and rest.size) or line.imag.any():
        return False
    line, steps = line.real, np.diff(line.real)
    if not _are_counts(line):
        is_even = len(line) > 2 and steps[0] > 0 and np.allclose(steps, steps[0])
        is_scale = is_even and np.abs(line).max() > 100 * np.abs(rest).max()
        return bool(is_scale or (line.min() >= 1 and _stands_out(line, rest)))
    # Losses of 40, 41 and 42 dB are no count, if the rest are like them. Among other whole
    # numbers, a count is suspect only if the table would fit without it.
    from_the_start = len(line) > 1 and line[0] in (0, 1)
    counts = (steps == 1).all() and (from_the_start or len(line) > 2)
    is_unlike = (rest != rest.round()).any() or (from_the_start and could_go)
    return bool(counts and is_unlike) or _stands_out(line, rest)


def _stands_out(line: Array, rest: Array) -> bool:
    """Whether a line has a number of 1 or more, and the rest can only be gains or decibels."""
    return bool(line.real.max(initial=0) >= 1 and ((abs(rest) < 0.1) | (rest.real < -10)).all())
