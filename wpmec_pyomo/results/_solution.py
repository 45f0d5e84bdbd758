"""The answer of any method, with its proof and everything that follows from it."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from wpmec_pyomo.physics._accounts import Accounts, binding_limits, radio_totals
from wpmec_pyomo.physics._allocation import Allocation
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.physics._stages import COMPUTE, DOWNLOAD, OFFLOAD
from wpmec_pyomo.proof._certificate import Certificate
from wpmec_pyomo.proof._outcomes import received_power
from wpmec_pyomo.results._format import record_from_dict, result_to_dict
from wpmec_pyomo.results._record import Marginals, ModelCertificate, Record
from wpmec_pyomo.scenario._scenario import Scenario, limit_keys
from wpmec_pyomo.scenario._values import Array

if TYPE_CHECKING:
    import pandas as pd


class Solution:
    """A feasible allocation, prices that bound the optimum, and the gap between them.

    Everything is in SI units and read-only. Per-node arrays have the user first. Solutions
    come from `solve`, `solve_many`, `read_solution` and `from_dict`, not from this constructor.
    """

    __slots__ = ("_known_accounts", "_record")

    def __init__(self, record: Record) -> None:
        self._record = record
        self._known_accounts: Accounts | None = None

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
    def model_certificate(self) -> ModelCertificate | None:
        """The proof for a model that its modeller has changed, where the changes allow one."""
        return self._record.model_certificate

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
        """The user's transmit power towards each helper, while its radio is on."""
        return self._accounts().radiated[1:, OFFLOAD].copy()

    @property
    def reply_powers(self) -> Array:
        return self._accounts().radiated[1:, DOWNLOAD].copy()

    @property
    def airtimes(self) -> Array:
        """K rows of the seconds that the offload and the reply are on the air."""
        return self._accounts().busy_seconds[1:, [OFFLOAD, DOWNLOAD]]

    @property
    def cpu_frequencies(self) -> Array:
        return self.scenario.cycles_per_bit * self._accounts().rates[:, COMPUTE]

    @property
    def harvested_energy(self) -> Array:
        """It leaves out stored energy."""
        return self._accounts().harvested.copy()

    @property
    def computing_energy(self) -> Array:
        return self._accounts().joules[:, COMPUTE].copy()

    @property
    def transmit_energy(self) -> Array:
        """What the user spends on offloading, and each helper on its reply, with circuits."""
        return radio_totals(self._accounts().joules)

    @property
    def circuit_energy(self) -> Array:
        """The part of `transmit_energy` that circuits draw."""
        return radio_totals(self._accounts().circuit_joules)

    @property
    def binding_limits(self) -> list[tuple[str, ...]]:
        """For each node, the keys of the limits that it runs into."""
        return binding_limits(self._batch().problem, self._accounts())

    @property
    def idle_helpers(self) -> list[int]:
        """The helpers, numbered from 1, with no more than a billionth of the bits."""
        return (np.flatnonzero(self.bits[1:] <= 1e-9 * self.total_bits) + 1).tolist()

    @property
    def energy_prices(self) -> Array:
        """λ: the bits that one more joule at each node would add."""
        return self._marginals().energy_prices

    @property
    def received_prices(self) -> Array:
        """ν: the bits that one more joule of radio power arriving at each node would add."""
        return self._marginals().received_prices

    @property
    def time_prices(self) -> Array:
        """μ: the bits that one more second at each helper would add."""
        return self._marginals().time_prices

    @property
    def power_price(self) -> float:
        """ρ: the bits that one more watt of transmit power would add."""
        return self._marginals().power_price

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
    def solver_violation(self) -> float | None:
        """The worst relative violation of that point."""
        return self._record.run.solver_violation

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
        return result_to_dict(self)

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Solution":
        """The inverse of `to_dict`. The proof is checked again, not taken on trust."""
        return cls(record_from_dict(data))

    def to_frame(self) -> "pd.DataFrame":
        """A row for each node. Columns that apply only to helpers are NaN for the user."""
        import pandas as pd

        def of_helpers(values: Array) -> Array:
            return np.append(np.nan, values)

        columns = {
            "name": self.scenario.labels,
            "bits": self.bits,
            "offload_time": of_helpers(self.slots[:, OFFLOAD]),
            "compute_time": np.append(self.scenario.block_duration, self.slots[:, COMPUTE]),
            "download_time": of_helpers(self.slots[:, DOWNLOAD]),
            "offload_power": of_helpers(self.offload_powers),
            "reply_power": of_helpers(self.reply_powers),
            "cpu_frequency": self.cpu_frequencies,
            "harvested_energy": self.harvested_energy,
            "computing_energy": self.computing_energy,
            "transmit_energy": self.transmit_energy,
            "energy_price": self.energy_prices,
            "time_price": of_helpers(self.time_prices),
        }
        if limit_keys(self.scenario):
            columns |= {
                "offload_airtime": of_helpers(self.airtimes[:, 0]),
                "reply_airtime": of_helpers(self.airtimes[:, 1]),
                "stored_energy": self.scenario.stored_energy,
                "circuit_energy": self.circuit_energy,
                "received_price": self.received_prices,
                "binding_limits": [" ".join(keys) for keys in self.binding_limits],
            }
        return pd.DataFrame(columns).rename_axis("node")

    def __repr__(self) -> str:
        by = f"{self.method} with {self.solver}" if self.solver else self.method
        if (proof := self.model_certificate) is not None:
            verdict = "proved" if proof.proves_optimal(self.tolerance) else "not proved"
            stored = "" if proof.checked else ", as stored and not checked again"
            by += (
                f"; the changed model's objective {proof.objective:.8g} is {verdict} optimal, "
                f"gap {proof.gap:.1e}{stored}"
            )
        return (
            f"<Solution {self.status}: {self.total_bits:,.8g} bits, gap {self.gap:.1e}, "
            f"{self.scheme} scheme, by {by}>"
        )

    def _batch(self) -> Batch:
        return Batch.of(self.scenario, scheme=self.scheme)

    def _marginals(self) -> Marginals:
        return self._record.own_prices or self._record.proof

    def _accounts(self) -> Accounts:
        if self._known_accounts is None:
            batch = self._batch()
            received = received_power(batch, self.allocation.factor)
            self._known_accounts = Accounts.of(batch.problem, self.bits, self.slots, received)
        return self._known_accounts

    def _eigenbeams(self) -> tuple[Array, Array]:
        vectors, amplitudes, _ = np.linalg.svd(self.allocation.factor, full_matrices=False)
        kept = amplitudes**2 > 1e-12 * self.scenario.max_power
        beams = vectors.T[kept]
        # A beam's phase is free. Fixing the first antenna's lets people compare two answers.
        return beams * np.exp(-1j * np.angle(beams[:, :1])), amplitudes[kept] ** 2
