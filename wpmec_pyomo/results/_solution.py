"""The answer of any method, with its proof and everything that follows from it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from copy import copy
from typing import TYPE_CHECKING, Any

import numpy as np

from wpmec_pyomo.numerics._hermitian import eigenbeams
from wpmec_pyomo.numerics._jit import Array
from wpmec_pyomo.numerics._rounding import gap_text
from wpmec_pyomo.physics._allocation import Allocation, trusted_allocation
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.physics._network import COMPUTE, OFFLOAD, REPLY
from wpmec_pyomo.proof._certificate import Certificate, certificate_of
from wpmec_pyomo.proof._results import Results, Run
from wpmec_pyomo.proof._tightening import no_answer, proved
from wpmec_pyomo.proof._tree import Search
from wpmec_pyomo.results._accounts import Accounts
from wpmec_pyomo.results._format import fields_from_dict, result_to_dict
from wpmec_pyomo.results._settings import Settings
from wpmec_pyomo.results._status import (
    FAILED,
    INACCURATE,
    OPTIMAL,
    ModelCertificate,
    advice_for,
    status_of,
)
from wpmec_pyomo.scenario._scenario import Scenario, frozen, limit_keys

if TYPE_CHECKING:
    import pandas as pd

_RADIOS = [OFFLOAD, REPLY]


class Solution:
    """A feasible allocation, prices that bound the optimum, and the gap between them.

    Solutions come from `solve`, `solve_many`, `read_solution`, `load_solution` and `from_dict`, and
    not from this constructor. Everything is in SI units and read-only. Arrays with an entry for
    each node have the users first. For a scenario with `users`, whatever belongs to a route has a
    first axis that counts the users.

    Attributes
    ----------
    status : str
        "optimal" if the certificate proves it, or else "restricted", "inaccurate" or "failed".
    objective, upper_bound, gap : float
        What was achieved, what nothing can beat, and their relative distance.
    bits, slots, covariance, charging_time : ndarray or float
        The allocation.
    """

    # These are set only where they differ from what the table has.
    _routes: Array | None = None
    _allocation: Allocation | None = None
    _marginal_values: Results | None = None
    _model_certificate: ModelCertificate | None = None
    _known_accounts: Accounts | None = None

    def __init__(
        self,
        scenario: Scenario,
        scheme: str,
        tolerance: float,
        results: Results,
        row: int,
        status: str,
        advice: str = "",
    ) -> None:
        self._scenario, self._scheme, self._tolerance = scenario, scheme, tolerance
        self._results, self._row, self._status, self._advice = results, row, status, advice

    @property
    def scenario(self) -> Scenario:
        """The problem that was solved."""
        return self._scenario

    @property
    def scheme(self) -> str:
        """The joint design, or the baseline that restricts it."""
        return self._scheme

    @property
    def tolerance(self) -> float:
        """The largest gap that counts as optimal."""
        return self._tolerance

    @property
    def status(self) -> str:
        """One of "optimal", "restricted", "inaccurate" and "failed"."""
        return self._status

    @property
    def advice(self) -> str:
        """Why the status is not "optimal", and what to try next."""
        return self._advice

    @property
    def total_bits(self) -> float:
        """The sum of all the loads."""
        return self._results.total_bits.item(self._row)

    @property
    def objective(self) -> float:
        """The weighted sum of the users' bits, or under max-min the least of bits/weight."""
        return self._results.objective.item(self._row)

    @property
    def upper_bound(self) -> float:
        """The dual function at the prices. No feasible allocation has a higher objective."""
        return self._results.upper_bound.item(self._row)

    @property
    def gap(self) -> float:
        """1 − objective/upper_bound."""
        return self._results.gap.item(self._row)

    @property
    def max_violation(self) -> float:
        """The worst relative violation of a constraint."""
        return self._results.violation.item(self._row)

    @property
    def certificate(self) -> Certificate:
        """The violation, the bits, the bound and the gap together."""
        return certificate_of(self._results, self._row)

    @property
    def model_certificate(self) -> ModelCertificate | None:
        """The proof for a model that its modeller has changed, where the changes allow one."""
        return self._model_certificate

    @property
    def allocation(self) -> Allocation:
        """The loads, slots and beams, as `check` and `certify` take them."""
        if self._allocation is None:
            bits, slots, factor = (frozen(column[self._row]) for column in self._results[:3])
            shaped = self._by_route(bits), self._of_helpers(slots)
            self._allocation = trusted_allocation(*shaped, factor, self.charging_time)
        return self._allocation

    @property
    def bits(self) -> Array:
        """The bits that the user computes itself, and then those that it sends to each helper."""
        return self.allocation.bits

    @property
    def bits_per_user(self) -> Array:
        """Each user's bits, wherever they are computed."""
        return np.atleast_2d(self.bits).sum(axis=1)

    @property
    def charging_time(self) -> float:
        """The seconds for which the transmitter is on."""
        return self._results.charging_time.item(self._row)

    @property
    def routes(self) -> Array | None:
        """The mask of open routes that was given, or None."""
        return self._routes

    @property
    def search(self) -> Search | None:
        """The tree that proves the bound under "binary" or "paired", and otherwise None."""
        return None if self._results.searches is None else self._results.searches[self._row]

    @property
    def slots(self) -> Array:
        """The seconds of each helper's offload, compute and reply slot, as K × 3 or U × K × 3."""
        return self.allocation.slots

    @property
    def covariance(self) -> Array:
        """Q while the transmitter is on. It is formed only when asked for."""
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
        return self._of_helpers(self._accounts().radiated[:, OFFLOAD]).copy()

    @property
    def reply_powers(self) -> Array:
        """Each helper's transmit power, while its radio is on."""
        return self._of_helpers(self._accounts().radiated[:, REPLY]).copy()

    @property
    def airtimes(self) -> Array:
        """The seconds that each offload and each reply is on the air, as K × 2 or U × K × 2."""
        return self._of_helpers(self._accounts().active_seconds[:, _RADIOS])

    @property
    def cpu_frequencies(self) -> Array:
        """In the shape of `bits`, in hertz. It is 0 at a mains-powered helper without a cap."""
        accounts = self._accounts()
        cycles = self.scenario.cycles_per_bit[accounts.stages["payer"][:, COMPUTE]]
        return self._by_route(cycles * accounts.rates[:, COMPUTE])

    @property
    def harvested_energy(self) -> Array:
        """The joules that each node harvests. Stored energy is not part of them."""
        return self._results.harvested_energy[self._row].copy()

    @property
    def computing_energy(self) -> Array:
        """The joules that each node's CPU spends. A mains-powered helper's are not counted."""
        return self._accounts().paid_by_each_node(self._accounts().joules, [COMPUTE])

    @property
    def transmit_energy(self) -> Array:
        """What the user spends on offloading, and each helper on its reply, with circuits."""
        return self._accounts().paid_by_each_node(self._accounts().joules, _RADIOS)

    @property
    def circuit_energy(self) -> Array:
        """The part of `transmit_energy` that circuits draw."""
        accounts = self._accounts()
        joules = accounts.active_seconds * accounts.stages["circuit_power"]
        return accounts.paid_by_each_node(joules, _RADIOS)

    @property
    def binding_limits(self) -> list[tuple[str, ...]]:
        """For each node, the keys of the limits that it runs into."""
        spent = self._results.spent_energy[self._row]
        return self._accounts().binding_limits(self.harvested_energy, spent, self.charging_time)

    @property
    def idle_helpers(self) -> list[int]:
        """The helpers, numbered from 1, with no more than a billionth of the bits."""
        return (
            np.flatnonzero(np.atleast_2d(self.bits)[:, 1:].sum(axis=0) <= 1e-9 * self.total_bits)
            + 1
        ).tolist()

    @property
    def energy_prices(self) -> Array:
        """λ, the Lagrange multipliers: what one more joule at a node adds to the objective."""
        return frozen(self._prices().energy_prices[self._row])

    @property
    def received_prices(self) -> Array:
        """ν: what one more joule of radio power arriving at each node would add."""
        return frozen(self._prices().received_prices[self._row])

    @property
    def time_prices(self) -> Array:
        """μ: what one more second at each helper would add."""
        return frozen(self._prices().time_prices[self._row, self.scenario.users or 1 :])

    @property
    def bit_prices(self) -> Array:
        """v: what one more bit of each user would add to the objective."""
        return frozen(self._prices().bit_prices[self._row])

    @property
    def power_price(self) -> float:
        """ρ: what one more watt of transmit power would add."""
        return self._prices().power_price.item(self._row)

    @property
    def method(self) -> str:
        """The method that found the allocation."""
        return self._run.method

    @property
    def solver(self) -> str | None:
        """The method's solver, if it has a choice of them."""
        return self._run.solver

    @property
    def solver_status(self) -> str:
        """The status that the solver itself reported. `status` does not depend on it."""
        return self._run.solver_status

    @property
    def solver_details(self) -> str:
        """The version and origin of the solvers that ran."""
        return self._run.solver_details

    @property
    def solver_bits(self) -> float | None:
        """A Pyomo solver's own objective value, before its point was made exactly feasible."""
        return self._run.solver_bits

    @property
    def solver_violation(self) -> float | None:
        """The worst relative violation of that point."""
        return self._run.solver_violation

    @property
    def iterations(self) -> int | None:
        """Those of the solver, over all attempts, or None if it counts none."""
        count = self._results.iterations.item(self._row)
        return None if count < 0 else count

    @property
    def timings(self) -> dict[str, float]:
        """Seconds to build the model, and to solve and certify it."""
        return {"build": self._run.build_seconds, "solve": self._run.solve_seconds}

    @property
    def model_size(self) -> dict[str, int | None]:
        """The numbers of variables and of constraints that the solver saw."""
        return {"variables": self._run.variables, "constraints": self._run.constraints}

    @property
    def history(self) -> list[dict[str, Any]]:
        """The bounds on the objective at each iteration. Dual methods have only an upper one."""
        keys = ("iteration", "lower_bound", "upper_bound")
        return [dict(zip(keys, row, strict=True)) for row in self._run.history]

    def to_dict(self) -> dict[str, Any]:
        """Write the solution in the result format.

        Returns
        -------
        dict
            Strict JSON types, in SI units.
        """
        return result_to_dict(self)

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Solution:
        """Read what `to_dict` wrote. The proof is checked again, not taken on trust.

        Parameters
        ----------
        data : mapping
            A result of any released format.

        Returns
        -------
        Solution
            If the stored status does not hold, it has the status that does.

        Raises
        ------
        ScenarioError
            If a key is missing or malformed, or the format is newer than this release.
        """
        arguments, others = fields_from_dict(data)
        return amended(cls(*arguments), **others)

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the solution.

        Returns
        -------
        pandas.DataFrame
            A row for each node, with NaN in the columns that do not apply to it. With `users`, a
            helper's bits and times are sums over them, and its rates and powers are the highest.
            The last column, `download_time`, is an older name for `reply_time`.
        """
        import pandas as pd

        scenario, users = self.scenario, self.scenario.users or 1

        def of_helpers(table: Array, combine: Any = np.sum) -> Array:
            return np.append(np.full(users, np.nan), combine(np.atleast_2d(table), axis=0))

        def of_workers(table: Array, combine: Any = np.sum) -> Array:
            return np.append(
                np.atleast_2d(table)[:, 0], combine(np.atleast_2d(table)[:, 1:], axis=0)
            )

        columns = {
            "name": scenario.labels,
            "bits": of_workers(self.bits),
            "offload_time": of_helpers(self.slots[..., OFFLOAD]),
            "compute_time": np.nan_to_num(
                of_helpers(self.slots[..., COMPUTE]), nan=scenario.block_duration
            ),
            "reply_time": of_helpers(self.slots[..., REPLY]),
            "offload_power": of_helpers(self.offload_powers, np.max),
            "reply_power": of_helpers(self.reply_powers, np.max),
            "cpu_frequency": of_workers(self.cpu_frequencies, np.max),
            "harvested_energy": self.harvested_energy,
            "computing_energy": self.computing_energy,
            "transmit_energy": self.transmit_energy,
            "energy_price": self.energy_prices,
            "time_price": of_helpers(self.time_prices),
        }
        if scenario.users:
            of_users = {
                "weight": scenario.weight,
                "bits_per_user": self.bits_per_user,
                "bit_price": self.bit_prices,
            }
            columns |= {
                key: np.append(values, [np.nan] * scenario.helpers)
                for key, values in of_users.items()
            }
        if limit_keys(scenario):
            columns |= {
                "offload_airtime": of_helpers(self.airtimes[..., 0]),
                "reply_airtime": of_helpers(self.airtimes[..., 1]),
                "stored_energy": scenario.stored_energy,
                "circuit_energy": self.circuit_energy,
                "received_price": self.received_prices,
                "binding_limits": [" ".join(keys) for keys in self.binding_limits],
            }
        columns["download_time"] = columns["reply_time"]
        return pd.DataFrame(columns).rename_axis("node")

    def __repr__(self) -> str:
        by = f"{self.method} with {self.solver}" if self.solver else self.method
        if (proof := self.model_certificate) is not None:
            verdict = "proved" if proof.proves_optimal(self.tolerance) else "not proved"
            stored = "" if proof.checked else ", as stored and not checked again"
            by += (
                f"; the changed model's objective {proof.objective:.8g} is {verdict} optimal, "
                f"gap {gap_text(proof.gap)}{stored}"
            )
        value = f"objective {self.objective:,.8g}, " * (self.objective != self.total_bits)
        return (
            f"<Solution {self.status}: {self.total_bits:,.8g} bits, {value}"
            f"gap {gap_text(self.gap)}, {self.scheme} scheme, by {by}>"
        )

    def __getstate__(self) -> dict[str, Any]:
        """With its own row alone, of a table that many solutions may share."""
        own = {"_results": self._results.take([self._row]), "_row": 0, "_known_accounts": None}
        return vars(self) | own

    @property
    def _run(self) -> Run:
        return self._results.runs[self._row]

    def _prices(self) -> Results:
        return self._marginal_values or self._results

    def _by_route(self, table: Array) -> Array:
        """A table with a row for each route, with the users' axis if the scenario has one."""
        users = self.scenario.users
        return table.reshape(users, -1, *table.shape[1:]) if users else table

    def _of_helpers(self, table: Array) -> Array:
        """Likewise, without the users' own CPUs."""
        return self._by_route(table)[:, 1:] if self.scenario.users else table[1:]

    def _accounts(self) -> Accounts:
        if self._known_accounts is None:
            network, found = Batch.of(self.scenario, scheme=self.scheme).network, self._results
            self._known_accounts = Accounts(network, found.bits[self._row], found.slots[self._row])
        return self._known_accounts

    def _eigenbeams(self) -> tuple[Array, Array]:
        beams, powers = eigenbeams(self.allocation.factor)
        kept = powers > 1e-12 * self.scenario.max_power
        return beams[kept], powers[kept]


def used_routes(solution: Solution) -> Array:
    """Users × (K+1): those that carry more than the trace which an interior-point method leaves.

    A trace is under a thousandth of its user's bits, in under a thousandth of the block.
    """
    bits, block = np.atleast_2d(solution.bits), solution.scenario.block_duration
    seconds = np.insert(np.atleast_2d(solution.slots.sum(axis=-1)), 0, block, axis=1)
    return bits > np.where(seconds > 1e-3 * block, 1e-9, 1e-3) * bits.sum(axis=1, keepdims=True)


def solutions(
    scenarios: Sequence[Scenario], results: Results, settings: Settings, unproved: str = INACCURATE
) -> list[Solution]:
    """A solution for each row. `unproved` is as for `status_of`."""
    scheme, tolerance, found = settings.scheme, settings.tolerance, []
    for row, scenario in enumerate(scenarios):
        status = status_of(results, row, tolerance, unproved)
        advice = "" if status == OPTIMAL else advice_for(status, results, row, settings)
        found.append(Solution(scenario, scheme, tolerance, results, row, status, advice))
    return found


def failure(scenario: Scenario, settings: Settings, advice: str) -> Solution:
    """The empty allocation, which is optimal only where nothing can be computed."""
    batch, run = Batch.of(scenario, scheme=settings.scheme), Run(settings.method, settings.solver)
    nothing = proved(batch, no_answer(batch), settings.tolerance).with_run(run)
    (solution,) = solutions([scenario], nothing, settings)
    return solution if solution.status == OPTIMAL else overruled(solution, advice)


def overruled(solution: Solution, advice: str) -> Solution:
    """The same solution, which for the given reason is neither optimal nor restricted."""
    status = INACCURATE if solution.objective > 0 and solution.certificate.feasible else FAILED
    return amended(solution, status=status, advice=advice)


def amended(solution: Solution, **fields: Any) -> Solution:
    """A copy with other fields, such as `advice`, `marginal_values` or `model_certificate`."""
    found = copy(solution)
    vars(found).update({f"_{name}": value for name, value in fields.items()})
    return found
