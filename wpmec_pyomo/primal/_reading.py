"""Read a solved model into a certified Solution."""

from typing import Any

import numpy as np
from pyomo.core import value
from pyomo.opt import SolutionStatus

from wpmec_pyomo.physics._allocation import Points
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.primal._changes import first_broken
from wpmec_pyomo.primal._model import origin_of
from wpmec_pyomo.primal._schemes import fixings, scheme_of
from wpmec_pyomo.proof._outcomes import Outcomes, Prices
from wpmec_pyomo.results._record import INACCURATE, OPTIMAL, RESTRICTED, Run
from wpmec_pyomo.results._settings import DEFAULT_TOLERANCE, Settings
from wpmec_pyomo.results._solution import Solution
from wpmec_pyomo.results._verdict import failure, overruled, settle, solutions
from wpmec_pyomo.scenario._values import Array

_CONVERGED = (SolutionStatus.optimal, SolutionStatus.locallyOptimal, SolutionStatus.globallyOptimal)
_SOLVER_NAMES = {"scs": "scs", "clarabel": "clarabel", "wpmec.ipopt": "ipopt"}
# Trimming a converged point to exact feasibility costs less than this share of its bits.
_TRIM_ALLOWANCE = 1e-5


def read_solution(model: Any, *, tolerance: float = DEFAULT_TOLERANCE) -> Solution:
    """The certified Solution at the values of a solved model from `build_model`.

    If the modeller changed the model, nothing is topped up, and a converged answer that falls
    short of the unchanged problem's bound is "restricted".
    """
    origin, scheme = origin_of(model), scheme_of(model)
    scenario = origin.blueprint.scenario
    batch = Batch.of(scenario, scheme=scheme)
    settings = Settings(origin.formulation.name, scheme=scheme, tolerance=tolerance)
    if not len(model.solutions):
        return failure(
            scenario,
            settings,
            "No solver has loaded a solution into this model. Try reading the termination "
            "condition in the solver's results: the model may be infeasible.",
        )
    fixed = [variable for variable, _ in fixings(model, scheme)]
    changes = origin.ledger.changes(model, fixed) if origin.ledger else []
    points, loaded = read_points(model), model.solutions[-1]
    outcome = settle(batch, points, read_prices(model), settings, top_up=not changes)
    name, _, word = str(getattr(loaded, "message", "")).partition(": ")
    claimed = float(points.bits.sum())
    run = Run(settings.method, _SOLVER_NAMES.get(name), solver_status=word, solver_bits=claimed)
    if not changes:
        return solutions([scenario], outcome, settings, [run])[0]
    survived = _survived_trimming(outcome, claimed)
    sound = loaded.status in _CONVERGED and survived
    (solution,) = solutions(
        [scenario], outcome, settings, [run], RESTRICTED if sound else INACCURATE
    )
    if (broken := first_broken(model, changes)) is not None:
        return overruled(solution, f"The model's values break {broken.name}. Try solving it again.")
    if not _solved_as_it_stands(model, loaded) and solution.status == RESTRICTED:
        return overruled(solution, "The model changed after its last solve. Try solving it again.")
    if not survived and solution.status != OPTIMAL:
        return overruled(
            solution,
            f"The solver's {claimed:,.7g} bits break the scenario's own constraints, and were "
            "trimmed to fit. If the model's changes loosen those, try changing the scenario "
            "instead; otherwise try tighter solver tolerances.",
        )
    return solution


def _survived_trimming(outcome: Outcomes, claimed: float) -> bool:
    return bool(claimed - outcome.total_bits[0] <= _TRIM_ALLOWANCE * outcome.upper_bound[0])


def _solved_as_it_stands(model: Any, loaded: Any) -> bool:
    """Whether the values are still the solver's, and it saw the same constraints."""
    entries = loaded._entry
    unmoved = all(v.value == entry["Value"] for v, entry in entries["variable"].values())
    seen = [part for part, _ in entries["constraint"].values()]
    return unmoved and all(part.active and part.model() is model for part in seen)


def read_loads(model: Any) -> tuple[Array, Array]:
    bits = np.array([[variable.value or 0.0 for variable in model.bits.values()]], float)
    slots = np.array([variable.value or 0.0 for variable in model.slot.values()], float)
    return bits, slots.reshape(1, len(model.helpers), 3)


def read_points(model: Any) -> Points:
    origin = origin_of(model)
    factor = origin.blueprint.on_antennas(origin.formulation.beams.read(model))
    return Points(*read_loads(model), factor[None])


def read_prices(model: Any) -> Prices:
    """The duals of the energy budgets, which are in bits per joule. NaN where there is none."""
    duals, budgets = getattr(model, "dual", {}), getattr(model, "energy_budget", {})
    found = [duals.get(budgets[k], np.nan) if k in budgets else np.nan for k in model.nodes]
    # Solvers differ in the sign that they give the duals of a maximisation.
    return Prices.of(np.abs([value(dual) for dual in found]))
