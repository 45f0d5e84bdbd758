"""Where nodes stand. A place is the complex number x + iy in metres, with the transmitter at 0."""

from dataclasses import dataclass

import numpy as np

from wpmec_pyomo.scenario import _units as units
from wpmec_pyomo.scenario._errors import Mistakes, ScenarioError, located, shown
from wpmec_pyomo.scenario._values import (
    Array,
    plain_key,
    read_list,
    read_real,
    read_table,
    require_in_range,
)

_RING_KEYS = ("around", "radius")


@dataclass(frozen=True)
class Ring:
    centre: complex | None
    """None is the user, wherever it stands in that draw."""
    inner: float
    outer: float

    def places(self, uniforms: Array, user: Array | complex) -> Array:
        """Uniform by area, from two numbers in (0, 1) for each draw."""
        radii = np.sqrt(self.inner**2 + uniforms[:, 0] * (self.outer**2 - self.inner**2))
        centre = user if self.centre is None else self.centre
        return centre + radii * np.exp(2j * np.pi * uniforms[:, 1])


Position = complex | Ring


def read_position(given: object) -> Position:
    if not hasattr(given, "keys"):
        return complex(*_lengths(given, "[x, y], or a table with around and radius"))
    mistakes = Mistakes()
    table = read_table(given, "", _RING_KEYS, mistakes)
    for key in _RING_KEYS:
        if key not in table:
            mistakes.add(f"{key}: missing")
    mistakes.raise_any()
    with located("radius"):
        inner, outer = _lengths(table["radius"], "[least, most], such as [0, 4] for a disc")
        if not 0 <= inner <= outer or not outer:
            raise ScenarioError(f"needs 0 ≤ least ≤ most and 0 < most, not [{inner:g}, {outer:g}]")
    named = {"user": None, "transmitter": 0j}
    if (around := plain_key(table["around"])) in named:
        return Ring(named[around], inner, outer)
    with located("around"):
        centre = complex(*_lengths(table["around"], '"user", "transmitter" or [x, y]'))
    return Ring(centre, inner, outer)


def read_length(given: object) -> float:
    """Metres, of either sign."""
    is_text = isinstance(given, str)
    metres = units.parse_quantity(str(given), units.LENGTH)[0] if is_text else read_real(given)
    if not np.isfinite(metres):
        raise ScenarioError(f"must be finite, not {metres}")
    require_in_range(0, abs(metres))
    return metres


def _lengths(given: object, expected: str) -> list[float]:
    if not isinstance(given, list | tuple | np.ndarray) or len(pair := read_list(given)) != 2:
        raise ScenarioError(f"expected {expected}, not {shown(given)}")
    return [read_length(entry) for entry in pair]


def farthest(one: Position, other: Position, user: Position) -> float:
    """No draw puts the two further apart than this. It is exact for fixed places."""
    (centre, reach), (other_centre, other_reach) = _disc(one, user), _disc(other, user)
    return abs(centre - other_centre) + reach + other_reach


def _disc(position: Position, user: Position) -> tuple[complex, float]:
    if not isinstance(position, Ring):
        return position, 0.0
    centre, reach = _disc(user, 0j) if position.centre is None else (position.centre, 0.0)
    return centre, reach + position.outer
