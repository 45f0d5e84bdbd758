"""Scenarios of one size under one scheme, stacked along a first axis."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from wpmec_pyomo.numerics._hermitian import squared_modulus
from wpmec_pyomo.numerics._jit import Array, interpret
from wpmec_pyomo.physics._network import (
    COMPUTE,
    Draws,
    Network,
    NetworkTables,
    network_of,
    new_tables,
)
from wpmec_pyomo.physics._schemes import HELPERS, JOINT, USERS, Scheme, scheme_named
from wpmec_pyomo.scenario._scenario import NUMBERS, Scenario, numbers_of

Rows = Array | Sequence[int] | slice
# A node that fixed beams give less than this share of what it could get counts as getting none.
_UNREACHED = 1e-24
_NO_COLUMNS, _FREE_SLOTS = np.empty((1, 0)), np.empty(0)


@dataclass(eq=False)
class Batch:
    """Its arrays are in C order, and are never written to."""

    numbers: Array
    """Draws × nodes records with the scenario's keys as fields, or one row for all draws."""
    channels: Array
    link_gains: Array
    """Draws × U × K, or draws × K for scenarios with a `user`, whose results have no user axis."""
    scheme: Scheme
    given_routes: Array | None = None
    """Draws × routes, or one row for all: which of them may carry bits."""
    cutoffs: Array | None = None
    """For each draw, a bound on the objective at which a method may stop short of the optimum."""

    def __post_init__(self) -> None:
        _, self.nodes, self.antennas = self.channels.shape
        self.helpers = self.link_gains.shape[-1]
        self.users = self.nodes - self.helpers
        self.routes = self.users * (self.helpers + 1)
        self.rank = 0 if self.scheme.beams else min(self.nodes, self.antennas)
        """The rows of Q that a solver has to find."""

    @classmethod
    def of(cls, *scenarios: Scenario, scheme: str = JOINT) -> "Batch":
        return cls(
            np.array([numbers_of(scenario) for scenario in scenarios]).view(NUMBERS)[..., 0],
            np.array([scenario.energy_channels for scenario in scenarios]),
            np.array([scenario.link_gains for scenario in scenarios]),
            scheme_named(scheme),
        )

    @classmethod
    def empty(cls) -> "Batch":
        """No draws of the smallest scenario, which shows the compiler the types."""
        numbers, channels = np.zeros((0, 1), NUMBERS), np.zeros((0, 1, 1), complex)
        return cls(numbers, channels, np.zeros((0, 0)), scheme_named(JOINT))

    def __len__(self) -> int:
        return len(self.channels)

    @property
    def user_axis(self) -> tuple[int, ...]:
        """The leading axis, if any, that whatever belongs to a route has in public."""
        return self.link_gains.shape[1:-1]

    def take(self, rows: Rows) -> "Batch":
        def part(array: Any, may_serve_all: bool = False) -> Any:
            if array is None or (may_serve_all and len(array) == 1):
                return array
            return np.ascontiguousarray(array[rows])

        draws = part(self.numbers, True), part(self.channels), part(self.link_gains)
        return Batch(*draws, self.scheme, part(self.given_routes, True), part(self.cutoffs))

    def with_channels(self, channels: Array, link_gains: Array) -> "Batch":
        """The first scenario's devices under each of many channel draws."""
        channels = np.ascontiguousarray(channels, complex)
        if (mains := self.numbers["mains_powered"][0] > 0).any():
            channels = np.where(mains[:, None], 0, channels)
        link_gains = np.ascontiguousarray(link_gains, float)
        return Batch(self.numbers[:1], channels, link_gains, self.scheme)

    def with_routes(self, masks: Array | None) -> "Batch":
        if masks is None:
            return self
        rows = masks.reshape(masks.size // self.routes, self.routes)
        return replace(self, given_routes=np.ascontiguousarray(rows))

    def with_beams(self, factor: Array) -> "Batch":
        """The problem that is left once Q = V Vᴴ is given, for a V within the power limit.

        Only the watts that each node receives matter then, and one antenna can give it those.
        """
        received = squared_modulus(self.channels.conj() @ factor).sum(axis=2)
        power = self.values("max_power")[:, None]
        gains = received / np.where(power > 0, power, np.inf)
        gains *= gains > _UNREACHED * squared_modulus(self.channels).sum(axis=2)
        return replace(self, channels=np.sqrt(gains, dtype=complex)[..., None])

    def with_scheme(self, scheme: str) -> "Batch":
        return self if scheme == self.scheme.name else replace(self, scheme=scheme_named(scheme))

    def with_values(self, key: str, values: Array) -> "Batch":
        """A value of a key such as `max_power` for each draw."""
        numbers = np.broadcast_to(self.numbers, self.channels.shape[:2]).copy()
        numbers[key] = values[:, None]
        return replace(self, numbers=numbers)

    def values(self, key: str) -> Array:
        """Those of a top-level key: one for each draw, or one for all."""
        return self.numbers[key][:, 0]

    def flat_slots(self, slots: Array) -> Array:
        """The helpers' slots of each draw, as draws × routes × 3 with the users' own CPUs."""
        flat = np.zeros((len(self), self.users, self.helpers + 1, 3))
        flat[:, :, 0, COMPUTE] = self.values("block_duration")[:, None]
        flat[:, :, 1:] = np.reshape(slots, (len(self), self.users, self.helpers, 3))
        return flat.reshape(len(self), self.routes, 3)

    @property
    def draws(self) -> Draws:
        gains = _NO_COLUMNS if self.scheme.beams is None else self._fixed_beam_gains
        links = self.link_gains.reshape(len(self), self.users * self.helpers)
        slots = np.array(self.scheme.slots, float) if self.scheme.slots else _FREE_SLOTS
        return Draws(self.numbers, self.channels, links, gains, self.open_routes, slots)

    @property
    def open_routes(self) -> Array:
        """Those that neither the scheme nor the given routes close, with a row for each or all."""
        allowed = _open_routes(self.users, self.helpers, self.scheme.idle)
        return allowed if self.given_routes is None else allowed & self.given_routes

    def new_tables(self) -> NetworkTables:
        return new_tables(self.users, self.helpers)

    @cached_property
    def network(self) -> Network:
        """The tables of the first scenario."""
        return interpret(network_of, self.draws, 0, self.new_tables())

    @property
    def beam_gains(self) -> Array:
        """The most watts that each node receives for each watt sent."""
        if self.scheme.beams:
            return self._fixed_beam_gains
        return squared_modulus(self.channels).sum(axis=2)

    @cached_property
    def fixed_factor(self) -> Array:
        """V with Q = V Vᴴ, under a scheme that fixes the beams."""
        beams, shares = self._fixed_beams
        return beams * np.sqrt(self.numbers["max_power"][:, :1] * shares)[:, None]

    @cached_property
    def directions(self) -> Array:
        """Each channel at unit length, or zero."""
        lengths = np.sqrt(squared_modulus(self.channels).sum(axis=-1))
        return self.channels * (1 / np.where(lengths > 0, lengths, 1.0))[..., None]

    @property
    def basis(self) -> Array:
        """An orthonormal basis (N × r) that spans the channels, or one for all the draws.

        Power outside the span reaches nobody, so a free Q needs only r = min(N, U+K) rows.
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
        """The scheme's beams, and each one's share of the power over its squared length."""
        assert self.scheme.beams is not None
        beams = self.scheme.beams(self.channels, self.users)
        lengths = squared_modulus(beams).sum(axis=1)
        lengths *= (lengths > 0).sum(axis=1, keepdims=True)
        return beams, 1 / np.where(lengths > 0, lengths, np.inf)

    @cached_property
    def _fixed_beam_gains(self) -> Array:
        beams, shares = self._fixed_beams
        gains = (squared_modulus(self.channels.conj() @ beams) * shares[:, None]).sum(axis=2)
        best = squared_modulus(self.channels).sum(axis=2)
        # A beam that all but misses a node gives it a sum that cancels, and so loses its digits.
        for b, k in np.argwhere(gains < 1e-5 * best).tolist():
            gains[b, k] = shares[b] @ [
                _exact_gain(self.channels[b, k], beam) for beam in beams[b].T
            ]
        return np.ascontiguousarray(np.where(gains > _UNREACHED * best, gains, 0.0))


def _exact_gain(channel: Array, beam: Array) -> float:
    def dot(left: Array) -> Fraction | int:
        pairs = zip(left.view(float).tolist(), beam.copy().view(float).tolist(), strict=True)
        return sum(Fraction(a) * Fraction(b) for a, b in pairs)

    return float(dot(channel) ** 2 + dot(1j * channel) ** 2)


@lru_cache(maxsize=32)
def _open_routes(users: int, helpers: int, idle: str | None) -> Array:
    return np.tile([idle != USERS] + [idle != HELPERS] * helpers, (1, users))


@lru_cache(maxsize=4)
def _identity(size: int) -> Array:
    return np.eye(size, dtype=complex)[None]
