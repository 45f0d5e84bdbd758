"""Arrays in and arrays out, for labelling very many channel draws."""

from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import ArrayLike

from wpmec_pyomo.physics._allocation import numeric_array
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.physics._schemes import JOINT
from wpmec_pyomo.results._settings import DEFAULT_TOLERANCE, Settings
from wpmec_pyomo.results._solution import FAILED
from wpmec_pyomo.results._verdict import statuses
from wpmec_pyomo.scenario._errors import ScenarioError, located
from wpmec_pyomo.scenario._limits import LARGEST_MAGNITUDE, SMALLEST_MAGNITUDE
from wpmec_pyomo.scenario._scenario import Scenario, require_scenario
from wpmec_pyomo.scenario._values import Array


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
) -> ArraySolution:
    """Solve many draws by the method "dual", with everything but the channels from `scenario`.

    `energy_channels` is draws × (K+1) × N, and `link_gains` is draws × K, or K for all draws.
    A draw with NaN, a negative gain or a value out of range gets the status "failed" and NaN
    for its numbers. The others are solved as if it were not there.
    """
    from wpmec_pyomo.dual._fast import batch_length, solve_batch

    require_scenario(scenario)
    settings = Settings("dual", scheme=scheme, tolerance=tolerance)
    channels, gains = _checked_arrays(scenario, energy_channels, link_gains)
    template, step = Batch.of(scenario), batch_length(*channels.shape[1:])
    found: dict[str, Array] = {}
    for first in range(0, max(len(channels), 1), step):
        rows = slice(first, first + step)
        part = np.array(channels[rows], complex, order="C"), np.array(gains[rows], float, order="C")
        bad = ~(_in_range(np.abs(part[0]).max(axis=2)) & _in_range(part[1]))
        part[0][bad], part[1][bad] = 0, 0
        outcomes, iterations, _ = solve_batch(template.with_channels(*part), settings)
        status = np.where(bad, FAILED, statuses(outcomes, settings.tolerance))
        columns = outcomes._asdict() | {"status": status, "iterations": iterations}
        for name in (field.name for field in fields(ArraySolution)):
            column = columns[name]
            if name not in found:
                found[name] = np.empty((len(channels), *column.shape[1:]), column.dtype)
            found[name][rows] = column
            if column.dtype.kind in "fc":
                found[name][rows][bad] = np.nan
    return ArraySolution(**found)


def _in_range(sizes: Array) -> Array:
    return ((sizes == 0) | (sizes >= SMALLEST_MAGNITUDE) & (sizes <= LARGEST_MAGNITUDE)).all(axis=1)


def _checked_arrays(scenario: Scenario, channels: object, gains: object) -> tuple[Array, Array]:
    with located("energy_channels"):
        channels = numeric_array(channels, complex)
        if channels.shape[1:] != (needed := scenario.energy_channels.shape):
            raise ScenarioError(
                f"has shape {channels.shape}, but the scenario needs (draws, {needed[0]}, "
                f"{needed[1]}): a row for each node and a column for each antenna"
            )
    with located("link_gains"):
        gains, shape = numeric_array(gains, float), (len(channels), scenario.helpers)
        if gains.shape not in (shape, shape[1:]):
            raise ScenarioError(f"has shape {gains.shape}, but needs {shape} or {shape[1:]}")
    return channels, np.broadcast_to(gains, shape)
