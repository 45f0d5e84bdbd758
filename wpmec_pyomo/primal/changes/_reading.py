"""Read a solved model into a certified Solution."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core import Constraint, Objective, Var, value
from pyomo.opt import SolutionStatus

from wpmec_pyomo.numerics._rounding import gap_text, rounded_down, rounded_up
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.physics._laws import harvest
from wpmec_pyomo.physics._network import objective_value
from wpmec_pyomo.physics._schemes import scheme_named
from wpmec_pyomo.primal.changes._certificate import better_objective, prove
from wpmec_pyomo.primal.changes._changes import (
    ModelChanges,
    ReturnedPoint,
    bounds_of,
    refuse_unread_keys,
    uses_of_q,
)
from wpmec_pyomo.primal.changes._choices import choices, chosen_routes, scheme_kept
from wpmec_pyomo.primal.changes._linear import LinearChanges, NotProvableError
from wpmec_pyomo.primal.model._data import ModelStructure
from wpmec_pyomo.primal.model._snapshot import ModelSnapshot, name_of
from wpmec_pyomo.primal.model._state import scheme_of, state_of, sync_with_parameters
from wpmec_pyomo.primal.model._values import (
    marginal_values,
    raw_violation,
    read_allocation,
    read_duals,
    read_prices,
    with_whole_block,
)
from wpmec_pyomo.proof._evaluation import repair_and_certify
from wpmec_pyomo.proof._results import DEFAULT_TOLERANCE, Results, Run
from wpmec_pyomo.proof._tightening import proved
from wpmec_pyomo.results._settings import Settings
from wpmec_pyomo.results._solution import Solution, amended, failure, overruled, solutions
from wpmec_pyomo.results._status import OPTIMAL, RESTRICTED, ModelCertificate
from wpmec_pyomo.scenario._errors import ScenarioError

_CONVERGED = (SolutionStatus.optimal, SolutionStatus.locallyOptimal, SolutionStatus.globallyOptimal)
_SOLVER_NAMES = {"scs": "scs", "clarabel": "clarabel", "wpmec.ipopt": "ipopt"}
# Trimming a converged point to exact feasibility costs less than this share of its bits.
_TRIM_ALLOWANCE = 1e-5
# A constraint that is broken by less than this holds, however small the tolerance.
_SLACK = 1e-6
_UNSOLVED = (
    "No solver has loaded a solution into this model. Try solving it. If you did, read the "
    "termination condition in the solver's results: the model may be infeasible."
)
_THROUGH_SLACK = (
    "The model's laws are inequalities, and a solver can meet a constraint through their slack. "
    "Try stating it in bits and slot."
)
_TRY_AGAIN = "Try tighter solver tolerances, or another solver."


def read_solution(model: Any, *, tolerance: float = DEFAULT_TOLERANCE) -> Solution:
    """Read the allocation from a solved model, and certify it.

    Parameters
    ----------
    model : pyomo.environ.ConcreteModel
        A model from `build_model`, or an instance of `abstract_model`, with a solver's answer.
    tolerance : float
        The largest relative gap that counts as optimal.

    Returns
    -------
    Solution
        Its scenario has the parameters' present values. If you changed the model itself, the
        allocation is only trimmed, never topped up, and `model_certificate` holds the changed
        model's proof where the changes allow one. An answer that meets your constraints and
        passes every check, but falls short of the unchanged problem's bound, is "restricted".
        With the binaries `uses`, that bound is the one for all routes used together.

    Raises
    ------
    ScenarioError
        If the model has a change that cannot take effect, or has lost a variable or parameter.
    ValueError
        If the model is not this package's, or was last solved as a block of a larger model.

    Warns
    -----
    UserWarning
        If a change uses entries of Q or V that do not stand for antennas.
    """
    state = state_of(model)
    sync_with_parameters(model)
    scenario, batch = state.scenario, state.batch(scheme := scheme_of(model))
    settings = Settings(state.formulation, scheme=scheme, tolerance=tolerance)
    changes = ModelChanges.of(model, batch, now := ModelSnapshot(model))
    refuse_unread_keys(model, changes)
    for part in uses_of_q(model, changes) if batch.scheme.beams else ():
        raise ScenarioError(
            f"{part.name}: is about Q, which has no part in the model once the scheme "
            f"{scheme} fixes the beams; remove it, or undo the transformation"
        )
    loaded = _last_loaded(model)
    if model.parent_block() is not None and (loaded is None or _moved(loaded) is not None):
        raise ValueError(
            f"{model.name} is a block of a larger model, and was not last solved on its own. "
            "Nothing can be proved of one block's share in a larger solve; take the values from "
            "its variables, such as bits and slot"
        )
    # core.scale_model leaves no record, and a mixed-integer solver no duals, but only its choices.
    has_chosen = any(number and not use.fixed for use, number in choices(model))
    if loaded is None and not (len(getattr(model, "dual", ())) or has_chosen):
        return failure(scenario, settings, _UNSOLVED)
    raw = read_allocation(model, state.formulation, state.structure, batch)
    prices = read_prices(model, batch) if _maximises_bits(model, changes) else (np.array(np.nan),)
    name, _, word = str(getattr(loaded, "message", "")).partition(": ")
    run = Run(
        settings.method,
        _SOLVER_NAMES.get(name),
        solver_status=word,
        solver_bits=objective_value(batch.network, raw.bits.reshape(batch.users, -1).sum(axis=1)),
        solver_violation=raw_violation(batch, raw),
    )
    results = _repaired(model, changes, batch, raw.with_prices(*prices), tolerance).with_run(run)
    if (kept := scheme_kept(model, batch, results.bits)) != scheme:
        settings = replace(settings, scheme=kept)
    point = ReturnedPoint(model, changes, batch, results) if changes.exist else None
    edit = None if loaded is None else _edit_since_solve(model, loaded, changes, now)
    objection = _objection(model, point, edit, tolerance)
    if point is not None and objection is None:
        converged = loaded is not None and loaded.status in _CONVERGED
        return _changed_solution(model, changes, point, batch, results, settings, converged)
    (solution,) = solutions([scenario], results, settings)
    return solution if objection is None else overruled(solution, objection)


def _repaired(
    model: Any, changes: ModelChanges, batch: Batch, raw: Results, tolerance: float
) -> Results:
    """A feasible allocation on the chosen routes, with a bound that holds for all routes."""
    routes = chosen_routes(model)
    top_up = not changes.exist or (routes is not None and changes.are_only(model._added.values()))
    found = with_whole_block(batch, raw)
    if not top_up:
        found = found._replace(charging_time=np.fmin(found.charging_time, raw.charging_time))
    if routes is not None:
        found = repair_and_certify(batch.with_routes(routes), found, top_up=top_up)
        found, top_up = found.with_prices_of(raw), False
    return proved(batch, found, tolerance, top_up=top_up)


def _objection(model: Any, point: ReturnedPoint | None, edit: Any, tolerance: float) -> str | None:
    """Why the model's values are no answer to what the modeller asks, if they are not."""
    state = state_of(model)
    if point and state.structure.is_rotated and (part := point.basis_dependent()) is not None:
        advice = (
            f"{part.name} uses entries of Q or V, whose rows in this model are a basis of the "
            f"channels' span and not the {state.scenario.antennas} antennas, so it has no proof. "
            'Build the model with basis="full", or use sent_power for the trace.'
        )
        warnings.warn(advice, stacklevel=3)
        return advice
    if edit is None:
        return None
    violation, worst = point.worst_violation() if point else (0.0, edit)
    broken = f" Its values break {worst.name}." if violation > max(tolerance, _SLACK) else ""
    return (
        f"The model changed after its last solve, at {name_of(edit)}.{broken} Try solving it again."
    )


def _last_loaded(model: Any) -> Any:
    """Pyomo's record of the answer that the model holds, if there is one.

    core.scale_model, and Pyomo's newer solvers, set both values and duals and leave no record.
    """
    if not len(getattr(model, "solutions", ())):
        return None
    entries, duals = model.solutions[-1]._entry, getattr(model, "dual", {})
    rows = (pair for pair in entries["constraint"].values() if pair[0].ctype is Constraint)
    has_moved = any(v.value != entry["Value"] for v, entry in entries["variable"].values())
    if has_moved and any(c in duals and duals[c] != entry.get("Dual") for c, entry in rows):
        return None
    return model.solutions[-1]


def _moved(loaded: Any) -> Any:
    """A free variable that no longer has the solver's value, if there is one."""
    entries = loaded._entry["variable"].values()
    return next((v for v, entry in entries if v.value != entry["Value"] and not v.fixed), None)


def _maximises_bits(model: Any, changes: ModelChanges) -> bool:
    return not any(part.ctype is Objective for parts in changes for part in parts)


def _edit_since_solve(model: Any, loaded: Any, changes: ModelChanges, now: ModelSnapshot) -> Any:
    """A component that the solver did not see as it now stands, if there is one."""
    if (snapshot := state_of(model).as_solved) is not None:
        since = ModelChanges(*snapshot.differences(now, True))
        for part in since.edited + since.removed + since.new_relations:
            return part
    # An unchanged model's certificate judges any values, wherever they came from.
    return _moved(loaded) if changes.exist else None


def _changed_solution(
    model: Any,
    changes: ModelChanges,
    point: ReturnedPoint,
    batch: Batch,
    results: Results,
    settings: Settings,
    converged: bool,
) -> Solution:
    """The answer is "optimal" or "restricted" only if it passes every check that it allows."""
    state, tolerance = state_of(model), settings.tolerance
    certificate: ModelCertificate | None = None
    prices, no_proof, is_best_on_routes = None, None, False
    try:
        linear = LinearChanges(model, changes, point)
    except NotProvableError as reason:
        no_proof, share = reason, max(tolerance, _TRIM_ALLOWANCE)
        doubt = _doubt_without_proof(model, point, share, converged)
        better = None if doubt else better_objective(model, changes, point, batch, results, share)
        if better is not None:
            doubt = f"A feasible point nearby has the better objective {better:.7g}. {_TRY_AGAIN}"
    else:
        proof, prices, unbounded = prove(model, linear, point, batch, results, tolerance)
        is_closed = proof.gap <= tolerance or (proof.bound == 0 and _is_zero(linear, point))
        doubt = None if is_closed else _gap_advice(proof, state.structure, linear)
        if unbounded is not None:
            no_proof = NotProvableError(unbounded, "needs a lower and an upper bound")
        elif prices is None:
            no_proof = NotProvableError(
                linear.objective, "has no finite bound at the multipliers found"
            )
        elif linear.assumed:
            is_best_on_routes = is_closed
        else:
            certificate = proof
    (solution,) = solutions([state.scenario], results, settings, RESTRICTED)
    if solution.status == OPTIMAL and _maximises_bits(model, changes):
        doubt = None  # No allocation computes more bits, whatever the constraints.
    elif (doubt or no_proof) and (claimed := solution.solver_bits or 0.0) > (
        results.objective[0] + _TRIM_ALLOWANCE * results.upper_bound[0]
    ):
        bits = "bits" if solution.objective == solution.total_bits else "weighted bits"
        doubt = (
            f"The solver's {claimed:,.7g} {bits} break the scenario's own constraints, and were "
            "trimmed to fit. If the model's changes loosen those, try changing the scenario "
            "instead; otherwise try tighter solver tolerances."
        )
    doubts = [text for text in (_broken_constraint(point, tolerance, no_proof), doubt) if text]
    notes = [f"The changed model has no proof, because {no_proof}."] if no_proof else []
    if doubts:
        solution = overruled(solution, " ".join(doubts + notes))
    elif is_best_on_routes and solution.status == RESTRICTED:
        advice = (
            "The allocation is proved optimal on the routes in `uses`, but their choice is not. "
            f"It is {solution.gap:.2%} below the bound for all routes used together."
        )
        solution = amended(solution, advice=advice)
    elif certificate is None or not certificate.gap <= tolerance:
        solution = amended(solution, advice=" ".join([*notes, solution.advice]).strip())
    elif solution.status == RESTRICTED:
        advice = (
            f"The model's own changes hold it {solution.gap:.2%} below the bound of the unchanged "
            "problem. For the changed model it is proved optimal: see model_certificate."
        )
        solution = amended(solution, advice=advice)
    if scheme_named(solution.scheme).exclusive and solution.status != OPTIMAL:
        search = f'wp.solve(scenario, scheme="{solution.scheme}") finds and proves the best routes'
        search += "." if changes.are_only(model._added.values()) else ", without your changes."
        solution = amended(solution, advice=f"{solution.advice} {search}")
    prices = prices or _solvers_prices(model, changes, batch, results)
    return amended(solution, marginal_values=prices, model_certificate=certificate)


def _broken_constraint(point: ReturnedPoint, tolerance: float, no_proof: Any) -> str | None:
    violation, worst = point.worst_violation()
    if violation <= max(tolerance, _SLACK):
        return None
    is_fixed = worst.ctype is Var and worst.fixed
    if is_fixed and worst.value != np.clip(worst.value, *bounds_of(worst)):
        return (
            f"The model's values break {worst.name}. It is fixed outside its bounds, so no "
            "allocation is feasible."
        )
    step = _TRY_AGAIN if no_proof is None or violation < 1e-3 else _THROUGH_SLACK
    return (
        f"By the true laws, the allocation has a violation of {violation:.1e} at {worst.name}. "
        + step
    )


def _is_zero(linear: LinearChanges, point: ReturnedPoint) -> bool:
    """Whether each term of the objective is 0 to rounding, which no relative gap can show."""
    members = map(linear.member, linear.maximand.terms)
    return not linear.maximand.constant and all(
        abs(point.value(member)) <= 1e-12 * point.ceiling(member) for member in members
    )


def _gap_advice(proof: ModelCertificate, structure: ModelStructure, linear: LinearChanges) -> str:
    rewards_power = any(
        weight > 0 and linear.columns[number].quantity in ("sent_power", "q_real")
        for form in (linear.maximand, *(row.form for row in linear.rows))
        for number, weight in form.terms.items()
    )
    bound = (rounded_up if proof.bound >= proof.objective else rounded_down)(proof.bound, 7)
    advice = (
        f"The changed model's objective is {proof.objective:.7g} and its bound {bound:.7g}, "
        f"which leaves a gap of {gap_text(proof.gap)}. {_TRY_AGAIN}"
    )
    if structure.is_rotated and rewards_power:
        advice += ' If power may be sent where it reaches nobody, use basis="full".'
    return advice


def _doubt_without_proof(
    model: Any, point: ReturnedPoint, share: float, converged: bool
) -> str | None:
    """The solver's word counts only if it converged, and about the objective's true value."""
    if not converged:
        return "No solver has reported an optimum at these values. Try solving the model again."
    for objective in model.component_data_objects(Objective, active=True):
        if not point.departure(objective.expr) <= share:
            return (
                f"By the true laws {objective.name} is {point.value(objective.expr):.7g}, and not "
                f"the solver's {value(objective, exception=False):.7g}."
            )
    return None


def _solvers_prices(model: Any, changes: ModelChanges, batch: Batch, results: Results) -> Results:
    """The prices in the solver's own duals, with NaN where there is none."""
    network, nodes, charging = batch.network, batch.network.nodes, results.charging_time.item()
    energy, received, bit = read_prices(model, batch)
    energy[nodes["mains_powered"]] = received[nodes["mains_powered"]] = 0.0
    if batch.scheme.beams:
        slopes = [harvest(node, network.power * node["beam_gain"])[1] for node in nodes]
        received = energy * slopes
        power = charging * received @ nodes["beam_gain"]
    else:
        power = abs(read_duals(model, "power_budget", [None]).item()) * charging / network.duration
    time = np.abs(read_duals(model, "time_budget", model.nodes))
    time = np.full(len(time), np.nan) if batch.scheme.slots else time
    found = marginal_values(batch, energy, received, time, power)
    weights = nodes["weight"][: batch.users] if _maximises_bits(model, changes) else np.nan
    found.bit_prices[0] = bit if network.max_min else weights
    return found
