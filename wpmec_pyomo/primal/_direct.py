"""The methods "conic" and "nlp": one model and one solver.

An answer that the certificate does not prove is followed by another attempt with the same
solver, scaled around the best answer so far and, for the NLP, from another starting point.
"""

from dataclasses import replace
from typing import Any

from pyomo.core import ConcreteModel

from wpmec_pyomo.backends._registry import backend
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.primal._model import FORMULATIONS, add_problem
from wpmec_pyomo.primal._parts import Blueprint
from wpmec_pyomo.primal._reading import read_points, read_prices
from wpmec_pyomo.primal._runner import Runner
from wpmec_pyomo.primal._scaling import Scaling
from wpmec_pyomo.primal._schemes import apply_scheme
from wpmec_pyomo.results._settings import Settings
from wpmec_pyomo.results._solution import Solution
from wpmec_pyomo.results._verdict import no_points, settle, solutions
from wpmec_pyomo.scenario._scenario import Scenario

# For each attempt, the exponent below which the conic formulation uses a power series.
_SERIES_BELOW = (0.02, 0.1, 0.3, 0.01, 0.1)


def solve(scenario: Scenario, settings: Settings) -> Solution:
    runner, batch = Runner(settings), Batch.of(scenario, scheme=settings.scheme)
    solver = runner.solver(str(settings.solver))
    estimate = scaling = Scaling.estimate(batch, settings.scheme)
    best, history = None, []
    for attempt, threshold in enumerate(_SERIES_BELOW):
        with runner.building():
            scaling = replace(scaling, series_below=threshold)
            blueprint = Blueprint(scenario, Batch.of(scenario), scaling, restart=attempt)
            model = add_problem(ConcreteModel(), blueprint, FORMULATIONS[settings.method])
            apply_scheme(model, settings.scheme)
        left = settings.max_iterations and settings.max_iterations - (runner.iterations or 0)
        options = {**solver_tuning(settings, attempt), **settings.solver_options}
        answer = runner.solve(solver, model, options, left)
        if answer.has_point:
            outcome = settle(batch, read_points(model), read_prices(model), settings)
        else:
            outcome = settle(batch, no_points(batch), None, settings)
        if best is None or outcome.gap[0] < best.gap[0]:
            best, best_answer = outcome, answer
        iterations = runner.iterations or 0
        history.append((iterations, best.total_bits.item(), best.upper_bound.item()))
        exhausted = iterations >= (settings.max_iterations or float("inf"))
        if best.certified(settings.tolerance)[0] or exhausted or runner.out_of_time:
            break
        scaling = estimate.around(batch, outcome if outcome.gap[0] < 0.5 else best)
    assert best is not None
    run = runner.run(best_answer, history=tuple(history))
    return solutions([scenario], best, settings, [run])[0]


def solver_tuning(settings: Settings, attempt: int) -> dict[str, Any]:
    """Ask the solver for a little more than the tolerance, and for more on each new attempt."""
    accuracy = max(min(settings.tolerance, 1e-4) * 10.0 ** -(2 + attempt), 1e-13)
    if settings.solver == "scs":
        steps = {"max_iters": 10_000 * (1 + attempt), "acceleration_lookback": 10 * (attempt == 2)}
        return backend("scs").tolerances(accuracy) | steps
    if settings.solver == "clarabel":
        return backend("clarabel").tolerances(accuracy)
    if settings.solver == "ipopt":
        return {"tol": accuracy, "max_iter": 500}
    return {}
