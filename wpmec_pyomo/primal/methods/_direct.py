"""The methods "conic" and "nlp": one model and one solver.

An answer that the certificate does not prove is followed by another attempt with the same
solver, scaled around the best answer so far and, for the NLP, from another starting point.
"""

import math
import time
from typing import Any

from wpmec_pyomo._interrupts import unlogged_interrupt
from wpmec_pyomo.backends import backend
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.primal.methods._runner import IPOPT_STARTS, SolverRunner
from wpmec_pyomo.primal.model._cache import cached_model
from wpmec_pyomo.primal.model._data import ModelStructure
from wpmec_pyomo.primal.model._scaling import TypicalSizes
from wpmec_pyomo.primal.model._state import NLP
from wpmec_pyomo.primal.model._values import raw_violation, read_prices, with_whole_block
from wpmec_pyomo.proof._results import Results
from wpmec_pyomo.proof._tightening import no_answer, proved
from wpmec_pyomo.results._settings import Settings

# For each attempt, the exponent below which the conic formulation uses a power series.
_SERIES_BELOW = (0.02, 0.1, 0.3, 0.01, 0.1)


@unlogged_interrupt()
def solve(batch: Batch, settings: Settings) -> Results:
    runner = SolverRunner(settings)
    solver = runner.solver(str(settings.solver))
    estimate = sizes = TypicalSizes.estimate(batch)
    best, history = None, []
    for attempt, threshold in enumerate(_SERIES_BELOW):
        left = settings.max_iterations and settings.max_iterations - (runner.iterations or 0)
        options = {**solver_tuning(settings, attempt), **settings.solver_options}
        start = time.perf_counter()
        structure = ModelStructure.of(batch, extra_columns=attempt * (settings.method == NLP))
        with cached_model(settings.method, structure, batch) as reusable:
            model = reusable.prepare(sizes, threshold)
            runner.build_seconds += time.perf_counter() - start
            answer = runner.solve(solver, model, options, left)
            raw = reusable.allocation() if answer.has_point else None
            prices = read_prices(model, batch)
        point = no_answer(batch) if raw is None else with_whole_block(batch, raw)
        found = proved(batch, point.with_prices(*prices), settings.tolerance)
        if best is None or found.gap[0] < best.gap[0]:
            best, best_answer, best_raw = found, answer, raw
        iterations = runner.iterations or 0
        history.append((iterations, best.objective.item(), best.upper_bound.item()))
        exhausted = iterations >= (settings.max_iterations or math.inf)
        if best.certified(settings.tolerance)[0] or exhausted or runner.out_of_time:
            break
        sizes = estimate.around(found if found.gap[0] < 0.5 else best)
    assert best is not None
    violation = best_raw and raw_violation(batch, best_raw)
    run = runner.run(best_answer, history=tuple(history), solver_violation=violation)
    return best.with_run(run, runner.iterations)


def solver_tuning(settings: Settings, attempt: int) -> dict[str, Any]:
    """Ask the solver for a little more than the tolerance, and for more on each new attempt."""
    accuracy = max(min(settings.tolerance, 1e-4) * 10.0 ** -(2 + attempt), 1e-13)
    if settings.solver == "scs":
        steps = {"max_iters": 10_000 * (1 + attempt), "acceleration_lookback": 10 * (attempt == 2)}
        return backend("scs").tolerances(accuracy) | steps
    if settings.solver == "clarabel":
        return backend("clarabel").tolerances(accuracy)
    if settings.solver == "ipopt":
        return {"tol": accuracy, "max_iter": 500} | IPOPT_STARTS[attempt % len(IPOPT_STARTS)]
    return {}
