"""The two models of the method "split". Each declares its half of the problem."""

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

from wpmec_pyomo.backends._program import Outcome
from wpmec_pyomo.backends._registry import backend
from wpmec_pyomo.physics._allocation import Points
from wpmec_pyomo.physics._harvesters import harvest
from wpmec_pyomo.primal.methods._runner import Runner
from wpmec_pyomo.primal.model import _conic, _nlp
from wpmec_pyomo.primal.model._data import Layout, declare_data
from wpmec_pyomo.primal.model._fixings import impose
from wpmec_pyomo.primal.model._maths import declare_harvesters, declare_transmitter, declare_work
from wpmec_pyomo.primal.model._origin import CONIC, NLP, declare_suffixes, finished_parts
from wpmec_pyomo.primal.model._scaling import emphasis, state_sizes
from wpmec_pyomo.primal.model._sizes import Sizes
from wpmec_pyomo.primal.model._start import set_start
from wpmec_pyomo.primal.model._values import raw_violation, read_loads, read_prices
from wpmec_pyomo.proof._outcomes import Outcomes, Prices, certify_point, received_power, repair
from wpmec_pyomo.results._verdict import no_points, usable_prices
from wpmec_pyomo.scenario._scenario import Scenario
from wpmec_pyomo.scenario._values import Array
from wpmec_pyomo.solvers._base import Answer

_IPOPT_PREFIX = "ipopt."
# Shares of the usual start, tried in turn. Left to itself, Ipopt would push the smaller ones
# back out of the budgets.
_STARTS: tuple[tuple[float, dict[str, Any]], ...] = (
    (1.0, {}),
    (0.1, {"mu_init": 1e-4, "bound_push": 1e-6}),
    (1e-3, {"mu_strategy": "adaptive", "bound_push": 1e-6}),
)


def _new_model(name: str, formulation: str, scenario: Scenario, layout: Layout) -> Any:
    model = ConcreteModel(name)
    declare_data(model, scenario, layout)
    declare_suffixes(model, formulation)
    model.laws = Block(concrete=True)
    return model


class LoadProblem:
    """The exponential and cubic part, with the harvested energies as parameters."""

    answer: Answer
    energy: Array
    """The joules harvested in the last solve."""

    def __init__(self, scenario: Scenario, layout: Layout, sizes: Sizes, runner: Runner) -> None:
        self.layout, self.sizes, self.batch = layout, sizes, sizes.batch
        self.runner, self.solver = runner, runner.solver("ipopt")
        self.best_claim: tuple[float | None, float | None] = (None, None)
        """Ipopt's own bits and violation, in the solve that gave the most bits."""
        self._most_bits = -1.0
        m = self.model = _new_model("loads", NLP, scenario, layout)
        m.harvested = Param(m.nodes, mutable=True, initialize=0.0)
        declare_work(m, layout, _nlp)
        self.parts = finished_parts(m)
        impose(m, self.batch)
        accuracy = max(min(runner.settings.tolerance, 1e-4) / 1000, 1e-13)
        self.options = {"tol": accuracy, "max_iter": 500}
        for name, value in runner.settings.solver_options.items():
            if name.startswith(_IPOPT_PREFIX):
                self.options[name.removeprefix(_IPOPT_PREFIX)] = value

    def solve(self, factor: Array) -> Outcomes:
        batch, problem = self.batch, self.batch.problem
        arrivals = zip(problem.nodes, received_power(batch, factor[0]), strict=True)
        self.energy = problem.duration * np.array([harvest(*pair)[0] for pair in arrivals])
        self.model.harvested.store_values(dict(enumerate(self.energy.tolist())))
        state_sizes(self.parts, self.sizes)
        # An interior-point method starts badly from an optimum, so each solve starts afresh.
        for share, tuning in _STARTS:
            set_start(self.parts, self.layout, self.sizes, share)
            self.answer = self.runner.solve(self.solver, self.model, tuning | self.options, None)
            if self.answer.outcome in (Outcome.OPTIMAL, Outcome.TIME_LIMIT):
                break
        if not self.answer.has_point:
            return certify_point(batch, repair(batch, no_points(batch)), usable_prices(batch))
        points, prices = Points(*read_loads(self.model), factor), read_prices(self.model, batch)
        found = certify_point(batch, repair(batch, points), usable_prices(batch, prices))
        if found.total_bits[0] > self._most_bits:
            self._most_bits = found.total_bits[0]
            self.best_claim = float(points.bits.sum()), raw_violation(batch, points)
        return found


class BeamProblem:
    """The transmitter and the harvesters, as cones, under the cuts so far.

    Near the optimum the cuts are almost parallel, which stalls SCS. So they are written as
    departures from the cut at the best Q: θ = v̄ + λ̄·(E − Ē) − shortfall.
    """

    def __init__(self, scenario: Scenario, layout: Layout, sizes: Sizes, runner: Runner) -> None:
        self.sizes, self.runner = sizes, runner
        self.solver = runner.solver(str(runner.settings.solver))
        self.answer: Answer | None = None
        self.cut_prices: list[Array] = []
        m = self.model = _new_model("beams", CONIC, scenario, layout)
        declare_transmitter(m, layout, _conic, layout.channels(sizes.batch))
        declare_harvesters(m, layout, _conic)
        state_sizes(finished_parts(m), sizes)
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
        m.scaling_factor[m.gain] = 1 / sizes.total_bits
        for k, joules in enumerate((scenario.block_duration * sizes.harvests[2]).tolist()):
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
        typical_shortfall = self.sizes.total_bits * float(emphasis(gap))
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
        return covariance * self.sizes.problem.power / (np.trace(covariance).real or 1.0)

    def blended_prices(self) -> Prices:
        """The cuts' prices, weighted by their duals. By convexity their bound is at most θ."""
        weights = np.abs([self.model.dual[cut] for cut in self.model.cuts.values()])
        blend = weights @ np.array(self.cut_prices) / (weights.sum() or 1.0)
        return Prices.of(blend, read_prices(self.model, self.sizes.batch).received[0])
