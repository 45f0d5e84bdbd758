"""Positions, path loss, and seeded Rayleigh and Rician fading.

A point is the complex number x + iy in metres, with the transmitter at 0.

A node's draw depends only on the seed, its number among the users or among the helpers, and the
draw's number. More nodes, antennas or draws leave the others as they were. Only PCG64's raw output
is used, because NumPy keeps that the same between its releases, so a stored seed keeps its meaning.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from wpmec_pyomo.scenario._errors import Mistakes, ScenarioError, located, shown
from wpmec_pyomo.scenario._values import Array, plain_key, read_length, read_list, read_table

_DRAWS_PER_STREAM = 128
LINK_ROW, _ANGLE_ROW, _FIRST_ANTENNA_ROW = range(3)
_FURTHER_USERS = 2**20
_RING_KEYS = ("around", "radius")


@dataclass(frozen=True)
class Ring:
    """An annulus in which a node is placed at random."""

    centre: complex | None
    """None is the user, wherever it stands in that draw."""
    inner: float
    outer: float

    def points(self, uniforms: Array, user: Array | complex) -> Array:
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


def _lengths(given: object, expected: str) -> list[float]:
    if not isinstance(given, list | tuple | np.ndarray) or len(pair := read_list(given)) != 2:
        raise ScenarioError(f"expected {expected}, not {shown(given)}")
    return [read_length(entry) for entry in pair]


def max_distance(one: Position, other: Position, user: Position) -> float:
    """An upper bound on the distance between two nodes in any draw, exact for fixed points."""
    centre, radius = _enclosing_disc(one, user)
    other_centre, other_radius = _enclosing_disc(other, user)
    return abs(centre - other_centre) + radius + other_radius


def _enclosing_disc(position: Position, user: Position) -> tuple[complex, float]:
    if not isinstance(position, Ring):
        return position, 0.0
    centre, radius = (
        _enclosing_disc(user, 0j) if position.centre is None else (position.centre, 0.0)
    )
    return centre, radius + position.outer


@dataclass(frozen=True)
class Fading:
    """The [fading] table."""

    reference_gain: float
    exponent: float
    rician_factor: float

    def mean_gain(self, distance: Any) -> Any:
        """The path gain. Random distances can be tiny, so their gains are capped at about 1."""
        with np.errstate(over="ignore", divide="ignore"):
            gain = self.reference_gain * np.asarray(distance, float)[()] ** -self.exponent
        return np.minimum(gain, max(self.reference_gain, 1.0)) if gain.ndim else gain

    def energy_channels(self, uniforms: Array, distance: Any, angle: Any) -> Array:
        """Draws × antennas. The line of sight is that of a half-wavelength linear array."""
        scattered = _complex_normal(uniforms[:, _FIRST_ANTENNA_ROW:])
        direct: Array | float = 0.0
        if self.rician_factor:
            angles = np.pi * (uniforms[:, _ANGLE_ROW, 0] - 0.5) if angle is None else angle
            direct = np.exp(1j * np.pi * np.sin(angles)[..., None] * np.arange(scattered.shape[1]))
        return self._rician(direct, scattered) * np.sqrt(self.mean_gain(distance))[..., None]

    def link_gains(self, pairs: Array, distance: Any) -> Array:
        amplitude = self._rician(1.0, _complex_normal(pairs))
        return (amplitude.real**2 + amplitude.imag**2) * self.mean_gain(distance)

    def _rician(self, direct: Array | float, scattered: Array) -> Array:
        factor = self.rician_factor
        return (np.sqrt(factor) * direct + scattered) / np.sqrt(factor + 1)


def stream_numbers(users: int, helpers: int) -> list[int]:
    """Each node's number in the seeding. The first user is 0 and helper k is k, as under [user]."""
    return [0, *range(_FURTHER_USERS + 1, _FURTHER_USERS + users), *range(1, helpers + 1)]


def node_uniforms(seed: int, node: int, antennas: int, draws: range) -> Array:
    """Draws × rows × 2 numbers in (0, 1): the link to the first user, the angle, each antenna."""
    return _uniforms(seed, node, _FIRST_ANTENNA_ROW + antennas, draws)


def position_uniforms(seed: int, node: int, draws: range) -> Array:
    """Draws × 2 numbers from separate streams, so that a position does not change the fading."""
    return _uniforms(seed, node, 1, draws, 1)[:, 0]


def link_uniforms(seed: int, node: int, helpers: int, draws: range) -> Array:
    """Draws × helpers × 2 numbers for the links of a user who is not the first."""
    return _uniforms(seed, node, helpers, draws, 2)


def _uniforms(seed: int, node: int, rows: int, draws: range, *purpose: int) -> Array:
    parts = []
    for stream in range(draws.start // _DRAWS_PER_STREAM, -(-draws.stop // _DRAWS_PER_STREAM)):
        bits = np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(node, stream, *purpose)))
        raw = bits.random_raw(rows * _DRAWS_PER_STREAM * 2).reshape(rows, _DRAWS_PER_STREAM, 2)
        first = stream * _DRAWS_PER_STREAM
        parts.append(raw[:, max(draws.start - first, 0) : draws.stop - first].swapaxes(0, 1))
    return ((np.concatenate(parts) >> np.uint64(12)) + 0.5) * 2.0**-52


def _complex_normal(pairs: Array) -> Array:
    return np.sqrt(-np.log(pairs[..., 0])) * np.exp(2j * np.pi * pairs[..., 1])
