"""Arrays in and arrays out, for labelling very many channel draws."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from wpmec_pyomo.dual._fast import batches, in_threads, solve_batch
from wpmec_pyomo.physics._allocation import numeric_array
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.physics._schemes import JOINT
from wpmec_pyomo.proof._outcomes import Outcomes
from wpmec_pyomo.results._record import FAILED
from wpmec_pyomo.results._settings import DEFAULT_TOLERANCE, Settings
from wpmec_pyomo.results._verdict import statuses
from wpmec_pyomo.scenario._errors import ScenarioError, located
from wpmec_pyomo.scenario._limits import LARGEST_MAGNITUDE, SMALLEST_MAGNITUDE
from wpmec_pyomo.scenario._scenario import Scenario, require_scenario
from wpmec_pyomo.scenario._values import Array, read_threads

Columns = dict[str, Array]


_NOT_GIVEN = partial(np.empty, 0)


@dataclass(frozen=True, eq=False, repr=False)
class ArraySolution:
    """The fields of a `Solution`, with a first axis that counts the draws."""

    status: Array
    iterations: Array
    total_bits: Array
    upper_bound: Array
    gap: Array
    bits: Array
    slots: Array
    factor: Array
    """V with Q = V Vᴴ, as draws × N × r."""
    energy_prices: Array
    time_prices: Array
    power_price: Array
    received_prices: Array = field(default_factory=_NOT_GIVEN)
    harvested_energy: Array = field(default_factory=_NOT_GIVEN)
    spent_energy: Array = field(default_factory=_NOT_GIVEN)

    @property
    def covariance(self) -> Array:
        """Q, as draws × N × N. It is formed only here."""
        return self.factor @ self.factor.conj().swapaxes(1, 2)

    def __len__(self) -> int:
        return len(self.status)

    def __repr__(self) -> str:
        return f"<ArraySolution: {(self.status == 'optimal').sum():,} of {len(self):,} optimal>"


def solve_arrays(
    scenario: Scenario,
    energy_channels: ArrayLike,
    link_gains: ArrayLike,
    scheme: str = JOINT,
    tolerance: float = DEFAULT_TOLERANCE,
    *,
    threads: int = 1,
) -> ArraySolution:
    """Solve many draws by the method "dual", with everything but the channels from `scenario`.

    `energy_channels` is draws × (K+1) × N, and `link_gains` is draws × K, or K for all draws.
    A draw with NaN, a negative gain or a value out of range gets the status "failed" and NaN
    for its numbers. The others are solved as if it were not there.
    """
    settings = Settings("dual", scheme=scheme, tolerance=tolerance)

    def solve(batch: Batch, _: slice) -> Columns:
        outcomes, iterations, _history = solve_batch(batch, settings)
        return solution_columns(outcomes, iterations, settings.tolerance)

    draws = checked_draws(scenario, energy_channels, link_gains)
    return ArraySolution(**over_batches(solve, scenario, scheme, *draws, threads))


def solution_columns(outcomes: Outcomes, iterations: Array, tolerance: float) -> Columns:
    found = outcomes._asdict() | {"status": statuses(outcomes, tolerance), "iterations": iterations}
    return {column.name: found[column.name] for column in fields(ArraySolution)}


def over_batches(
    function: Callable[[Batch, slice], Columns],
    scenario: Scenario,
    scheme: str,
    channels: Array,
    gains: Array,
    threads: int,
) -> Columns:
    """Join a function's columns over batches of the draws. A bad draw's status is "failed"."""
    template, threads = Batch.of(scenario, scheme=scheme), read_threads(threads)
    parts = batches(len(channels), channels.shape[1:], threads)

    def run(rows: slice) -> tuple[Array, Columns]:
        part = np.array(channels[rows], complex, order="C"), np.array(gains[rows], float, order="C")
        bad = ~(_in_range(np.abs(part[0]).max(axis=2)) & _in_range(part[1]))
        part[0][bad], part[1][bad] = 0, 0
        return bad, function(template.with_channels(*part), rows)

    found: Columns = {}
    for rows, (bad, columns) in zip(parts, in_threads(run, parts, threads), strict=True):
        for name, column in columns.items():
            if name not in found:
                found[name] = np.empty((len(channels), *column.shape[1:]), column.dtype)
            found[name][rows] = column
            if column.dtype.kind in "fcU" and bad.any():
                found[name][rows][bad] = FAILED if column.dtype.kind == "U" else np.nan
    return found


def _in_range(sizes: Array) -> Array:
    return ((sizes == 0) | (sizes >= SMALLEST_MAGNITUDE) & (sizes <= LARGEST_MAGNITUDE)).all(axis=1)


def checked_draws(scenario: Scenario, channels: object, gains: object) -> tuple[Array, Array]:
    require_scenario(scenario)
    with located("energy_channels"):
        channels = numeric_array(channels, complex)
        if channels.shape[1:] != (needed := scenario.energy_channels.shape):
            raise ScenarioError(
                f"has shape {channels.shape}, but the scenario needs (draws, {needed[0]}, "
                f"{needed[1]}): a row for each node and a column for each antenna"
            )
    return channels, for_each_draw("link_gains", gains, float, (len(channels), scenario.helpers))


def for_each_draw(key: str, given: object, dtype: type, shape: tuple[int, ...]) -> Array:
    """An array of this shape, or one without its first axis that serves all the draws."""
    with located(key):
        array = numeric_array(given, dtype)
        if array.shape not in (shape, shape[1:]):
            raise ScenarioError(f"has shape {array.shape}, but needs {shape} or {shape[1:]}")
    return np.broadcast_to(array, shape)
