"""The method "split": a Benders decomposition between a cone solver and Ipopt.

The most bits v(E) from harvested energies E is concave, so each Ipopt solve of the subproblem
gives a cut θ ≤ v + λ·(E(Q) − E). The master problem maximises θ under all cuts, and proposes the
next Q. A scheme that fixes the beams leaves it nothing to choose.
"""

from typing import Any

import numpy as np
from pyomo.core import (
    Block,
    ConcreteModel,
    Constraint,
    ConstraintList,
    Objective,
    Param,
    Var,
    maximize,
)

from wpmec_pyomo._interrupts import unlogged_interrupt
from wpmec_pyomo.backends import backend
from wpmec_pyomo.backends._program import Outcome
from wpmec_pyomo.numerics._hermitian import psd_factor
from wpmec_pyomo.numerics._jit import Array
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.primal.methods._runner import SolverRunner
from wpmec_pyomo.primal.model import _conic, _nlp
from wpmec_pyomo.primal.model._data import ModelStructure, declare_data, impose
from wpmec_pyomo.primal.model._maths import declare_harvesters, declare_transmitter, declare_work
from wpmec_pyomo.primal.model._scaling import TypicalSizes, scaled_size, set_scaling, set_start
from wpmec_pyomo.primal.model._state import CONIC, NLP, collect_components, declare_suffixes
from wpmec_pyomo.primal.model._values import raw_violation, read_loads, read_prices
from wpmec_pyomo.proof._evaluation import certified, measured, repair_and_certify
from wpmec_pyomo.proof._results import Results
from wpmec_pyomo.proof._tightening import no_answer, tightened, with_usable_prices
from wpmec_pyomo.results._settings import Settings
from wpmec_pyomo.solvers._base import PluginResult

_MAX_ROUNDS = 300
_MAX_STALLED_ROUNDS = 40
_ROUNDS_WITH_FIXED_BEAMS = 4
History = list[tuple[int, float | None, float]]
_IPOPT_PREFIX = "ipopt."
# Shares of the usual start, tried in turn. Left to itself, Ipopt would push the smaller ones
# back out of the budgets.
_STARTS: tuple[tuple[float, dict[str, Any]], ...] = (
    (1.0, {}),
    (0.1, {"mu_init": 1e-4, "bound_push": 1e-6}),
    (1e-3, {"mu_strategy": "adaptive", "bound_push": 1e-6}),
)


def _empty_model(name: str, formulation: str, batch: Batch, structure: ModelStructure) -> Any:
    model = ConcreteModel(name)
    declare_data(model, batch, structure)
    declare_suffixes(model, formulation)
    model.laws = Block(concrete=True)
    return model


class LoadSubproblem:
    """The exponential and cubic part, with the harvested energies as parameters."""

    answer: PluginResult
    energy: Array
    """The joules harvested in the last solve."""

    def __init__(
        self, structure: ModelStructure, sizes: TypicalSizes, runner: SolverRunner
    ) -> None:
        self.structure, self.sizes, self.batch = structure, sizes, sizes.batch
        self.runner, self.solver = runner, runner.solver("ipopt")
        self.best_claim: tuple[float | None, float | None] = (None, None)
        """Ipopt's own bits and violation, in the solve that gave the most bits."""
        self._most_bits = -1.0
        m = self.model = _empty_model("loads", NLP, sizes.batch, structure)
        m.harvested = Param(m.nodes, mutable=True, initialize=0.0)
        declare_work(m, structure, _nlp)
        self.parts = collect_components(m)
        impose(m, self.batch)
        accuracy = max(min(runner.settings.tolerance, 1e-4) / 1000, 1e-13)
        self.options = {"tol": accuracy, "max_iter": 500}
        for name, value in runner.settings.solver_options.items():
            if name.startswith(_IPOPT_PREFIX):
                self.options[name.removeprefix(_IPOPT_PREFIX)] = value

    def solve(self, factor: Array) -> Results:
        batch = self.batch
        no_work = np.zeros(len(self.model.bits)), np.zeros(len(self.model.slot))
        self.energy = measured(batch, *no_work, factor).harvested_energy[0]
        self.model.harvested.store_values(dict(enumerate(self.energy.tolist())))
        set_scaling(self.parts, self.structure, self.sizes)
        # An interior-point method starts badly from an optimum, so each solve starts afresh.
        for share, tuning in _STARTS:
            set_start(self.parts, self.structure, self.sizes, share)
            self.answer = self.runner.solve(self.solver, self.model, tuning | self.options, None)
            if self.answer.outcome in (Outcome.OPTIMAL, Outcome.TIME_LIMIT):
                break
        if not self.answer.has_point:
            return _repaired(batch, no_answer(batch))
        raw = read_loads(self.model, batch, factor)
        found = _repaired(batch, raw.with_prices(*read_prices(self.model, batch)))
        if found.total_bits[0] > self._most_bits:
            self._most_bits = found.total_bits[0]
            self.best_claim = float(raw.bits.sum()), raw_violation(batch, raw)
        return found


class BeamMasterProblem:
    """The transmitter and the harvesters, as cones, under the cuts so far.

    Near the optimum the cuts are almost parallel, which stalls SCS. So they are written as
    departures from the cut at the best Q: θ = v̄ + λ̄·(E − Ē) − shortfall.
    """

    def __init__(
        self, structure: ModelStructure, sizes: TypicalSizes, runner: SolverRunner
    ) -> None:
        self.sizes, self.runner = sizes, runner
        self.solver = runner.solver(str(runner.settings.solver))
        self.answer: PluginResult | None = None
        self.cut_prices: list[Array] = []
        m = self.model = _empty_model("beams", CONIC, sizes.batch, structure)
        declare_transmitter(m, structure, _conic, structure.channels(sizes.batch))
        declare_harvesters(m, structure, _conic)
        set_scaling(collect_components(m), structure, sizes)
        m.best_bits = Param(mutable=True, initialize=0.0)
        m.best_price = Param(m.nodes, mutable=True, initialize=0.0)
        m.best_energy = Param(m.nodes, mutable=True, initialize=0.0)
        m.change, m.shortfall = Var(m.nodes), Var()
        m.delivery = Constraint(
            m.nodes, rule=lambda _, k: m.best_energy[k] + m.change[k] == m.harvested[k]
        )
        m.cuts = ConstraintList()
        increase = sum(m.best_price[k] * m.change[k] for k in m.nodes) - m.shortfall
        m.increase = Objective(expr=increase, sense=maximize)
        m.scaling_factor[m.increase] = 1 / sizes.total_bits
        for k, joules in enumerate((sizes.network.duration * sizes.harvests[2]).tolist()):
            m.scaling_factor[m.change[k]] = 1 / joules

    def add_cut(self, found: Results, energy: Array, is_best: bool) -> None:
        m, prices, bits = self.model, found.energy_prices[0], float(found.total_bits[0])
        if is_best:
            m.best_bits = bits
            m.best_price.store_values(dict(enumerate(prices.tolist())))
            m.best_energy.store_values(dict(enumerate(energy.tolist())))
        listed = list(enumerate(prices.tolist()))
        height = bits - float(prices @ energy) + sum(p * m.best_energy[k] for k, p in listed)
        tilt = sum((m.best_price[k] - p) * m.change[k] for k, p in listed)
        m.cuts.add(tilt - m.shortfall <= height - m.best_bits)
        self.cut_prices.append(prices)

    def solve(self, gap: float) -> Array | None:
        """The next Q, found only as accurately as the present gap calls for."""
        if not self.cut_prices:
            return None
        typical_shortfall = self.sizes.total_bits * float(scaled_size(gap))
        self.model.scaling_factor[self.model.shortfall] = 1 / typical_shortfall
        settings, accuracy = self.runner.settings, float(np.clip(gap / 100, 1e-11, 1e-4))
        tolerances = backend(str(settings.solver)).tolerances
        if settings.solver == "scs":
            options = tolerances(accuracy) | {"max_iters": 5000}
        else:
            options = tolerances(min(accuracy, 1e-8))
        for name, value in settings.solver_options.items():
            if not name.startswith(_IPOPT_PREFIX):
                options[name] = value
        self.answer = self.runner.solve(self.solver, self.model, options, None)
        if not self.answer.has_point:
            return None
        factor = _conic.read_factor(self.model)
        covariance = factor @ factor.conj().T
        return covariance * self.sizes.network.power / (np.trace(covariance).real or 1.0)

    def blended_prices(self) -> tuple[Array, Array]:
        """The cuts' prices, weighted by their duals. By convexity their bound is at most θ."""
        weights = np.abs([self.model.dual[cut] for cut in self.model.cuts.values()])
        blend = weights @ np.array(self.cut_prices) / (weights.sum() or 1.0)
        return blend, read_prices(self.model, self.sizes.batch)[1]


@unlogged_interrupt()
def solve(batch: Batch, settings: Settings) -> Results:
    runner = SolverRunner(settings)
    with runner.building():
        structure, sizes = ModelStructure.of(batch), TypicalSizes.estimate(batch)
        loads = LoadSubproblem(structure, sizes, runner)
        beams = None if batch.scheme.beams else BeamMasterProblem(structure, sizes, runner)
    best = _repaired(batch, no_answer(batch))
    history: History = []
    if beams is None:
        best = _with_fixed_beams(loads, best, history)
    else:
        best = tightened(batch, _benders_rounds(loads, beams, best, history), settings.tolerance)
    history[-1] = (len(history), best.total_bits.item(), best.upper_bound.item())
    answers = (loads.answer, *filter(None, [beams.answer] if beams else []))
    run = runner.run(
        loads.answer,
        history=tuple(history),
        solver_status=", ".join(answer.message for answer in answers),
        solver_bits=loads.best_claim[0],
        solver_violation=loads.best_claim[1],
        variables=sum(len(answer.values) for answer in answers),
        constraints=sum(answer.constraints for answer in answers),
    )
    return best.with_run(run, len(history))


def _benders_rounds(
    loads: LoadSubproblem, beams: BeamMasterProblem, best: Results, history: History
) -> Results:
    batch, runner, settings = loads.batch, loads.runner, loads.runner.settings
    centre = query = _first_covariance(loads.sizes)
    step, last_improvement, polished = 0.5, 0, False
    for round_number in range(1, (settings.max_iterations or _MAX_ROUNDS) + 1):
        found = loads.solve(batch.basis @ psd_factor(query))
        if improved := found.total_bits[0] > best.total_bits[0]:
            centre, last_improvement = query, round_number
        best = _combined(batch, best, found)
        if found.total_bits[0] > 0:
            beams.add_cut(found, loads.energy, improved)
        proposal = None if best.certified(settings.tolerance)[0] else beams.solve(best.gap[0])
        if proposal is not None:
            priced = with_usable_prices(batch, best.with_prices(*beams.blended_prices()))
            best = _combined(batch, best, certified(batch, priced))
            # The cuts' own bound lags the allocation, so the prices are tightened once.
            if not polished and best.gap[0] < 100 * settings.tolerance:
                best, polished = tightened(batch, best, settings.tolerance), True
        history.append((round_number, best.total_bits.item(), best.upper_bound.item()))
        stuck = round_number - last_improvement > _MAX_STALLED_ROUNDS
        if proposal is None or best.certified(settings.tolerance)[0] or stuck or runner.out_of_time:
            break
        # v is infinitely steep at E_k = 0, so a query stops short of the proposal.
        step = min(1.4 * step, 0.9) if improved else max(step / 2, 0.2)
        query = centre + step * (proposal - centre)
    return best


def _with_fixed_beams(loads: LoadSubproblem, best: Results, history: History) -> Results:
    """One solve should do. Any further one is scaled around the best answer."""
    batch, settings = loads.batch, loads.runner.settings
    for round_number in range(1, _ROUNDS_WITH_FIXED_BEAMS + 1):
        best = _combined(batch, best, loads.solve(batch.fixed_factor))
        best = tightened(batch, best, settings.tolerance)
        history.append((round_number, best.total_bits.item(), best.upper_bound.item()))
        is_last = round_number == settings.max_iterations or loads.runner.out_of_time
        if best.certified(settings.tolerance)[0] or is_last:
            break
        loads.sizes = loads.sizes.around(best)
    return best


def _first_covariance(sizes: TypicalSizes) -> Array:
    """A beam at every node, in proportion to the bits that it might compute."""
    directions, shares = sizes.batch.directions_in_span[0], sizes.worker_shares.copy()
    idle_users = sizes.routes["user"][sizes.routes["closed"] & (sizes.routes["link"] < 0)]
    shares[idle_users] = sizes.energy_shares[idle_users]
    covariance = (directions.T * shares) @ directions.conj()
    return covariance * sizes.network.power / (np.trace(covariance).real or 1.0)


def _repaired(batch: Batch, raw: Results) -> Results:
    """Made feasible and bounded. The prices are not tightened, since a cut needs Ipopt's own."""
    return repair_and_certify(batch, with_usable_prices(batch, raw))


def _combined(batch: Batch, best: Results, found: Results) -> Results:
    """The better allocation of the two, with the better prices of the two."""
    allocation = found if found.total_bits[0] > best.total_bits[0] else best
    proof = found if found.upper_bound[0] < best.upper_bound[0] else best
    if allocation is proof:
        return proof
    return certified(batch, allocation.with_prices_of(proof))
