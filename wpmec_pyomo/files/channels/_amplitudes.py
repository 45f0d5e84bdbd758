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
from wpmec_pyomo.files._tables import Table, Words, plain
from wpmec_pyomo.files.arrays._items import complex_of
from wpmec_pyomo.files.channels._source import (
    ALONG,
    AMPLITUDE,
    DECIBELS,
    LOSS,
    LOSS_DECIBELS,
    POWER,
    ChannelSource,
)
from wpmec_pyomo.scenario._errors import ScenarioError, shown
from wpmec_pyomo.scenario._values import Array

_DECIBEL_WORDS = r"\b(db|dbm|dbw|decibels?|дб|分贝)\b"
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
_SUGGESTIONS = {
    "pairs": r"^(?=.*\bim)(?=.*\b(alternat|interleav|pair))",
    "blocks": r"\b(all (the )?real|real parts (first|then|followed))\b",
    "rows": r"\bcolumns? (are |is )?(the |an? )?antennas?\b(?! (row|col))",
    "columns": r"\brows? (are |is )?(the |an? )?antennas?\b(?! (row|col))",
}
_SET_PHASE = 'set phase = "deg" or "rad", or "none" for real and then imaginary parts'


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
    in_decibels, is_loss = _heading(table, _DECIBEL_WORDS), _heading(table, _LOSS_WORDS)
    loss, unit = is_loss or _note(table, _LOSS_WORDS), source.unit
    least, most = np.min(numbers, where=numbers > -np.inf, initial=np.inf), numbers.max()
    if not unit and in_decibels and (default == POWER or has_phase) and (least < 0 or most > 0.1):
        unit = DECIBELS
    if unit == DECIBELS and least >= 0 and most > 0:
        if is_loss:
            if source.unit:
                source.warn(f'{is_loss} was read as a loss; set unit = "loss dB" to confirm that')
            return LOSS_DECIBELS
        if (loss or not has_phase) and source.gain != 1 and least >= -10 * np.log10(gain):
            raise ScenarioError(
                f"{loss} speaks of a loss, and it "
                * bool(loss)
                + 'holds only decibels above 0 dB; set unit = "loss dB" '
                "for losses, or set gain for normalised gains, to 1 if they need no scaling"
            )
    if unit:
        return unit
    if loss and least > 1 / gain:
        raise ScenarioError(
            f'{loss} speaks of a loss, which is not a gain; set unit = "loss dB" '
            'for a loss in decibels, or unit = "loss" for a ratio'
        )
    said, sizes = in_decibels or _note(table, _DECIBEL_WORDS), np.abs(numbers)
    is_strong = sizes.min() ** (1 + (default == AMPLITUDE)) * gain > 1
    if said and (is_strong or (in_decibels and sizes.max() > 0.1)):
        phases = ", though every phase is then 0" * (default == AMPLITUDE and not has_phase)
        raise ScenarioError(
            f'{said} speaks of decibels; set unit = "dB" if the numbers are{phases}, '
            'or unit = "linear" if they are not'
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
        patterns = {POWER: _POWER_WORDS, AMPLITUDE: _MAGNITUDE_WORDS}
        return next((unit for unit, words in patterns.items() if words.search(text)), None)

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
    if source.phase in ("deg", "rad"):
        return _polar(as_amplitudes(first, source.unit or AMPLITUDE), second, source.phase)
    least, most, turn = float(first.min()), float(first.max()), float(np.abs(second).max())
    # A receiver's raw counts are whole, need a gain, and lie close together if they lie off 0.
    are_counts = source.gain and not ((first % 1).any() or (second % 1).any())
    is_cluster = are_counts and float(second.max()) - float(second.min()) < 90
    is_level = most < -10 or (least > 0 and turn > max(10 * most, 7))
    is_polar = first.size > 5 and turn <= 360 and is_level and not is_cluster
    is_polar |= first.size > 1 and least > 0 and turn > max(100 * most, 1)
    if is_polar and not source.phase:
        raise ScenarioError(f"seems to hold magnitude and phase; {_SET_PHASE}")
    return as_amplitudes(complex_of(first, second), source.unit or AMPLITUDE)


def _polar(magnitudes: Array, phases: Array, unit: str) -> Array:
    if (magnitudes < 0).any():
        raise ScenarioError(
            f'holds the magnitude {magnitudes.min():g}; for decibels set unit = "dB"'
        )
    with np.errstate(invalid="ignore"):
        return magnitudes * np.exp(1j * (np.radians(phases) if unit == "deg" else phases))


def with_named_parts(table: Table, source: ChannelSource) -> Table | None:
    """The complex table, if headings, labels or comments say where its parts are."""
    if table.values.dtype.kind == "c" or table.values.ndim != 2 or source.layout == "plain":
        return None
    if across := _from_headings(table, source):
        return across
    if down := _from_headings(replace(table, labels=_row_parts(table)).transposed, source):
        return replace(down.transposed, breaks=())
    return None


def refuse_unpaired_parts(table: Table, source: ChannelSource) -> None:
    """Refuse a table whose header pairs no parts, where other words show that it has them."""
    texts = [note.texts[0] for note in table.notes]
    for other in table.neighbours if source.layout is None else ():
        is_partner = texts[0][:-1] == other[:-1] and {texts[0][-1:], other[-1:]} == {"r", "i"}
        if is_partner or {_part(texts[0]), _part(other)} in ({REAL, IMAGINARY}, {MAGNITUDE, PHASE}):
            raise ScenarioError(
                f"{shown(texts[0])} and {shown(other)} seem to be the parts of one array; save "
                'that as complex, or set layout = "plain" if the channels are real'
            )
    if source.phase or source.layout == "plain" or table.values.ndim != 2:
        return
    values, width = table.values, table.values.shape[1]
    halves = () if width % 2 else (values[:, ::2], values[:, : width // 2])
    may_be_polar = any((half >= 0).all() or (half < -1).all() for half in halves)
    for note, text in zip(table.notes, texts, strict=True):
        if may_be_polar and _mentioned(text) == {MAGNITUDE, PHASE}:
            raise ScenarioError(f"{note.quoted()} speaks of magnitude and phase; {_SET_PHASE}")
        real, imaginary = (re.search(_PARTS[part], plain(text)) for part in (REAL, IMAGINARY))
        if source.layout and real and imaginary and imaginary.start() < real.start():
            raise ScenarioError(
                f"{note.quoted()} names the imaginary part first; head the columns re and im, "
                'or set phase = "none" if the real part comes first'
            )


def warn_of_overruled_words(table: Table, source: ChannelSource) -> None:
    """A key stands, whatever the file's words suggest. But the user should know."""
    said = {value: _note(table, pattern) for value, pattern in _SUGGESTIONS.items()}
    if (words := table.headings) and (half := len(words.texts) // 2) > 1:
        # In any language, two kinds of heading either alternate or follow one another.
        one, *_, other = stems = [re.sub(r"\d", "", text) for text in words.texts]
        orders = {"pairs": [one, other] * half, "blocks": [one] * half + [other] * half}
        said |= {key: words.quoted() for key in orders if stems == orders[key] and one != other}
    for value, quoted in said.items():
        key = "devices_along" if value in ALONG else "layout"
        if quoted and (given := getattr(source, key)) not in (None, value):
            source.warn(f'{quoted} suggests {key} = "{value}", but "{given}" was followed')


def refuse_parts_of_gains(table: Table, source: ChannelSource) -> None:
    """Link gains have complex parts only as amplitudes. An angle beside them may be a bearing."""
    for key, words in (("columns", table.headings), ("rows", _row_parts(table))):
        parts = [_part(text) for text in words.texts] if words and words.is_certain else []
        if words and not getattr(source, key) and (odd := {PHASE, IMAGINARY} & set(parts)):
            other = f"leave it out with {key}" if PHASE in odd else 'set unit = "amplitude"'
            raise ScenarioError(f"{words.quoted(parts.index(max(odd)))} is no power gain; {other}")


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
    if source.phase == "none" and PHASE in parts:
        return None
    if PHASE in parts and words.is_certain:  # A magnitude is often headed only by its name.
        parts = [part or MAGNITUDE for part in parts]
    kinds = (MAGNITUDE, PHASE) if PHASE in parts else (REAL, IMAGINARY)
    first, second = ([k for k, part in enumerate(parts) if part == kind] for kind in kinds)
    if not second or (not words.is_certain and None in parts):
        return None
    if not len(first) == len(second) == len(parts) / 2:
        raise ScenarioError(
            f"{words.quoted(second[0])} is one part of a complex number, but not every column "
            f'is in a pair of {kinds[0]} and {kinds[1]}; set columns, or layout = "plain"'
        )
    stems = [" ".join(_ANY_PART.sub("", plain(text)).split()) for text in words.texts]
    if sorted(stems[k] for k in first) == sorted({stems[k] for k in second}):
        second.sort(key=lambda k: [stems[j] for j in first].index(stems[k]))
    # MATLAB's [real(G) imag(G)] has the shape of pairs, and only its header tells.
    places = range(0, len(parts), 2) if source.layout == "pairs" else range(len(first))
    is_misplaced = source.layout and not source.phase and first != list(places)
    if is_misplaced or (source.phase in ("deg", "rad") and PHASE not in parts):
        key = "layout" if is_misplaced else "phase"
        raise ScenarioError(
            f'{words.quoted(1)} is against {key} = "{getattr(source, key)}"; remove {key}, '
            f"and the header places each {kinds[0]} and {kinds[1]} part"
        )
    own = replace(table, values=table.values[:, first], headings=words.only(first))
    if PHASE in parts:
        magnitudes = as_amplitudes(own.values, unit_of(own, source, AMPLITUDE, has_phase=True))
        values = _polar(magnitudes, table.values[:, second], _phase_unit(table, second, source))
    else:
        values = complex_of(own.values, table.values[:, second])
        values = as_amplitudes(values, unit_of(replace(own, values=values), source, AMPLITUDE))
    return replace(own, values=values, headings=words._replace(texts=[stems[k] for k in first]))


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
    raise ScenarioError(f'{own.quoted()} is a phase with no unit; set phase = "deg" or "rad"')
