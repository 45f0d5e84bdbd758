"""Whether the numbers are amplitudes, powers, decibels or losses.

Words overrule the default only where its reading is implausible, or where they name another
kind of quantity outright. A header settles the matter; a title or comment only raises it.
"""

import re

import numpy as np

from wpmec_pyomo.files.channels._source import (
    AMPLITUDE,
    DECIBELS,
    LOSS,
    LOSS_DECIBELS,
    POWER,
    ArrayFile,
)
from wpmec_pyomo.files.tables._grid import SCALE
from wpmec_pyomo.files.tables._headings import plain
from wpmec_pyomo.files.tables._table import Table
from wpmec_pyomo.scenario._errors import ScenarioError
from wpmec_pyomo.scenario._values import Array

_DECIBELS = r"\b(db|dbm|dbw|decibels?)\b"
_LOSS = r"\b((path)?(loss|losses)|(fs)?pl|atten|attenuation)(db)?\b(?! exponent)"
_DBM = r"(?<!\d )\b(dbm|dbw)\b"
_LEVEL = rf"{_DBM}|^(\w+ )?(rssi|rsrp|snr)\b|\b(p|p ?rx?|power)( \d+)?( in)? m?w$"
_FACTOR = re.compile(rf"(?<![^\W\d])[x×*/] ?(1e[+-]?\d|10 ?(\^|\*\*)|10{{2,}}\b)|{SCALE}")
_SQUARED = re.compile(r"(?i)\^ ?2|²|\*\* ?2|abs2|(?<![a-z])(sq|squared?|power|pow)(?![a-z])")
_MAGNITUDE = re.compile(r"(?i)\|.+\||(?<![a-z])(abs|amp|amplitudes?|mag|magnitudes?)(?![a-z])")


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


def unit_of(table: Table, source: ArrayFile, default: str, has_phase: bool = False) -> str:
    """`default` is AMPLITUDE for energy channels, and POWER for link gains."""
    numbers, gain = table.values.real.astype(float), source.gain or 1.0
    _require_gain(table, source)
    if table.values.dtype.kind == "c" or not numbers.size:
        return source.unit or default
    heading = {word: _heading(table, word) for word in (_DECIBELS, _LOSS)}
    said = {word: heading[word] or _note(table, word) for word in heading}
    if source.unit is None and (loss := said[_LOSS] and numbers.min() > 1 / gain):
        is_certain = heading[_LOSS] and heading[_DECIBELS] and (default == POWER or has_phase)
    elif source.unit == DECIBELS and (loss := said[_LOSS] and numbers.max() > 0):
        is_certain = heading[_LOSS] and numbers.min() >= 0
        loss = heading[_LOSS] or numbers.min() + 10 * np.log10(gain) > 0
    else:
        loss = is_certain = False
    if loss:
        if is_certain:
            return LOSS_DECIBELS
        raise ScenarioError(
            f'{said[_LOSS]} speaks of a loss, which is not a gain; set unit = "loss dB" '
            'for a loss in decibels, or unit = "loss" for a ratio'
        )
    if source.unit is not None:
        return source.unit
    if heading[_DECIBELS] and (default == POWER or has_phase):
        if numbers.min() < 0 or numbers.max() > 0.1:
            return DECIBELS
    elif said[_DECIBELS] and (
        np.abs(numbers).min() ** (1 + (default == AMPLITUDE)) * gain > 1
        or (heading[_DECIBELS] and np.abs(numbers).max() > 0.1)
    ):
        phases = ", though every phase is then 0" * (default == AMPLITUDE and not has_phase)
        raise ScenarioError(
            f'{said[_DECIBELS]} speaks of decibels; set unit = "dB" if the numbers are{phases}, '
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


def _require_gain(table: Table, source: ArrayFile) -> None:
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
        return POWER if _SQUARED.search(text) else AMPLITUDE if _MAGNITUDE.search(text) else None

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
