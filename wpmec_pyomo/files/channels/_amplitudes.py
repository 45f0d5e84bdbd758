"""What a file's numbers mean: their unit, and the two real parts of a complex channel.

The unit is an amplitude, a power, decibels or a loss. Words overrule the default only where its
reading is implausible, or where they name another kind of quantity outright. A header decides
the unit, while a title or comment can only cause a refusal.

The parts are real and imaginary, or magnitude and phase.
"""

import re
from dataclasses import replace

import numpy as np

from wpmec_pyomo.files._cells import SCALE
from wpmec_pyomo.files._tables import Table, Words, plain, stem
from wpmec_pyomo.files.arrays._items import complex_of
from wpmec_pyomo.files.channels._source import (
    AMPLITUDE,
    DECIBELS,
    LOSS,
    LOSS_DECIBELS,
    POWER,
    ChannelSource,
)
from wpmec_pyomo.scenario._errors import ScenarioError, shown
from wpmec_pyomo.scenario._values import Array

_DECIBEL_WORDS = r"\b(db|dbm|dbw|decibels?)\b"
_LOSS_WORDS = r"\b((path)?(loss|losses)|(fs)?pl|atten|attenuation)(db)?\b(?! exponent)"
_DBM = r"(?<!\d )\b(dbm|dbw)\b"
_LEVEL = rf"{_DBM}|^(\w+ )?(rssi|rsrp|snr)\b|\b(p|p ?rx?|power)( \d+)?( in)? m?w$"
_FACTOR = re.compile(rf"(?<![^\W\d])[x×*/] ?(1e[+-]?\d|10 ?(\^|\*\*)|10{{2,}}\b)|{SCALE}")
_POWER_WORDS = re.compile(r"(?i)\^ ?2|²|\*\* ?2|abs2|(?<![a-z])(sq|squared?|power|pow)(?![a-z])")
_MAGNITUDE_WORDS = re.compile(
    r"(?i)\|.+\||(?<![a-z])(abs|amp|amplitudes?|mag|magnitudes?)(?![a-z])"
)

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


def as_powers(numbers: Array, unit: str) -> Array:
    if unit == AMPLITUDE:
        return np.abs(numbers) ** 2.0
    with np.errstate(over="ignore", divide="ignore"):
        if unit in (DECIBELS, LOSS_DECIBELS):
            return 10 ** ((numbers if unit == DECIBELS else -numbers) / 10)
        if (numbers < 0).any():
            raise ScenarioError(
                f'holds the power gain {numbers.min():g}; for decibels set unit = "dB", '
                'and for amplitudes unit = "amplitude"'
            )
        return 1 / numbers if unit == LOSS else numbers


def as_amplitudes(numbers: Array, unit: str) -> Array:
    if unit == AMPLITUDE:
        return numbers
    if numbers.dtype.kind == "c":
        raise ScenarioError("holds complex numbers, which are amplitudes; remove unit")
    return np.sqrt(as_powers(numbers.astype(float), unit))


def unit_of(table: Table, source: ChannelSource, default: str, has_phase: bool = False) -> str:
    """The unit of a table. `default` is AMPLITUDE for channels, and POWER for link gains."""
    numbers, gain = table.values.real.astype(float), source.gain or 1.0
    _require_gain(table, source)
    if table.values.dtype.kind == "c" or not numbers.size:
        return source.unit or default
    heading = {word: _heading(table, word) for word in (_DECIBEL_WORDS, _LOSS_WORDS)}
    said = {word: heading[word] or _note(table, word) for word in heading}
    if source.unit is None and (loss := said[_LOSS_WORDS] and numbers.min() > 1 / gain):
        is_certain = (
            heading[_LOSS_WORDS] and heading[_DECIBEL_WORDS] and (default == POWER or has_phase)
        )
    elif source.unit == DECIBELS and (loss := said[_LOSS_WORDS] and numbers.max() > 0):
        is_certain = heading[_LOSS_WORDS] and numbers.min() >= 0
        loss = heading[_LOSS_WORDS] or numbers.min() + 10 * np.log10(gain) > 0
    else:
        loss = is_certain = False
    if loss:
        if is_certain:
            return LOSS_DECIBELS
        raise ScenarioError(
            f'{said[_LOSS_WORDS]} speaks of a loss, which is not a gain; set unit = "loss dB" '
            'for a loss in decibels, or unit = "loss" for a ratio'
        )
    if source.unit is not None:
        return source.unit
    if heading[_DECIBEL_WORDS] and (default == POWER or has_phase):
        if numbers.min() < 0 or numbers.max() > 0.1:
            return DECIBELS
    elif said[_DECIBEL_WORDS] and (
        np.abs(numbers).min() ** (1 + (default == AMPLITUDE)) * gain > 1
        or (heading[_DECIBEL_WORDS] and np.abs(numbers).max() > 0.1)
    ):
        phases = ", though every phase is then 0" * (default == AMPLITUDE and not has_phase)
        raise ScenarioError(
            f'{said[_DECIBEL_WORDS]} speaks of decibels; set unit = "dB" if the numbers '
            f'are{phases}, or unit = "linear" if they are not'
        )
    _refuse_other_kind(table, default)
    return default


def _heading(table: Table, pattern: str) -> str | None:
    """The first heading or label, if all of them hold the pattern."""
    for words in filter(None, (table.headings, table.labels)):
        if all(re.search(pattern, plain(text)) for text in words.texts):
            return words.quoted()
    return None


def _note(table: Table, pattern: str) -> str | None:
    return next((n.quoted() for n in table.notes if re.search(pattern, plain(n.texts[0]))), None)


def _require_gain(table: Table, source: ChannelSource) -> None:
    if source.gain is not None:
        return
    if heading := _heading(table, _LEVEL) or (source.unit == DECIBELS and _note(table, _DBM)):
        raise ScenarioError(
            f"{heading} is a level, not a gain; set gain to what makes it one, such as "
            'gain = "-20 dB" for dBm received from a sender of 20 dBm, or 1 for gains'
        )
    words = table.headings
    if words and all(map(_FACTOR.search, words.texts)):
        raise ScenarioError(
            f"{words.quoted()} scales the numbers; set gain to the factor on their power"
        )


def _refuse_other_kind(table: Table, default: str) -> None:
    def kind(text: str) -> str | None:
        return (
            POWER
            if _POWER_WORDS.search(text)
            else AMPLITUDE
            if _MAGNITUDE_WORDS.search(text)
            else None
        )

    words, other = table.headings, POWER if default == AMPLITUDE else AMPLITUDE
    kinds = set(map(kind, words.texts)) if words else {None}
    if kinds == {None}:  # In a sentence, "power" alone may be the transmitter's.
        notes = {
            kind(re.sub(r"(?i)power(?! gain)", "", note.texts[0])): note for note in table.notes
        }
        if default == AMPLITUDE or not _note(table, "power"):
            words, kinds = notes.get(other), notes.keys() - {None}
    if words and table.values.min() >= 0 and kinds == {other}:
        raise ScenarioError(
            f'{words.quoted()} is not the {default} that this key takes; set unit = "{other}", '
            f'or unit = "{default}" if those words mislead'
        )


def joined(first: Array, second: Array, source: ChannelSource) -> Array:
    """Complex numbers from two parts that no header names, read as the keys say."""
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


def with_named_parts(table: Table, source: ChannelSource) -> Table | None:
    """The complex table, if headings, labels or comments say where its parts are."""
    if table.values.dtype.kind == "c" or table.values.ndim != 2:
        return None
    if across := _from_headings(table, source):
        return across
    if down := _from_headings(replace(table, labels=_row_parts(table)).transposed, source):
        return replace(down.transposed, breaks=())
    return None


def refuse_other_parts(table: Table, source: ChannelSource) -> None:
    """Refuse a table whose header names no parts, but whose text contradicts the keys."""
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
        is_partner = name[:-1] == other[:-1] and {name[-1:], other[-1:]} == {"r", "i"}
        if is_partner or {_part(name), _part(other)} in ({REAL, IMAGINARY}, {MAGNITUDE, PHASE}):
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


def _refuse_parts_in_notes(table: Table, source: ChannelSource) -> None:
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


def _from_headings(table: Table, source: ChannelSource) -> Table | None:
    if (words := table.headings) is None:
        return None
    parts = [_part(text) for text in words.texts]
    if PHASE in parts and words.is_certain:  # A magnitude is often headed only by its name.
        parts = [part or MAGNITUDE for part in parts]
    kinds = (MAGNITUDE, PHASE) if PHASE in parts else (REAL, IMAGINARY)
    first, second = ([k for k, part in enumerate(parts) if part == kind] for kind in kinds)
    if not second or (not words.is_certain and None in parts):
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
    source: ChannelSource, words: Words, first: list[int], second: list[int], kinds: tuple[str, str]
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


def _phase_unit(table: Table, columns: list[int], source: ChannelSource) -> str:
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
