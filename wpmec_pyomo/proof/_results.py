"""The one table of results. It has a row for each draw, and a single solve is one row."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from wpmec_pyomo.numerics._jit import Array
from wpmec_pyomo.physics._batch import Batch, Rows

FEASIBILITY_TOLERANCE = 1e-12
DEFAULT_TOLERANCE = 1e-6
History = tuple[tuple[int, float | None, float], ...]
"""Iterations, each with its lower and upper bound."""


@dataclass(slots=True, eq=False)
class Run:
    """What a method reports of its own work. Rows may share one. The certificate ignores it."""

    method: str
    solver: str | None = None
    build_seconds: float = 0.0
    solve_seconds: float = 0.0
    solver_status: str = ""
    solver_details: str = ""
    solver_bits: float | None = None
    solver_violation: float | None = None
    variables: int | None = None
    constraints: int | None = None
    history: History = ()


class Results(NamedTuple):
    """An allocation and prices for each draw, and what the certificate makes of them."""

    bits: Array
    """Draws × routes."""
    slots: Array
    """Draws × routes × 3 seconds."""
    factor: Array
    """Draws × N × r, with Q = factor·factorᴴ while the transmitter is on."""
    charging_time: Array
    energy_prices: Array
    """λ, as draws × nodes."""
    received_prices: Array
    """ν, likewise. NaN asks for that of a linear harvester."""
    bit_prices: Array
    """v, as draws × users. It counts only under max-min, and is otherwise the weights."""
    time_prices: Array
    """μ, as draws × time budgets."""
    received_power: Array
    harvested_energy: Array
    spent_energy: Array
    sent_power: Array
    power_price: Array
    violation: Array
    total_bits: Array
    objective: Array
    upper_bound: Array
    gap: Array
    worst_constraint: Array
    """Where the violation is, as an index into `constraint_names`."""
    iterations: Array
    """−1 where the solver counts none."""
    runs: Any = None
    """An array with a `Run` for each draw, once a method has added it."""
    searches: Any = None
    """An array with a `Search` for each draw, where the bound is that of one."""

    @classmethod
    def blank(cls, batch: Batch, rank: int = 0, count: int | None = None) -> "Results":
        """Zeros, for each of the batch's draws or for `count` draws of its size."""
        count, zeros = len(batch.channels) if count is None else count, np.zeros
        of_nodes = count, batch.nodes
        return cls(
            bits=zeros((count, batch.routes)),
            slots=zeros((count, batch.routes, 3)),
            factor=zeros((count, batch.antennas, rank), complex),
            charging_time=zeros(count),
            energy_prices=zeros(of_nodes),
            received_prices=zeros(of_nodes),
            bit_prices=zeros((count, batch.users)),
            time_prices=zeros(of_nodes),
            received_power=zeros(of_nodes),
            harvested_energy=zeros(of_nodes),
            spent_energy=zeros(of_nodes),
            sent_power=zeros(count),
            power_price=zeros(count),
            violation=zeros(count),
            total_bits=zeros(count),
            objective=zeros(count),
            upper_bound=zeros(count),
            gap=zeros(count),
            worst_constraint=zeros(count, np.int64),
            iterations=zeros(count, np.int64),
        )

    @classmethod
    def of(
        cls, batch: Batch, bits: Array, slots: Array, factor: Array, charging_time: Any = 0.0
    ) -> "Results":
        """A copy of allocations in their public shapes, which have no slots for a user's CPU."""
        found = cls.blank(batch, factor.shape[-1])
        found.bits[:], found.slots[:] = np.reshape(bits, found.bits.shape), batch.flat_slots(slots)
        found.factor[:], found.charging_time[:] = factor, charging_time
        return found

    @classmethod
    def joined(cls, count: int, parts: Iterable[tuple[Rows, "Results"]]) -> "Results":
        """One table from at least one part, each with the rows that it fills."""
        found = None
        for rows, part in parts:
            if found is None:
                found = part._map(lambda column: np.zeros((count, *column.shape[1:]), column.dtype))
            found = found.updated(rows, part)
        assert found is not None
        return found

    def with_prices(self, energy: Any, received: Any = None, bit: Any = None) -> "Results":
        shape = self.energy_prices.shape
        return self._replace(
            energy_prices=np.full(shape, energy, float),
            received_prices=np.full(shape, np.nan if received is None else received, float),
            bit_prices=np.full(self.bit_prices.shape, np.nan if bit is None else bit, float),
        )

    def with_prices_of(self, other: "Results") -> "Results":
        return self.with_prices(other.energy_prices, other.received_prices, other.bit_prices)

    def with_run(self, run: Run, iterations: int | None = None) -> "Results":
        count = len(self.gap)
        counts = np.full(count, -1 if iterations is None else iterations)
        return self._replace(iterations=counts, runs=np.full(count, run))

    def take(self, rows: Rows) -> "Results":
        return self._map(lambda column: column[rows])

    def copy(self) -> "Results":
        return self._map(np.ndarray.copy)

    def updated(self, rows: Rows, part: "Results") -> "Results":
        """Overwrite some rows in place. The table returned has room for the widest factor."""
        found, width = self, part.factor.shape[2]
        if width > self.factor.shape[2]:
            found = self._replace(factor=_widened(self.factor, width))
        part = part._replace(factor=_widened(part.factor, found.factor.shape[2]))
        for column, values in zip(found, part, strict=True):
            if column is not None:
                column[rows] = values
        return found

    def certified(self, tolerance: float) -> Array:
        return (self.violation <= FEASIBILITY_TOLERANCE) & (self.gap <= tolerance)

    def _map(self, function: Any) -> "Results":
        columns: list[Any] = [None if column is None else function(column) for column in self]
        return Results(*columns)


def _widened(factor: Array, width: int) -> Array:
    missing = width - factor.shape[2]
    return np.pad(factor, ((0, 0), (0, 0), (0, missing))) if missing else factor
