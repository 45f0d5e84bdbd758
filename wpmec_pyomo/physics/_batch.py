"""Scenarios of one size under one scheme, stacked along a first axis."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cache, cached_property, lru_cache

import numpy as np

from wpmec_pyomo.physics._problem import Draws, Problem, new_tables, problem_of
from wpmec_pyomo.physics._scalar import interpret
from wpmec_pyomo.physics._schemes import HELPERS, JOINT, USER, Scheme, scheme_named
from wpmec_pyomo.scenario._scenario import NUMBERS, Scenario, numbers_of
from wpmec_pyomo.scenario._values import Array

# A node that fixed beams give less than this share of what it could get counts as getting none.
_UNREACHED = 1e-24
_NO_COLUMNS = np.empty((1, 0))


@dataclass(frozen=True, eq=False)
class Batch:
    numbers: Array
    """Draws × nodes records with the scenario's keys as fields, or one row for all draws."""
    channels: Array
    link_gains: Array
    scheme: Scheme

    @classmethod
    def of(cls, *scenarios: Scenario, scheme: str = JOINT) -> "Batch":
        return cls(
            np.array([numbers_of(scenario) for scenario in scenarios]).view(NUMBERS)[..., 0],
            np.array([scenario.energy_channels for scenario in scenarios]),
            np.array([scenario.link_gains for scenario in scenarios]),
            scheme_named(scheme),
        )

    def __len__(self) -> int:
        return len(self.channels)

    def take(self, rows: Array | Sequence[int] | slice) -> "Batch":
        numbers = self.numbers if len(self.numbers) == 1 else self.numbers[rows]
        return Batch(numbers, self.channels[rows], self.link_gains[rows], self.scheme)

    def with_channels(self, channels: Array, link_gains: Array) -> "Batch":
        """The first scenario's devices under each of many channel draws."""
        return Batch(self.numbers[:1], channels, link_gains, self.scheme)

    def with_values(self, key: str, values: Array) -> "Batch":
        """A value of a key such as `max_power` for each draw."""
        numbers = np.broadcast_to(self.numbers, self.channels.shape[:2]).copy()
        numbers[key] = values[:, None]
        return replace(self, numbers=numbers)

    @property
    def draws(self) -> Draws:
        reach = _NO_COLUMNS if self.scheme.beams is None else self._fixed_reach
        return Draws(
            np.ascontiguousarray(self.numbers, NUMBERS),
            np.ascontiguousarray(self.channels, complex),
            np.ascontiguousarray(self.link_gains, float),
            np.ascontiguousarray(reach),
            _rules(self.scheme),
        )

    @property
    def reach(self) -> Array:
        """The most watts that each node receives for each watt sent."""
        return self._fixed_reach if self.scheme.beams else squared_size(self.channels).sum(axis=2)

    @cached_property
    def problem(self) -> Problem:
        """The tables of the first scenario."""
        return interpret(problem_of, self.draws, 0, *new_tables(self.channels.shape[1]))

    @cached_property
    def fixed_factor(self) -> Array:
        """V with Q = V Vᴴ, under a scheme that fixes the beams."""
        beams, squared_norms = self._fixed_beams
        return beams * np.sqrt(self.numbers["max_power"][:, :1] / squared_norms)[..., None]

    @cached_property
    def directions(self) -> Array:
        """Each channel at unit length, or zero."""
        lengths = np.sqrt(squared_size(self.channels).sum(axis=-1))
        return self.channels * (1 / np.where(lengths > 0, lengths, 1.0))[..., None]

    @property
    def basis(self) -> Array:
        """An orthonormal basis (N × r) that spans the channels, or one for all the draws.

        Power outside the span reaches nobody, so a free Q needs only r = min(N, K+1) rows.
        """
        _, nodes, antennas = self.channels.shape
        return _identity(antennas) if antennas <= nodes else self._reduced_basis

    @cached_property
    def directions_in_span(self) -> Array:
        return self.directions @ self.basis.conj()

    @cached_property
    def _reduced_basis(self) -> Array:
        return np.ascontiguousarray(np.linalg.qr(self.directions.swapaxes(1, 2)).Q)

    @cached_property
    def _fixed_beams(self) -> tuple[Array, Array]:
        assert self.scheme.beams is not None
        beams = self.scheme.beams(self.channels)
        squared_norms = squared_size(beams).sum(axis=2).sum(axis=1, keepdims=True)
        return beams, np.where(squared_norms > 0, squared_norms, 1.0)

    @cached_property
    def _fixed_reach(self) -> Array:
        beams, squared_norms = self._fixed_beams
        reach = squared_size(self.channels.conj() @ beams).sum(axis=2) / squared_norms
        best = squared_size(self.channels).sum(axis=2)
        # A beam that all but misses a node gives it a sum that cancels, and so loses its digits.
        for b, k in np.argwhere(reach < 1e-5 * best).tolist():
            reach[b, k] = _exactly_received(self.channels[b, k], beams[b]) / squared_norms[b, 0]
        return np.where(reach > _UNREACHED * best, reach, 0.0)


def squared_size(values: Array) -> Array:
    return values.real * values.real + values.imag * values.imag


def _exactly_received(channel: Array, beams: Array) -> float:
    def dot(left: Array, right: Array) -> Fraction | int:
        pairs = zip(left.view(float).tolist(), right.view(float).tolist(), strict=True)
        return sum(Fraction(a) * Fraction(b) for a, b in pairs)

    rows = np.ascontiguousarray(beams.T)
    return float(sum(dot(channel, beam) ** 2 + dot(1j * channel, beam) ** 2 for beam in rows))


@cache
def _rules(scheme: Scheme) -> Array:
    slots = scheme.slots or (np.nan,) * 3
    return np.array([[scheme.idle == USER, 0.0, 1.0, 0.0], [scheme.idle == HELPERS, *slots]])


@lru_cache(maxsize=4)
def _identity(size: int) -> Array:
    return np.eye(size, dtype=complex)[None]
