"""The answer of any method, with its proof and everything that follows from it."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from wpmec_pyomo.physics import _energy as energy
from wpmec_pyomo.physics._allocation import Allocation
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.proof._certificate import Certificate
from wpmec_pyomo.scenario._scenario import Scenario
from wpmec_pyomo.scenario._values import Array

if TYPE_CHECKING:
    import pandas as pd

OPTIMAL, RESTRICTED, INACCURATE, FAILED = STATUSES = (
    "optimal",
    "restricted",
    "inaccurate",
    "failed",
)


class Run(NamedTuple):
    """What a method reports of its own work. The certificate uses none of it."""

    method: str
    solver: str | None = None
    iterations: int | None = None
    build_seconds: float = 0.0
    solve_seconds: float = 0.0
    solver_status: str = ""
    solver_details: str = ""
    solver_bits: float | None = None
    variables: int | None = None
    constraints: int | None = None
    history: tuple[tuple[int, float | None, float], ...] = ()


class Record(NamedTuple):
    scenario: Scenario
    scheme: str
    tolerance: float
    status: str
    allocation: Allocation
    energy_prices: Array
    violation: float
    total_bits: float
    upper_bound: float
    gap: float
    power_price: float
    time_prices: Array
    run: Run
    advice: str = ""


class Solution:
    """A feasible allocation, prices that bound the optimum, and the gap between them.

    Everything is in SI units and read-only. Per-node arrays have the user first. Solutions
    come from `solve`, `solve_many`, `read_solution` and `from_dict`, not from this constructor.
    """

    __slots__ = ("_record",)

    def __init__(self, record: Record) -> None:
        self._record = record

    @property
    def scenario(self) -> Scenario:
        return self._record.scenario

    @property
    def scheme(self) -> str:
        return self._record.scheme

    @property
    def tolerance(self) -> float:
        return self._record.tolerance

    @property
    def status(self) -> str:
        """One of "optimal", "restricted", "inaccurate" and "failed"."""
        return self._record.status

    @property
    def advice(self) -> str:
        """Why the status is not "optimal", and what to try next."""
        return self._record.advice

    @property
    def total_bits(self) -> float:
        return self._record.total_bits

    @property
    def upper_bound(self) -> float:
        return self._record.upper_bound

    @property
    def gap(self) -> float:
        return self._record.gap

    @property
    def max_violation(self) -> float:
        return self._record.violation

    @property
    def certificate(self) -> Certificate:
        return Certificate(self.max_violation, self.total_bits, self.upper_bound, self.gap)

    @property
    def allocation(self) -> Allocation:
        return self._record.allocation

    @property
    def bits(self) -> Array:
        return self.allocation.bits

    @property
    def slots(self) -> Array:
        """K rows of offload, compute and download seconds."""
        return self.allocation.slots

    @property
    def covariance(self) -> Array:
        """Q, which is formed only when asked for."""
        return self.allocation.covariance

    @property
    def beams(self) -> Array:
        """Q's unit eigenvectors, one to a row, the strongest first."""
        return self._eigenbeams()[0]

    @property
    def beam_powers(self) -> Array:
        """Q's eigenvalues, down to 1e-12 of the transmit power."""
        return self._eigenbeams()[1]

    @property
    def offload_powers(self) -> Array:
        """The user's transmit power towards each helper."""
        return energy.radio_powers(self._batch(), self.bits[None, 1:], self.slots[None])[0][0]

    @property
    def reply_powers(self) -> Array:
        return energy.radio_powers(self._batch(), self.bits[None, 1:], self.slots[None])[1][0]

    @property
    def cpu_frequencies(self) -> Array:
        seconds = np.append(self.scenario.block_duration, self.slots[:, energy.COMPUTE])
        return energy.per_second(self.scenario.cycles_per_bit * self.bits, seconds)

    @property
    def harvested_energy(self) -> Array:
        return energy.harvested(self._batch(), self.allocation.factor[None])[0]

    @property
    def computing_energy(self) -> Array:
        return energy.spent(self._batch(), self.bits[None], self.slots[None])[0][0]

    @property
    def transmit_energy(self) -> Array:
        """What the user spends on offloading, and each helper on its reply."""
        return energy.spent(self._batch(), self.bits[None], self.slots[None])[1][0]

    @property
    def idle_helpers(self) -> list[int]:
        """The helpers, numbered from 1, with no more than a billionth of the bits."""
        return (np.flatnonzero(self.bits[1:] <= 1e-9 * self.total_bits) + 1).tolist()

    @property
    def energy_prices(self) -> Array:
        """λ: the bits that one more joule at each node would add. They prove `upper_bound`."""
        return self._record.energy_prices

    @property
    def time_prices(self) -> Array:
        """μ: the bits that one more second at each helper would add."""
        return self._record.time_prices

    @property
    def power_price(self) -> float:
        """ρ: the bits that one more watt of transmit power would add."""
        return self._record.power_price

    @property
    def method(self) -> str:
        return self._record.run.method

    @property
    def solver(self) -> str | None:
        return self._record.run.solver

    @property
    def solver_status(self) -> str:
        """The solver's own word, which has no say in `status`."""
        return self._record.run.solver_status

    @property
    def solver_details(self) -> str:
        """The version and origin of the solvers that ran."""
        return self._record.run.solver_details

    @property
    def solver_bits(self) -> float | None:
        """A Pyomo solver's own objective value, before its point was made exactly feasible."""
        return self._record.run.solver_bits

    @property
    def iterations(self) -> int | None:
        return self._record.run.iterations

    @property
    def timings(self) -> dict[str, float]:
        """Seconds to build the model, and to solve and certify it."""
        return {"build": self._record.run.build_seconds, "solve": self._record.run.solve_seconds}

    @property
    def model_size(self) -> dict[str, int | None]:
        run = self._record.run
        return {"variables": run.variables, "constraints": run.constraints}

    @property
    def history(self) -> list[dict[str, Any]]:
        """The bounds in bits as the method went. Dual methods have no lower one until the end."""
        keys = ("iteration", "lower_bound", "upper_bound")
        return [dict(zip(keys, row, strict=True)) for row in self._record.run.history]

    def to_dict(self) -> dict[str, Any]:
        """The result format: strict JSON types, SI units."""
        from wpmec_pyomo.results._result_format import result_to_dict

        return result_to_dict(self)

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Solution":
        """The inverse of `to_dict`. The proof is checked again, not taken on trust."""
        from wpmec_pyomo.results._result_format import result_from_dict

        return result_from_dict(data)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each node. Columns that apply only to helpers are NaN for the user."""
        import pandas as pd

        def of_helpers(values: Array) -> Array:
            return np.append(np.nan, values)

        columns = {
            "name": self.scenario.labels,
            "bits": self.bits,
            "offload_time": of_helpers(self.slots[:, energy.OFFLOAD]),
            "compute_time": np.append(self.scenario.block_duration, self.slots[:, energy.COMPUTE]),
            "download_time": of_helpers(self.slots[:, energy.DOWNLOAD]),
            "offload_power": of_helpers(self.offload_powers),
            "reply_power": of_helpers(self.reply_powers),
            "cpu_frequency": self.cpu_frequencies,
            "harvested_energy": self.harvested_energy,
            "computing_energy": self.computing_energy,
            "transmit_energy": self.transmit_energy,
            "energy_price": self.energy_prices,
            "time_price": of_helpers(self.time_prices),
        }
        return pd.DataFrame(columns).rename_axis("node")

    def __repr__(self) -> str:
        by = f"{self.method} with {self.solver}" if self.solver else self.method
        return (
            f"<Solution {self.status}: {self.total_bits:,.8g} bits, gap {self.gap:.1e}, "
            f"{self.scheme} scheme, by {by}>"
        )

    def _batch(self) -> Batch:
        return Batch.of(self.scenario)

    def _eigenbeams(self) -> tuple[Array, Array]:
        vectors, amplitudes, _ = np.linalg.svd(self.allocation.factor, full_matrices=False)
        kept = amplitudes**2 > 1e-12 * self.scenario.max_power
        beams = vectors.T[kept]
        # A beam's phase is free. Fixing the first antenna's lets people compare two answers.
        return beams * np.exp(-1j * np.angle(beams[:, :1])), amplitudes[kept] ** 2
