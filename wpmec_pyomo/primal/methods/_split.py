"""The method "split": a Benders decomposition between a cone solver and Ipopt.

The best objective v(E) from given resources E is concave, so each Ipopt solve of the subproblem
gives a cut θ ≤ v + λ·(E(Q) − E). The resources are the harvested energies and, under time-shared
charging, the time T − t_c that is left for slots. The master problem maximises θ under all cuts,
and proposes the next Q, as a mean over the block: its trace is P·t_c/T. A scheme that fixes the
beams leaves no master problem, and the subproblem then chooses t_c.
"""

from typing import Any

import numpy as np
from pyomo.core import (
    Block,
    ConcreteModel,
    Constraint,
    ConstraintList,
    Expression,
    Objective,
    Param,
    Set,
    Var,
    maximize,
)

from wpmec_pyomo._interrupts import unlogged_interrupt
from wpmec_pyomo.backends import backend
from wpmec_pyomo.backends._program import Outcome
from wpmec_pyomo.numerics._hermitian import psd_factor
from wpmec_pyomo.numerics._jit import Array
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.primal.methods._runner import IPOPT_STARTS, SolverRunner
from wpmec_pyomo.primal.model import _conic, _nlp
from wpmec_pyomo.primal.model._data import ModelStructure, declare_data
from wpmec_pyomo.primal.model._maths import (
    declare_charging,
    declare_harvesters,
    declare_transmitter,
    declare_work,
)
from wpmec_pyomo.primal.model._restrictions import impose
from wpmec_pyomo.primal.model._routes import harvesting_nodes
from wpmec_pyomo.primal.model._scaling import TypicalSizes, scaled_size, set_scaling, set_start
from wpmec_pyomo.primal.model._state import CONIC, NLP, collect_components, declare_suffixes
from wpmec_pyomo.primal.model._terms import time_for_slots
from wpmec_pyomo.primal.model._values import (
    raw_violation,
    read_loads,
    read_prices,
    with_whole_block,
)
from wpmec_pyomo.proof._evaluation import certified, measured, repair_and_certify
from wpmec_pyomo.proof._results import Results
from wpmec_pyomo.proof._tightening import no_answer, tightened, with_usable_prices
from wpmec_pyomo.results._settings import Settings
from wpmec_pyomo.solvers._base import PluginResult

_MAX_ROUNDS = 300
_MAX_STALLED_ROUNDS = 40
_ROUNDS_WITH_FIXED_BEAMS = 4
Rounds = list[tuple[int, float | None, float]]
_IPOPT_PREFIX = "ipopt."
# The share of the usual starting point that goes with each of Ipopt's starts. With its
# defaults, Ipopt would push the smaller ones back out of the budgets.
_START_SHARES = (1.0, 0.1, 1e-3)


def _empty_model(name: str, formulation: str, batch: Batch, structure: ModelStructure) -> Any:
    model = ConcreteModel(name)
    declare_data(model, batch, structure)
    declare_suffixes(model, formulation)
    model.laws = Block(concrete=True)
    declare_charging(model, structure)
    return model


class LoadSubproblem:
    """The exponential and cubic part, with the harvested powers as parameters."""

    answer: PluginResult
    resources: Array
    """In the last solve: each node's harvested joules, and then the seconds for slots."""

    def __init__(
        self, structure: ModelStructure, sizes: TypicalSizes, runner: SolverRunner
    ) -> None:
        self.structure, self.sizes, self.batch = structure, sizes, sizes.batch
        self.runner, self.solver = runner, runner.solver("ipopt")
        self.best_claim: tuple[float | None, float | None] = (None, None)
        """Ipopt's own objective and violation, in the solve that gave the best allocation."""
        self._best_objective = -1.0
        m = self.model = _empty_model("loads", NLP, sizes.batch, structure)
        nodes = harvesting_nodes(m)
        m.harvest_rate = Param(nodes, mutable=True, initialize=0.0, doc="Watts while charging")
        seconds = m.charging_time if structure.time_shared else m.block_duration
        m.harvested = Expression(nodes, rule=lambda _, k: m.harvest_rate[k] * seconds)
        declare_work(m, structure, _nlp)
        impose(m, self.batch)
        self.parts = collect_components(m)
        accuracy = max(min(runner.settings.tolerance, 1e-4) / 1000, 1e-13)
        self.options = {"tol": accuracy, "max_iter": 500}
        for name, value in runner.settings.solver_options.items():
            if name.startswith(_IPOPT_PREFIX):
                self.options[name.removeprefix(_IPOPT_PREFIX)] = value

    def solve(self, factor: Array, charging_time: float | None = None) -> Results:
        """For Q while the transmitter is on. Without a charging time, Ipopt chooses one."""
        batch, m, duration = self.batch, self.model, self.batch.network.duration
        no_work = np.zeros(len(m.bits)), np.zeros(len(m.slot))
        watts = measured(batch, *no_work, factor, True, duration).harvested_energy[0] / duration
        m.harvest_rate.store_values({k: float(watts[k]) for k in m.harvest_rate})
        if charging_time is not None:
            self.resources = np.append(watts * charging_time, duration - charging_time)
            if self.structure.time_shared:
                m.charging_time.fix(charging_time)
        set_scaling(self.parts, self.structure, self.sizes)
        # An interior-point method starts badly from an optimum, so each solve starts afresh.
        for share, tuning in zip(_START_SHARES, IPOPT_STARTS, strict=True):
            set_start(self.parts, self.structure, self.sizes, share)
            self.answer = self.runner.solve(self.solver, self.model, tuning | self.options, None)
            if self.answer.outcome in (Outcome.OPTIMAL, Outcome.TIME_LIMIT):
                break
        if not self.answer.has_point:
            return _repaired(batch, no_answer(batch))
        raw = read_loads(self.model, batch, factor)
        point = with_whole_block(batch, raw) if charging_time is None else raw
        found = _repaired(batch, point.with_prices(*read_prices(m, batch)))
        if found.objective[0] > self._best_objective:
            self._best_objective, stated = found.objective[0], self.answer.objective
            self.best_claim = stated and stated[1], raw_violation(batch, raw)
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
        """For each cut, λ and then v."""
        m = self.model = _empty_model("beams", CONIC, sizes.batch, structure)
        declare_transmitter(m, structure, _conic, structure.channels(sizes.batch))
        declare_harvesters(m, structure, _conic)
        set_scaling(collect_components(m), structure, sizes)
        supplies = {k: m.harvested[k] for k in harvesting_nodes(m)}
        supplies |= {len(m.nodes): time_for_slots(m)} if structure.time_shared else {}
        m.resources = Set(initialize=list(supplies))
        m.best_objective = Param(mutable=True, initialize=0.0)
        m.best_price = Param(m.resources, mutable=True, initialize=0.0)
        m.best_amount = Param(m.resources, mutable=True, initialize=0.0)
        m.change, m.shortfall = Var(m.resources), Var()
        m.delivery = Constraint(
            m.resources, rule=lambda _, k: m.best_amount[k] + m.change[k] == supplies[k]
        )
        m.cuts = ConstraintList()
        increase = sum(m.best_price[k] * m.change[k] for k in m.resources) - m.shortfall
        m.increase = Objective(expr=increase, sense=maximize)
        m.scaling_factor[m.increase] = 1 / sizes.objective
        amounts = (sizes.network.duration * np.append(sizes.harvests[2], 1.0)).tolist()
        for k in m.resources:
            m.scaling_factor[m.change[k]] = 1 / amounts[k]

    def add_cut(self, found: Results, amounts: Array, is_best: bool) -> None:
        m, objective = self.model, float(found.objective[0])
        time_price = found.time_prices[0, self.sizes.network.budgets["after_charging"]].sum()
        prices = np.append(found.energy_prices[0], time_price)
        listed = [(k, float(prices[k])) for k in m.resources]
        if is_best:
            m.best_objective = objective
            m.best_price.store_values(dict(listed))
            m.best_amount.store_values({k: float(amounts[k]) for k in m.resources})
        height = objective - float(prices @ amounts) + sum(p * m.best_amount[k] for k, p in listed)
        tilt = sum((m.best_price[k] - p) * m.change[k] for k, p in listed)
        m.cuts.add(tilt - m.shortfall <= height - m.best_objective)
        self.cut_prices.append(np.append(found.energy_prices[0], found.bit_prices[0]))

    def solve(self, gap: float) -> Array | None:
        """The next mean Q, found only as accurately as the present gap calls for."""
        if not self.cut_prices:
            return None
        typical_shortfall = self.sizes.objective * float(scaled_size(gap))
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
        network, share = self.sizes.network, 1.0
        if network.time_shared:
            share = min(max(self.model.charging_time.value / network.duration, 0.0), 1.0)
        return covariance * share * network.power / (np.trace(covariance).real or 1.0)

    def blended_prices(self) -> tuple[Array, Array, Array]:
        """The cuts' prices, weighted by their duals. By convexity their bound is at most θ."""
        weights = np.abs([self.model.dual[cut] for cut in self.model.cuts.values()])
        blend = weights @ np.array(self.cut_prices) / (weights.sum() or 1.0)
        energy, bit = np.split(blend, [self.sizes.batch.nodes])
        return energy, read_prices(self.model, self.sizes.batch)[1], bit


@unlogged_interrupt()
def solve(batch: Batch, settings: Settings) -> Results:
    runner = SolverRunner(settings)
    with runner.building():
        structure, sizes = ModelStructure.of(batch), TypicalSizes.estimate(batch)
        loads = LoadSubproblem(structure, sizes, runner)
        beams = None if batch.scheme.beams else BeamMasterProblem(structure, sizes, runner)
    best = _repaired(batch, no_answer(batch))
    history: Rounds = []
    if beams is None:
        best = _with_fixed_beams(loads, best, history)
    else:
        best = tightened(batch, _benders_rounds(loads, beams, best, history), settings.tolerance)
    history[-1] = (len(history), best.objective.item(), best.upper_bound.item())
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
    loads: LoadSubproblem, beams: BeamMasterProblem, best: Results, history: Rounds
) -> Results:
    batch, runner, settings = loads.batch, loads.runner, loads.runner.settings
    centre = query = _first_covariance(loads.sizes)
    step, at_centre, last_improvement, polished = 0.5, 0.0, 0, False
    for round_number in range(1, (settings.max_iterations or _MAX_ROUNDS) + 1):
        found = loads.solve(*_while_charging(batch, query))
        if improved := found.objective[0] > at_centre:
            centre, at_centre, last_improvement = query, found.objective[0], round_number
        best = _combined(batch, best, found)
        if found.objective[0] > 0:
            beams.add_cut(found, loads.resources, improved)
        proposal = None if best.certified(settings.tolerance)[0] else beams.solve(best.gap[0])
        if proposal is not None:
            priced = with_usable_prices(batch, best.with_prices(*beams.blended_prices()))
            best = _combined(batch, best, certified(batch, priced))
            # The cuts' own bound lags the allocation, so the prices are tightened once.
            if not polished and best.gap[0] < 100 * settings.tolerance:
                best, polished = tightened(batch, best, settings.tolerance), True
        history.append((round_number, best.objective.item(), best.upper_bound.item()))
        stuck = round_number - last_improvement > _MAX_STALLED_ROUNDS
        if proposal is None or best.certified(settings.tolerance)[0] or stuck or runner.out_of_time:
            break
        # v is infinitely steep at E_k = 0, so a query stops short of the proposal.
        step = min(1.4 * step, 0.9) if improved else max(step / 2, 0.2)
        query = centre + step * (proposal - centre)
    return best


def _while_charging(batch: Batch, mean: Array) -> tuple[Array, float]:
    """A factor of Q on the antennas, and the charging time, for a mean Q at full power."""
    network, share = batch.network, 1.0
    if network.time_shared:
        share = min(np.trace(mean).real / (network.power or 1.0), 1.0)
    return batch.basis @ psd_factor(mean / (share or 1.0)), float(share * network.duration)


def _with_fixed_beams(loads: LoadSubproblem, best: Results, history: Rounds) -> Results:
    """One solve should do. Any further one is scaled around the best answer."""
    batch, settings = loads.batch, loads.runner.settings
    for round_number in range(1, _ROUNDS_WITH_FIXED_BEAMS + 1):
        best = _combined(batch, best, loads.solve(batch.fixed_factor))
        best = tightened(batch, best, settings.tolerance)
        history.append((round_number, best.objective.item(), best.upper_bound.item()))
        is_last = round_number == settings.max_iterations or loads.runner.out_of_time
        if best.certified(settings.tolerance)[0] or is_last:
            break
        loads.sizes = loads.sizes.around(best)
    return best


def _first_covariance(sizes: TypicalSizes) -> Array:
    """A beam at every node, in proportion to the bits that it might compute."""
    directions, shares = sizes.batch.directions_in_span[0], sizes.worker_shares.copy()
    idle_users = sizes.routes["user"][(sizes.routes["max_bits"] == 0) & (sizes.routes["link"] < 0)]
    shares[idle_users] = sizes.energy_shares[idle_users]
    covariance = (directions.T * shares) @ directions.conj()
    return (
        covariance * sizes.network.power * sizes.charging_share / (np.trace(covariance).real or 1.0)
    )


def _repaired(batch: Batch, raw: Results) -> Results:
    """Made feasible and bounded. The prices are not tightened, since a cut needs Ipopt's own."""
    return repair_and_certify(batch, with_usable_prices(batch, raw))


def _combined(batch: Batch, best: Results, found: Results) -> Results:
    """The better allocation of the two, with the better prices of the two."""
    allocation = found if found.objective[0] > best.objective[0] else best
    proof = found if found.upper_bound[0] < best.upper_bound[0] else best
    if allocation is proof:
        return proof
    return certified(batch, allocation.with_prices_of(proof))
