"""Seeded Rayleigh and Rician fading.

A node's draw depends only on the seed, the node's number and the draw's number. More nodes,
antennas or draws leave the others as they were. Only PCG64's raw output is used, because
NumPy keeps that the same between its releases, so a stored seed keeps its meaning.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from wpmec_pyomo.scenario._values import Array

_DRAWS_PER_STREAM = 128
_LINK_ROW, _ANGLE_ROW, _FIRST_ANTENNA_ROW = range(3)


@dataclass(frozen=True)
class Fading:
    reference_gain: float = 1e-3
    exponent: float = 3.0
    rician_factor: float = 0.0

    def mean_gain(self, distance: Any) -> Any:
        """A node that was drawn may land anywhere, but does not get more than was sent."""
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
        return self._mixed(direct, scattered) * np.sqrt(self.mean_gain(distance))[..., None]

    def link_gains(self, uniforms: Array, distance: Any) -> Array:
        amplitude = self._mixed(1.0, _complex_normal(uniforms[:, _LINK_ROW]))
        return (amplitude.real**2 + amplitude.imag**2) * self.mean_gain(distance)

    def _mixed(self, direct: Array | float, scattered: Array) -> Array:
        factor = self.rician_factor
        return (np.sqrt(factor) * direct + scattered) / np.sqrt(factor + 1)


def node_uniforms(seed: int, node: int, antennas: int, draws: range) -> Array:
    """Draws × rows × 2 numbers in (0, 1): a row for the link, the angle and each antenna."""
    return _uniforms(seed, node, _FIRST_ANTENNA_ROW + antennas, draws)


def place_uniforms(seed: int, node: int, draws: range) -> Array:
    """Draws × 2 numbers from streams of their own, so that a place leaves the fading alone."""
    return _uniforms(seed, node, 1, draws, 1)[:, 0]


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
