"""Which line heads the columns, and which headings mark a column that holds no channel."""

import re
from collections.abc import Callable
from typing import NamedTuple

from wpmec_pyomo.files.tables._grid import Grid, Line
from wpmec_pyomo.scenario._errors import ScenarioError, shown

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


class Words(NamedTuple):
    """A text for each row or column, or a single one for a note."""

    texts: list[str]
    line: int | None = None
    firm: bool = True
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


def odd_ones(words: Words) -> list[int]:
    """The texts without a number, where the others are a series such as g1, g2, g3."""
    series = [text for text in words.texts if re.search(r"\d", text)]
    stems = set(map(stem, series))
    if not words.firm or len(series) < 2 or len(stems) > 1:
        return []
    return [k for k, text in enumerate(words.texts) if stem(text) not in {"", *stems}]


def headings_and_notes(
    grid: Grid, above: list[Line], rows: list[Line]
) -> tuple[Words | None, tuple[Words, ...]]:
    """Header lines, such as names over units, are read together."""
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
            return Words(cells, line.number, firm=False), tuple(notes)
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


def is_aside(headings: Words, k: int, column: Callable[[], list[str]]) -> bool:
    """Whether column k is headed as an index, or as a quantity such as a distance."""
    heading = plain(headings.texts[k])
    if len(headings.texts) == 1:
        if headings.firm and re.search("dist", heading) and _OTHER_QUANTITY.fullmatch(heading):
            raise ScenarioError(f"{headings.quoted()} is no gain; give distances in the scenario")
        return False
    if _OTHER_QUANTITY.fullmatch(heading) or _SUMMARY.fullmatch(heading):
        if not headings.firm and k == 0 and not re.search("[ij]|[eE]-", "".join(column())):
            raise ScenarioError(
                f"{headings.quoted()} may head the first column; "
                "set skip_columns = 1, or 0 if that column holds channels"
            )
        return headings.firm
    is_device = bool(_DEVICE.fullmatch(heading))
    if not (is_device or _COUNTER.fullmatch(heading)):
        return False
    cells = column()
    if not all(re.fullmatch(r"\d+(\.0*)?|\d\.\d+e\+\d+", cell) for cell in cells):
        return False
    if is_device and headings.firm and len(set(cells)) < len(cells):
        raise ScenarioError(
            f"{headings.quoted(k)} heads a column that lists a device more than once; "
            "give each device one row, or one column"
        )
    # A column of zeros under "user" is a channel.
    return len(set(cells)) > 1 or (heading != "user" and headings.firm and len(cells) == 1)
