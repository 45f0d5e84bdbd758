"""Complex channels that a file holds as two real parts: Cartesian, or magnitude and phase."""

import re
from dataclasses import replace

import numpy as np

from wpmec_pyomo.files.arrays._containers import complex_of
from wpmec_pyomo.files.channels._source import AMPLITUDE, ArrayFile
from wpmec_pyomo.files.channels._units import as_amplitudes, unit_of
from wpmec_pyomo.files.tables._headings import Words, plain, stem
from wpmec_pyomo.files.tables._table import Table
from wpmec_pyomo.scenario._errors import ScenarioError, shown
from wpmec_pyomo.scenario._values import Array

REAL, IMAGINARY, MAGNITUDE, PHASE = "real", "imaginary", "magnitude", "phase"
_DEGREES, _RADIANS = r"\bdeg(rees?)?\b", r"\brad(ians?)?\b"
_PARTS = {
    PHASE: rf"\b(phases?|ph|pha|phs|phi|angles?|ang|arg|theta)\b|{_DEGREES}|{_RADIANS}",
    REAL: r"\b(re|real)\b",
    IMAGINARY: r"\b(im|imag|imaginary)\b",
    MAGNITUDE: r"\b(abs|amp|ampl|amplitudes?|mag|magnitudes?|modulus|gain|power|loss|db)\b",
}
_ANY_PART = re.compile("|".join(_PARTS.values()) + r"|\bparts?\b")
_DRAW = re.compile(r"\b(draw|slice|snapshot|trial|run|reali[sz]ation|sample|frame|subcarrier)\b")
_LAYOUTS = {
    "pairs": r"\b(alternat|interleav|pair)",
    "blocks": r"\b(blocks|hal(f|ves)|all (the )?real|real parts (first|then|followed))\b",
}
_SET_PHASE = 'set phase = "deg" or "rad"'


def joined(first: Array, second: Array, source: ArrayFile) -> Array:
    """Two parts that no header names, as the keys say."""
    if source.phase is None:
        if _seem_polar(first, second):
            raise ScenarioError(f"seems to hold magnitude and phase; {_SET_PHASE}")
        return as_amplitudes(complex_of(first, second), source.unit or AMPLITUDE)
    return _polar(as_amplitudes(first, source.unit or AMPLITUDE), second, source.phase)


def _seem_polar(first: Array, second: Array) -> bool:
    least, most, turn = float(first.min()), float(first.max()), float(np.abs(second).max())
    if first.size > 5 and turn <= 360 and (most < -10 or (least > 0 and turn > max(10 * most, 7))):
        return True
    return first.size > 1 and least > 0 and turn > max(100 * most, 1)


def _polar(magnitudes: Array, phases: Array, unit: str) -> Array:
    if (magnitudes < 0).any():
        raise ScenarioError(
            f'holds the magnitude {magnitudes.min():g}; for decibels set unit = "dB"'
        )
    with np.errstate(invalid="ignore"):
        return magnitudes * np.exp(1j * (np.radians(phases) if unit == "deg" else phases))


def with_named_parts(table: Table, source: ArrayFile) -> Table | None:
    """The complex table, if headings, labels or comments say where its parts are."""
    if table.values.dtype.kind == "c" or table.values.ndim != 2:
        return None
    if across := _from_headings(table, source):
        return across
    if down := _from_headings(replace(table, labels=_row_parts(table)).transposed, source):
        return replace(down.transposed, breaks=())
    return None


def refuse_other_parts(table: Table, source: ArrayFile) -> None:
    """For a table whose parts no header names, but whose words go against the keys."""
    if source.layout == "plain" or table.values.dtype.kind == "c":
        return
    if source.layout is None:
        _refuse_lone_part(table)
    elif table.headings:
        _refuse_other_layout(table.headings, source.layout)
    if source.phase is None and table.values.ndim == 2:
        _refuse_parts_in_notes(table, source)


def _refuse_lone_part(table: Table) -> None:
    for other in table.neighbours:
        name = table.notes[0].texts[0]
        is_twin = name[:-1] == other[:-1] and {name[-1:], other[-1:]} == {"r", "i"}
        if is_twin or {_part(name), _part(other)} in ({REAL, IMAGINARY}, {MAGNITUDE, PHASE}):
            raise ScenarioError(
                f"{shown(name)} and {shown(other)} seem to be the parts of one array; save that as "
                'complex, or set layout = "plain" if the channels are real'
            )


def _refuse_other_layout(headings: Words, layout: str) -> None:
    """In any language, two kinds of heading either alternate or follow one another."""
    stems = list(map(stem, headings.texts))
    half, ends = len(stems) // 2, stems[:1] + stems[-1:]
    patterns = {"pairs": ends * half, "blocks": ends[:1] * half + ends[1:] * half}
    if stems != patterns.pop(layout) and stems in patterns.values():
        raise ScenarioError(
            f'{headings.quoted(1)} shows the parts in another order than layout = "{layout}"; '
            f'set layout = "{next(iter(patterns))}"'
        )


def _refuse_parts_in_notes(table: Table, source: ArrayFile) -> None:
    values, width = table.values, table.values.shape[1]
    for note in table.notes if source.layout else ():
        real, imaginary = (re.search(_PARTS[p], plain(note.texts[0])) for p in (REAL, IMAGINARY))
        if real and imaginary and imaginary.start() < real.start():
            raise ScenarioError(
                f"{note.quoted()} names the imaginary part first; head the columns re and im"
            )
        told = [name for name, words in _LAYOUTS.items() if re.search(words, plain(note.texts[0]))]
        if real and imaginary and len(told) == 1 and told != [source.layout] and width > 2:
            raise ScenarioError(
                f'{note.quoted()} suggests layout = "{told[0]}"; set that if it is so, or else '
                "head the columns re and im"
            )
    halves = () if width % 2 else (values[:, ::2], values[:, : width // 2])
    if any((half >= 0).all() or (half < -1).all() for half in halves):
        for note in table.notes:
            if _mentioned(note.texts[0]) == {MAGNITUDE, PHASE}:
                raise ScenarioError(
                    f"{note.quoted()} speaks of magnitude and phase; {_SET_PHASE} if the columns "
                    "hold them, or else head the columns re and im"
                )


def as_draws(table: Table) -> Array:
    """A matrix for each draw, if a comment such as "draw 2" stands above each."""
    starts = [row for row, words in table.breaks if _DRAW.search(plain(words.texts[0]))]
    rows = len(table.values) // max(len(starts), 1) if starts else 0
    if len(starts) > 1 and rows > 1 and starts == list(range(0, len(table.values), rows)):
        return table.values.reshape(len(starts), rows, -1)
    return table.values


def _mentioned(text: str) -> set[str]:
    return {part for part, pattern in _PARTS.items() if re.search(pattern, plain(text))}


def _part(text: str) -> str | None:
    if bare := re.fullmatch(r"([IQ])[_ ]?\d*|.*[_ ]([IQ])", text):  # In-phase and quadrature.
        return REAL if "I" in bare.groups() else IMAGINARY
    marked = text.replace("°", " deg ").replace("∠", " phase ").replace("|", " abs ")
    return next((part for part in _PARTS if part in _mentioned(marked)), None)


def _row_parts(table: Table) -> Words | None:
    """The labels, or for two blocks under comments such as "real part", those comments."""
    half = len(table.values) // 2
    if table.labels or [row for row, _ in table.breaks] != [0, half] or len(table.values) % 2:
        return table.labels
    texts = [words.texts[0] for _, words in table.breaks for _ in range(half)]
    return Words(texts, table.breaks[0][1].line)


def _from_headings(table: Table, source: ArrayFile) -> Table | None:
    if (words := table.headings) is None:
        return None
    parts = [_part(text) for text in words.texts]
    if PHASE in parts and words.firm:  # A magnitude is often headed only by its name.
        parts = [part or MAGNITUDE for part in parts]
    kinds = (MAGNITUDE, PHASE) if PHASE in parts else (REAL, IMAGINARY)
    first, second = ([k for k, part in enumerate(parts) if part == kind] for kind in kinds)
    if not second or (not words.firm and None in parts):
        return None
    if not len(first) == len(second) == len(parts) / 2:
        raise ScenarioError(
            f"{words.quoted(second[0])} is one part of a complex number, but not every column "
            f"is in a pair of {kinds[0]} and {kinds[1]}; remove the others"
        )
    stems = [" ".join(_ANY_PART.sub("", plain(text)).split()) for text in words.texts]
    if sorted(stems[k] for k in first) == sorted({stems[k] for k in second}):
        second.sort(key=lambda k: [stems[j] for j in first].index(stems[k]))
    _require_agreement(source, words, first, second, kinds)
    own = replace(table, values=table.values[:, first], headings=words.only(first))
    if PHASE in parts:
        magnitudes = as_amplitudes(own.values, unit_of(own, source, AMPLITUDE, has_phase=True))
        values = _polar(magnitudes, table.values[:, second], _phase_unit(table, second, source))
    else:
        values = complex_of(own.values, table.values[:, second])
        values = as_amplitudes(values, unit_of(replace(own, values=values), source, AMPLITUDE))
    return replace(own, values=values, headings=words._replace(texts=[stems[k] for k in first]))


def _require_agreement(
    source: ArrayFile, words: Words, first: list[int], second: list[int], kinds: tuple[str, str]
) -> None:
    """MATLAB's [real(G) imag(G)] has the shape of pairs, and only its header tells."""
    places = {"pairs": range(0, 2 * len(first), 2), "blocks": range(len(first)), "plain": ()}
    if source.phase and PHASE not in kinds:
        key, column = "phase", second[0]
    elif source.layout and not source.phase and first != list(places[source.layout]):
        key, column = "layout", min(set(first) ^ set(places[source.layout]))
    else:
        return
    raise ScenarioError(
        f"line {words.line}, column {column + 1}: is headed {shown(words.texts[column])}, against "
        f'{key} = "{getattr(source, key)}"; remove {key}, and the header places each '
        f"{kinds[0]} and {kinds[1]} part"
    )


def _phase_unit(table: Table, columns: list[int], source: ArrayFile) -> str:
    assert table.headings
    if source.phase:
        return source.phase
    own = table.headings.only(columns)
    for texts in (own.texts, [note.texts[0] for note in table.notes]):
        text = plain(" ".join(texts).replace("°", " deg "))
        units = [u for u, word in (("deg", _DEGREES), ("rad", _RADIANS)) if re.search(word, text)]
        if len(units) == 1:
            return units[0]
    raise ScenarioError(f"{own.quoted()} is a phase with no unit; {_SET_PHASE}")
