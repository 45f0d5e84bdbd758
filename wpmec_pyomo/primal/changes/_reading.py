"""Read a solved model into a certified Solution."""

from typing import Any

import numpy as np
from pyomo.core import Constraint, Objective, Var
from pyomo.opt import SolutionStatus

from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.physics._harvesters import harvest
from wpmec_pyomo.primal.changes._certificate import prove
from wpmec_pyomo.primal.changes._changes import (
    Changes,
    first_broken,
    refuse_unread_keys,
    refuse_uses_of_q,
)
from wpmec_pyomo.primal.changes._linear import NoProof
from wpmec_pyomo.primal.model._origin import follow_data, origin_of, scheme_of
from wpmec_pyomo.primal.model._values import raw_violation, read_duals, read_points, read_prices
from wpmec_pyomo.proof._outcomes import Outcomes
from wpmec_pyomo.results._record import (
    INACCURATE,
    OPTIMAL,
    RESTRICTED,
    Marginals,
    ModelCertificate,
    Run,
)
from wpmec_pyomo.results._settings import DEFAULT_TOLERANCE, Settings
from wpmec_pyomo.results._solution import Solution
from wpmec_pyomo.results._verdict import amended, failure, overruled, settle, solutions
from wpmec_pyomo.scenario._scenario import frozen

_CONVERGED = (SolutionStatus.optimal, SolutionStatus.locallyOptimal, SolutionStatus.globallyOptimal)
_SOLVER_NAMES = {"scs": "scs", "clarabel": "clarabel", "wpmec.ipopt": "ipopt"}
# Trimming a converged point to exact feasibility costs less than this share of its bits.
_TRIM_ALLOWANCE = 1e-5
_UNSOLVED = (
    "No solver has loaded a solution into this model. Try reading the termination "
    "condition in the solver's results: the model may be infeasible."
)


def read_solution(model: Any, *, tolerance: float = DEFAULT_TOLERANCE) -> Solution:
    """The certified Solution at the values of a solved model from `build_model`.

    Its scenario has the parameters' present values. If the modeller changed the model itself,
    nothing is topped up, a converged answer that falls short of the unchanged problem's bound is
    "restricted", and `model_certificate` holds the changed model's own proof.
    """
    origin = origin_of(model)
    follow_data(model)
    scenario, batch = origin.scenario, origin.batch(scheme := scheme_of(model))
    settings = Settings(origin.formulation, scheme=scheme, tolerance=tolerance)
    changes = Changes.of(model, batch)
    refuse_unread_keys(model, changes)
    if batch.scheme.beams:
        refuse_uses_of_q(model, changes, scheme)
    loaded = _last_loaded(model)
    if loaded is None and not len(getattr(model, "dual", ())):
        return failure(scenario, settings, _UNSOLVED)
    points = read_points(model, origin.formulation, origin.layout, batch)
    prices = read_prices(model, batch) if _maximises_bits(model, changes) else None
    outcome = settle(batch, points, prices, settings, top_up=not changes.exist)
    name, _, word = str(getattr(loaded, "message", "")).partition(": ")
    run = Run(settings.method, _SOLVER_NAMES.get(name), solver_status=word)._replace(
        solver_bits=float(points.bits.sum()), solver_violation=raw_violation(batch, points)
    )
    broken = first_broken(model, changes) if changes.exist else None
    edit = None if loaded is None else _edit_since_solve(model, loaded, changes)
    if changes.exist and broken is None and edit is None:
        converged = loaded is not None and loaded.status in _CONVERGED
        return _changed_solution(model, changes, batch, outcome, settings, run, converged)
    (solution,) = solutions([scenario], outcome, settings, [run])
    if broken is not None:
        step = "Try solving it again"
        if broken.ctype is Var and broken.fixed:
            step = "It is fixed outside its bounds, so no allocation is feasible"
        return overruled(solution, f"The model's values break {broken.name}. {step}.")
    if edit is not None:
        advice = f"The model changed after its last solve, at {edit.name}. Try solving it again."
        return overruled(solution, advice)
    return solution


def _last_loaded(model: Any) -> Any:
    """Pyomo's record of the answer that the model holds, if there is one.

    core.scale_model, and Pyomo's newer solvers, set both values and duals and leave no record.
    """
    if not len(model.solutions):
        return None
    entries, duals = model.solutions[-1]._entry, getattr(model, "dual", {})
    rows = (pair for pair in entries["constraint"].values() if pair[0].ctype is Constraint)
    has_moved = any(v.value != entry["Value"] for v, entry in entries["variable"].values())
    if has_moved and any(c in duals and duals[c] != entry.get("Dual") for c, entry in rows):
        return None
    return model.solutions[-1]


def _maximises_bits(model: Any, changes: Changes) -> bool:
    return not any(part.ctype is Objective for parts in changes for part in parts)


def _edit_since_solve(model: Any, loaded: Any, changes: Changes) -> Any:
    """A component that the solver did not see as it now stands, if there is one."""
    if (ledger := origin_of(model).as_solved) is not None:
        since = Changes(*ledger.differences(model))
        for part in since.edited + since.removed + since.new_relations:
            return part
    # An unchanged model's certificate judges any values, wherever they came from.
    entries = loaded._entry["variable"].values() if changes.exist else ()
    return next((v for v, entry in entries if v.value != entry["Value"] and not v.fixed), None)


def _changed_solution(
    model: Any,
    changes: Changes,
    batch: Batch,
    outcome: Outcomes,
    settings: Settings,
    run: Run,
    converged: bool,
) -> Solution:
    scenario, tolerance = origin_of(model).scenario, settings.tolerance
    proof: ModelCertificate | None
    try:
        proof, prices, worst = prove(model, changes, batch, outcome, tolerance)
        where = f" at {worst.name}" if proof.violation > tolerance else ""
        note = (
            f"The changed model's own proof leaves a gap of {proof.gap:.1e} and a violation of "
            f"{proof.violation:.1e}{where}. Try tighter solver tolerances, or another solver."
        )
    except NoProof as reason:
        proof, prices = None, _solvers_prices(model, batch)
        note = f"The changed model has no proof, because {reason}."
    is_proved = proof is not None and proof.proves_optimal(tolerance)
    claimed = run.solver_bits or 0.0
    survived = claimed - outcome.total_bits[0] <= _TRIM_ALLOWANCE * outcome.upper_bound[0]
    shortfall = RESTRICTED if is_proved or (converged and survived) else INACCURATE
    (solution,) = solutions([scenario], outcome, settings, [run], shortfall)
    if is_proved:
        advice = solution.advice and (
            f"The model's own changes hold it {solution.gap:.2%} below the bound of the unchanged "
            "problem. For the changed model it is proved optimal: see model_certificate."
        )
    elif not survived and solution.status != OPTIMAL:
        advice = (
            f"The solver's {claimed:,.7g} bits break the scenario's own constraints, and were "
            "trimmed to fit. If the model's changes loosen those, try changing the scenario "
            f"instead; otherwise try tighter solver tolerances. {note}"
        )
    else:
        advice = note if proof else f"{note} {solution.advice}".strip()
    own = Marginals(frozen(prices[0]), frozen(prices[1]), frozen(prices[2]), prices[3])
    return amended(solution, advice=advice, own_prices=own, model_certificate=proof)


def _solvers_prices(model: Any, batch: Batch) -> Marginals:
    """The duals as they stand, with NaN where there is none."""
    (energy,), (received,) = read_prices(model, batch)
    if batch.scheme.beams:
        nodes, _, duration, watts, _ = batch.problem
        received = energy * [harvest(node, watts * node["reach"])[1] for node in nodes]
        power = duration * received @ nodes["reach"]
    else:
        (power,) = np.abs(read_duals(model, "power_budget", [None]))
    time = np.abs(read_duals(model, "time_budget", model.helpers))
    time = np.full(len(time), np.nan) if batch.scheme.slots else time
    return Marginals(energy, received, time, float(power))
