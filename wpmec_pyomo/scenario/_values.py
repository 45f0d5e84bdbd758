"""Readers of plain values: numbers, counts, names, lists, channels and tables of keys."""

import math
import re
from collections.abc import Callable, Collection, Mapping
from numbers import Complex, Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wpmec_pyomo.scenario import _units as units
from wpmec_pyomo.scenario._errors import (
    LARGEST_MAGNITUDE,
    MAX_ANTENNAS,
    SMALLEST_MAGNITUDE,
    Mistakes,
    ScenarioError,
    located,
    require_at_most,
    shown,
    suggestion,
)

Array = NDArray[Any]
Tables = dict[str, Any]
"""A table of a file, which may hold other tables."""
# Control codes, line breaks, overrides of the writing direction, and halves of a character.
_NOT_PLAIN_TEXT = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def read_real(given: object) -> float:
    if isinstance(given, np.ndarray) and given.ndim == 0:
        given = given.item()
    if isinstance(given, str):
        return units.parse_quantity(given, units.PLAIN)[0]
    if isinstance(given, bool) or not isinstance(given, Real):
        raise ScenarioError(f"expected a number, not {shown(given)}")
    try:
        return float(given)
    except OverflowError:
        return math.inf


def read_count(given: object, least: int = 0) -> int:
    if isinstance(given, str) and given.strip().isdecimal() and len(given) < 50:
        given = int(given)
    if isinstance(given, Integral) and not isinstance(given, bool):
        count = int(given)
    elif (value := read_real(given)).is_integer():
        count = int(value)
    else:
        raise ScenarioError(f"expected a whole number, not {shown(given)}")
    if count < least:
        raise ScenarioError(f"must be at least {least}, but is {count}")
    return count


def read_length(given: object) -> float:
    """Metres, of either sign."""
    is_text = isinstance(given, str)
    metres = units.parse_quantity(str(given), units.LENGTH)[0] if is_text else read_real(given)
    if not np.isfinite(metres):
        raise ScenarioError(f"must be finite, not {metres}")
    require_in_range(0, abs(metres))
    return metres


def read_threads(given: object) -> int:
    with located("threads"):
        require_at_most(count := read_count(given, least=1), 1024, "threads")
    return count


def read_string(given: object) -> str:
    if not isinstance(given, str):
        raise ScenarioError(f"expected text in quotes, not {shown(given)}")
    return str(given)


def read_flag(given: object) -> bool:
    """MATLAB and .dat files write 1 and 0."""
    if given is True or given is False:
        return given
    if (word := plain_key(given)) not in ("true", "false", "1", "0", "1.0", "0.0"):
        raise ScenarioError(f"expected true or false, not {shown(given)}")
    return word[0] in "t1"


def read_name(given: object) -> str:
    name = read_string(given)
    if len(name) > 200 or _NOT_PLAIN_TEXT.search(name):
        raise ScenarioError("must be one line of at most 200 printable characters")
    return name


def is_list(given: object) -> bool:
    return isinstance(given, list | tuple | range) or getattr(given, "ndim", 0) > 0


def read_list(given: Any) -> list[Any]:
    if isinstance(given, list | tuple | range) or (isinstance(given, np.ndarray) and given.ndim):
        return list(given)
    raise ScenarioError(f"expected a list, not {shown(given)}")


def read_channel(given: object) -> Array:
    """One complex amplitude for each antenna, from numbers, text or [re, im] pairs."""
    if isinstance(given, np.ndarray) and given.ndim == 1 and given.dtype.kind in "iufc":
        require_at_most(len(given), MAX_ANTENNAS, "antennas")
        channel = given.astype(complex)
    else:
        entries = read_list(given)
        require_at_most(len(entries), MAX_ANTENNAS, "antennas")
        channel = np.empty(len(entries), complex)
        for index, entry in enumerate(entries):
            with located(f"entry {index + 1}"):
                channel[index] = _read_amplitude(entry)
    if not len(channel):
        raise ScenarioError("needs at least one antenna")
    check_channels(channel)
    return channel


def _read_amplitude(entry: Any) -> complex:
    if isinstance(entry, str):
        return units.parse_complex(entry)
    if isinstance(entry, Complex) and not isinstance(entry, Real):
        return complex(entry)
    if isinstance(entry, list | tuple | np.ndarray):
        if len(pair := read_list(entry)) != 2:
            raise ScenarioError(f"expected a [re, im] pair, not {shown(entry)}")
        return complex(read_real(pair[0]), read_real(pair[1]))
    return complex(read_real(entry))


def check_channels(channels: Array) -> None:
    """Refuse energy channels (antennas last) that are not finite or are out of range."""
    check_magnitudes(np.abs(channels).max(axis=-1))


def check_magnitudes(sizes: Array) -> None:
    if not np.isfinite(sizes).all():
        raise ScenarioError("holds NaN or infinity")
    require_in_range(np.min(sizes, where=sizes > 0, initial=1.0), np.max(sizes, initial=0.0))


def require_in_range(smallest: float, largest: float) -> None:
    if 0 < smallest < SMALLEST_MAGNITUDE or largest > LARGEST_MAGNITUDE:
        value = largest if largest > LARGEST_MAGNITUDE else smallest
        raise ScenarioError(
            f"the magnitude {value:g} is outside the supported range of "
            f"{SMALLEST_MAGNITUDE:g} to {LARGEST_MAGNITUDE:g}"
        )


def plain_key(key: object) -> str:
    return str(key).strip().lower()


def keyed(table: object) -> Tables:
    """An unchecked table with its keys in lower case, or an empty one for anything else."""
    return {plain_key(k): v for k, v in table.items()} if isinstance(table, Mapping) else {}


def _misspelt(key: str, known: Collection[str]) -> str:
    return f"unknown key; {suggestion(key, known)}"


def read_table(
    given: object,
    path: str,
    known: Collection[str],
    mistakes: Mistakes,
    explain: Callable[[str, Collection[str]], str] = _misspelt,
) -> dict[str, Any]:
    """The known entries of a table, with keys in lower case. The others are mistakes."""
    if not isinstance(given, Mapping):
        mistakes.add(f"{path or 'scenario'}: expected a table of keys, not {shown(given)}")
        return {}
    table = {}
    for spelling, value in given.items():
        if (key := plain_key(spelling)) in known and key not in table:
            table[key] = value
            continue
        where = dotted(path, key if key.isprintable() and 0 < len(key) < 60 else shown(key))
        twice = "given twice (letter case does not tell keys apart)"
        mistakes.add(f"{where}: {twice if key in table else explain(key, known)}")
    return table


def dotted(path: str, key: str) -> str:
    return f"{path}.{key}" if path else key
