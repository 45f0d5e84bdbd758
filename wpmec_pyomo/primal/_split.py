"""The method "split": a cone solver chooses Q, and Ipopt makes the most of what Q delivers.

The most bits v(E) from harvested energies E is concave, so each Ipopt solve gives a cut
θ ≤ v + λ·(E(Q) − E). The cone solver maximises θ under all cuts, and proposes the next Q.
"""

from typing import Any

import numpy as np
from pyomo.core import ConcreteModel, Constraint, ConstraintList, Objective, Param, Var, maximize

from wpmec_pyomo.backends._program import Outcome
from wpmec_pyomo.backends._registry import backend
from wpmec_pyomo.physics._allocation import Points, psd_factor
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.primal._conic import add_psd_block, read_psd_block
from wpmec_pyomo.primal._model import add_frame, add_problem
from wpmec_pyomo.primal._nlp import SMOOTH_LAWS
from wpmec_pyomo.primal._parts import Beams, Blueprint, Formulation
from wpmec_pyomo.primal._reading import read_loads, read_prices
from wpmec_pyomo.primal._runner import Runner
from wpmec_pyomo.primal._scaling import Scaling, emphasis
from wpmec_pyomo.primal._schemes import apply_scheme
from wpmec_pyomo.proof._outcomes import Outcomes, Prices, certify_point, received_power, repair
from wpmec_pyomo.results._settings import Settings
from wpmec_pyomo.results._solution import Solution
from wpmec_pyomo.results._verdict import no_points, solutions, tightened, usable_prices
from wpmec_pyomo.scenario._scenario import Scenario
from wpmec_pyomo.scenario._values import Array
from wpmec_pyomo.solvers._base import Answer

_MAX_ROUNDS = 300
_PATIENCE = 40
_IPOPT_PREFIX = "ipopt."
# Shares of the usual start, tried in turn. Left to itself, Ipopt would push the smaller ones
# back out of the budgets.
_STARTS: tuple[tuple[float, dict[str, Any]], ...] = (
    (1.0, {}),
    (0.1, {"mu_init": 1e-4, "bound_push": 1e-6}),
    (1e-3, {"mu_strategy": "adaptive", "bound_push": 1e-6}),
)


def solve(scenario: Scenario, settings: Settings) -> Solution:
    runner, batch, scheme = (
        Runner(settings),
        Batch.of(scenario, scheme=settings.scheme),
        settings.scheme,
    )
    with runner.building():
        blueprint = Blueprint(scenario, Batch.of(scenario), Scaling.estimate(batch, scheme))
        loads, beams = _LoadProblem(blueprint, batch, runner), _BeamProblem(blueprint, runner)
    best = certify_point(batch, repair(batch, no_points(batch)), usable_prices(batch))
    centre = query = _first_covariance(blueprint)
    history: list[tuple[int, float | None, float]] = []
    reach, last_gain, polished = 0.5, 0, False
    for round_number in range(1, (settings.max_iterations or _MAX_ROUNDS) + 1):
        factor = blueprint.on_antennas(psd_factor(query))[None]
        energy = (
            scenario.block_duration * scenario.harvest_efficiency * received_power(batch, factor[0])
        )
        found = loads.solve(factor, energy)
        if improved := found.total_bits[0] > best.total_bits[0]:
            centre, last_gain = query, round_number
        best = _combined(batch, best, found)
        if found.total_bits[0] > 0:
            beams.add_cut(found, energy, improved)
        proposal = None if best.certified(settings.tolerance)[0] else beams.solve(best.gap[0])
        if proposal is not None:
            prices = usable_prices(batch, beams.blended_prices())
            best = _combined(batch, best, certify_point(batch, best.points, prices))
            # The cuts' own bound lags the allocation, so the prices get one push of their own.
            if not polished and best.gap[0] < 100 * settings.tolerance:
                best, polished = tightened(batch, best, settings), True
        history.append((round_number, best.total_bits.item(), best.upper_bound.item()))
        stuck = round_number - last_gain > _PATIENCE
        if proposal is None or best.certified(settings.tolerance)[0] or stuck or runner.out_of_time:
            break
        # v is infinitely steep at E_k = 0, so a query stops short of the proposal.
        reach = min(1.4 * reach, 0.9) if improved else max(reach / 2, 0.2)
        query = centre + reach * (proposal - centre)
    best = tightened(batch, best, settings)
    history[-1] = (len(history), best.total_bits.item(), best.upper_bound.item())
    answers = (loads.answer, *filter(None, [beams.answer]))
    run = runner.run(
        loads.answer,
        iterations=len(history),
        history=tuple(history),
        solver_status=", ".join(answer.message for answer in answers),
        solver_bits=None,
        variables=sum(len(answer.values) for answer in answers),
        constraints=sum(answer.constraints for answer in answers),
    )
    return solutions([scenario], best, settings, [run])[0]


def _first_covariance(blueprint: Blueprint) -> Array:
    """A beam at every node, in proportion to the bits that it might compute."""
    directions = blueprint.directions
    covariance = (directions.T * blueprint.scaling.bit_shares) @ directions.conj()
    return covariance * blueprint.scenario.max_power / (np.trace(covariance).real or 1.0)


def _combined(batch: Batch, best: Outcomes, found: Outcomes) -> Outcomes:
    """The better allocation of the two, with the better prices of the two."""
    allocation = found if found.total_bits[0] > best.total_bits[0] else best
    proof = found if found.upper_bound[0] < best.upper_bound[0] else best
    if allocation is proof:
        return proof
    return certify_point(batch, allocation.points, proof.prices)


def _add_given_energy(model: Any, blueprint: Blueprint) -> None:
    model.harvested = Param(model.nodes, mutable=True, initialize=0.0)


def _no_factor(model: Any) -> Array:
    raise ValueError("the split method's load problem holds no Q")


class _LoadProblem:
    """The exponential and cubic part, with the harvested energies as parameters."""

    answer: Answer

    def __init__(self, blueprint: Blueprint, batch: Batch, runner: Runner) -> None:
        self.batch, self.runner, self.solver = batch, runner, runner.solver("ipopt")
        formulation = Formulation("split", Beams(_add_given_energy, _no_factor), SMOOTH_LAWS)
        self.model = add_problem(ConcreteModel("loads"), blueprint, formulation)
        apply_scheme(self.model, runner.settings.scheme)
        self.start = [(v, v.value) for v in self.model.component_data_objects(Var) if not v.fixed]
        self.options = {
            "tol": max(min(runner.settings.tolerance, 1e-4) / 1000, 1e-13),
            "max_iter": 500,
        }
        for name, value in runner.settings.solver_options.items():
            if name.startswith(_IPOPT_PREFIX):
                self.options[name.removeprefix(_IPOPT_PREFIX)] = value

    def solve(self, factor: Array, energy: Array) -> Outcomes:
        batch = self.batch
        self.model.harvested.store_values(dict(enumerate(energy.tolist())))
        # An interior-point method starts badly from an optimum, so each solve starts afresh.
        for share, tuning in _STARTS:
            for variable, value in self.start:
                variable.set_value(share * value, skip_validation=True)
            self.answer = self.runner.solve(self.solver, self.model, tuning | self.options, None)
            if self.answer.outcome in (Outcome.OPTIMAL, Outcome.TIME_LIMIT):
                break
        points, prices = no_points(batch), None
        if self.answer.has_point:
            points, prices = Points(*read_loads(self.model), factor), read_prices(self.model)
        return certify_point(batch, repair(batch, points), usable_prices(batch, prices))


class _BeamProblem:
    """The real PSD block under the cuts so far.

    Near the optimum the cuts are almost parallel, which stalls SCS. So they are written as
    departures from the cut at the best Q: θ = v̄ + λ̄·(E − Ē) − shortfall.
    """

    def __init__(self, blueprint: Blueprint, runner: Runner) -> None:
        self.blueprint, self.runner = blueprint, runner
        self.solver = runner.solver(str(runner.settings.solver))
        self.answer: Answer | None = None
        self.cut_prices: list[Array] = []
        m = self.model = ConcreteModel("beams")
        add_frame(m, blueprint)
        add_psd_block(m, blueprint)
        m.best_bits = Param(mutable=True, initialize=0.0)
        m.best_price = Param(m.nodes, mutable=True, initialize=0.0)
        m.best_energy = Param(m.nodes, mutable=True, initialize=0.0)
        m.change, m.shortfall = Var(m.nodes), Var()
        m.delivery = Constraint(
            m.nodes, rule=lambda _, k: m.best_energy[k] + m.change[k] == m.harvested[k]
        )
        m.cuts = ConstraintList()
        gain = sum(m.best_price[k] * m.change[k] for k in m.nodes) - m.shortfall
        m.gain = Objective(expr=gain, sense=maximize)
        m.scaling_factor[m.gain] = 1 / blueprint.scaling.total_bits
        for k, joules in enumerate(blueprint.scaling.energy.tolist()):
            m.scaling_factor[m.change[k]] = 1 / joules

    def add_cut(self, found: Outcomes, energy: Array, is_best: bool) -> None:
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
        typical_shortfall = self.blueprint.scaling.total_bits * float(emphasis(gap))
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
        factor = read_psd_block(self.model)
        covariance = factor @ factor.conj().T
        return covariance * self.blueprint.scenario.max_power / (np.trace(covariance).real or 1.0)

    def blended_prices(self) -> Prices:
        """The cuts' prices, weighted by their duals. By convexity their bound is at most θ."""
        weights = np.abs([self.model.dual[cut] for cut in self.model.cuts.values()])
        return Prices.of(weights @ np.array(self.cut_prices) / (weights.sum() or 1.0))
