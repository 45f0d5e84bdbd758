"""Test a solver's verdict in the model's own units, and say how to scale if it fails.

Every residual is compared with the terms that it is made of, at the answer itself. So a verdict
that passes is exact for data within a small relative change, whatever scaling led to it.
"""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from wpmec_pyomo.backends._feasibility import ConicConstraints, Residuals, Triplets
from wpmec_pyomo.backends._program import Array, Controls, ProgramResult
from wpmec_pyomo.backends._scaling import Scaling


class Tolerances(NamedTuple):
    gap: float
    """Of the objective. Rows get a tenth of it, and reduced costs a hundred times as much."""
    zero: float
    """An objective that this relative change of the point would explain counts as 0."""


class Linearisation(NamedTuple):
    """A program at a point. It minimises, and its linear rows are = 0 or ≥ 0."""

    constraints: ConicConstraints
    cost: float
    gradient: Array


class Program(Protocol):
    """A cone program or a smooth one. Multipliers are those of `Linearisation.constraints`."""

    has_cost: bool
    is_convex: bool
    """Whether that is known. Otherwise the verdicts are local."""

    def scalings(self) -> Iterator[Scaling]:
        """Those to start from, the most promising first."""

    def solve_once(self, scaling: Scaling, controls: Controls) -> tuple[ProgramResult, Scaling]:
        """The result in the model's units, and the scaling with its cost factor filled in."""

    def linearised(self, x: Array) -> Linearisation: ...

    def curvature(self, x: Array, multipliers: Array, cost_weight: float) -> Array:
        """|H|·|x| or less, for the Hessian H of the Lagrangian."""

    def curved_directions(self) -> Triplets:
        """The program is linear, apart from cones, along any direction that this maps to 0."""

    def without_cost(self) -> "Program": ...


class Verification(NamedTuple):
    """What a test found: a verified point and multipliers, or else a failed_at and a rescaling."""

    x: Array
    multipliers: Array
    failed_at: tuple[str, int] | None = None
    """A "row" or a "column" and its number, or the "cost"."""
    rescaling: Scaling | None = None
    is_feasible: bool = False


def verify_optimum(
    program: Program, x: Array, y: Array, scaling: Scaling, tolerances: Tolerances
) -> Verification:
    """An optimum of 0 shows only once the noise around the bounds and around 0 is removed."""
    local = program.linearised(x)
    found = _verify_point(program, local, x, y, scaling, tolerances)
    if found.failed_at is None or abs(local.gradient) @ abs(x) * scaling.cost_factor > 1e-3:
        return found
    lower, upper = local.constraints.bounds.limits
    for noise in (1e-6, 1e-3):
        snapped = x
        for end in (lower, upper, np.clip(0.0, lower, upper)):
            snapped = np.where(abs(x - end) <= noise * scaling.sizes, end, snapped)
        there = program.linearised(snapped)
        # On a curved objective, 0 may be a maximum between two nearby minima.
        if there.cost <= local.cost + abs(local.cost) * 0.5 or program.is_convex:
            again = _verify_point(program, there, snapped, y, scaling, tolerances)
            if again.failed_at is None:
                return again
    return found


def _verify_point(
    program: Program,
    local: Linearisation,
    given: Array,
    y: Array,
    scaling: Scaling,
    tolerances: Tolerances,
) -> Verification:
    """The Karush–Kuhn–Tucker conditions: feasibility, stationarity and complementarity."""
    constraints, sizes = local.constraints, scaling.sizes
    has_cost = program.has_cost
    y = y if has_cost else np.zeros(len(y))
    cost_terms, curvature = abs(local.gradient) @ abs(given), program.curvature(given, y, 1.0)
    terms = cost_terms + abs(y) @ (constraints.matrix.terms(given) + abs(constraints.offset))
    quadratic_terms = curvature @ abs(given)
    # Where the objective is a small difference of large terms, the rows must be as exact.
    share = min(1.0, 1e3 * abs(local.cost) / (terms or 1e-300))
    tolerance = max(tolerances.gap / 10 * (share if has_cost else 1.0), tolerances.zero)
    primal = constraints.repaired(given, sizes, constraints.bounds.limits, tolerance)
    x, there = primal.point, local
    if not np.array_equal(x, given):
        there = program.linearised(x)
        if there.constraints is not constraints:
            primal = (constraints := there.constraints).residuals(x, sizes, tolerance)

    size = min(
        abs(there.cost), max(terms, quadratic_terms)
    )  # A constant in the objective does not count.
    allowed_gap = tolerances.gap * size + 1e-15 * terms
    if (
        abs(there.cost)
        <= tolerances.zero * terms + min(1e4 * tolerances.zero**2, 1e-16) * quadratic_terms
    ):
        allowed_gap = tolerances.zero * (terms + 1e2 * quadratic_terms)
    slacks = primal.values[: len(y)]
    distances = np.minimum(abs(x), abs(x - scaling.origin) + sizes)
    scale = 1 / scaling.cost_factor
    kept = np.where(_complementarity(constraints, y, slacks)[1] > allowed_gap, 0.0, y)
    dual, multipliers = _stationarity(
        there, kept, x, sizes, scale, allowed_gap, tolerances.gap, curvature
    )
    residual = there.gradient - constraints.matrix.transposed().times(multipliers)
    gap = _complementarity(constraints, multipliers, slacks)[0] + abs(residual) @ distances
    if primal.holds and dual.holds and gap <= allowed_gap:
        return Verification(x, multipliers)

    is_not_stationary = dual.is_violated[len(y) : len(y) + len(x)]
    failed_at = ("cost", 0)
    if not primal.holds:
        failed_at = ("row", int(primal.origins[primal.is_violated][0]))
    elif is_not_stationary.any():
        failed_at = ("column", int(np.argmax(is_not_stationary)))
    size = max(
        min(abs(local.cost), max(terms, quadratic_terms)), 1e-9 * terms, 1e-18 * quadratic_terms
    )
    rescaling = _rescaling_around(
        local, primal, given, y, is_not_stationary, curvature, size, scaling
    )
    return Verification(given, y, failed_at, rescaling, primal.holds)


def _complementarity(constraints: ConicConstraints, y: Array, slacks: Array) -> tuple[float, Array]:
    """Σ|y·s| over the rows and cones, and for each row the term that it is part of."""
    groups = constraints.groups
    products = abs(np.bincount(groups, y * slacks, len(y)))
    is_equation = constraints.is_nonnegative & constraints.is_nonpositive
    return float(products.sum()), np.where(is_equation, 0.0, products[groups])


def _stationarity(
    local: Linearisation,
    y: Array,
    x: Array,
    sizes: Array,
    scale: float,
    allowed_gap: float,
    tolerance: float,
    curvature: Array,
) -> tuple[Residuals, Array]:
    """Multipliers near y that balance the gradient, with the bounds' own worked out anew."""
    constraints = local.constraints
    matrix, (limits, entries, is_bound) = constraints.matrix, constraints.bounds
    transposed = matrix.transposed()
    y = np.where(is_bound, 0.0, y)
    reduced = local.gradient - transposed.times(y)
    # A bound may take up a reduced cost if it is near enough to keep the gap within the allowed_gap.
    may_bind = abs(reduced * (x - limits)) <= allowed_gap
    signs = ~may_bind[1], ~may_bind[0]
    slack = tolerance / 10 * curvature
    dual = _dual_residuals(
        constraints, local.gradient, signs, y, is_bound, sizes, scale, 1e2 * tolerance, slack
    )
    y, reduced = dual.point.copy(), dual.values[len(y) : len(y) + len(x)]
    binding = np.flatnonzero(np.where(reduced > 0, may_bind[0], may_bind[1]))
    binding_entries = entries[(reduced[binding] <= 0).astype(int), binding]
    y[matrix.rows[binding_entries]] = reduced[binding] / matrix.values[binding_entries]
    return dual, y


def _dual_residuals(
    constraints: ConicConstraints,
    gradient: Array,
    signs: tuple[Array, Array],
    y: Array,
    is_zero: Array,
    sizes: Array,
    scale: float,
    tolerance: float,
    slack: Array,
) -> Residuals:
    """The rows are the multipliers, in the dual cones, and then the reduced costs."""
    matrix, count = constraints.matrix, len(y)
    each, nowhere = np.arange(count), np.zeros(count, bool)
    rows = Triplets(each, each, np.ones(count), (count, count)).above(
        Triplets(matrix.columns, matrix.rows, -matrix.values, matrix.shape[::-1])
    )
    zeros = np.zeros(count)
    dual = ConicConstraints(
        rows,
        np.concatenate([zeros, gradient]),
        (np.concatenate([nowhere, signs[0]]), np.concatenate([nowhere, signs[1]])),
        constraints.cones,
        is_dual=True,
    )
    is_signed = constraints.is_nonnegative & ~constraints.is_nonpositive
    limits = np.where([is_signed | is_zero, is_zero], 0.0, [[-np.inf], [np.inf]])
    typical = scale / _row_sizes(constraints, sizes)
    return dual.repaired(y, typical, limits, tolerance, np.concatenate([zeros, slack]))


def _row_sizes(constraints: ConicConstraints, sizes: Array) -> Array:
    found = constraints.matrix.terms(sizes)
    found = np.where(found > 0, found, abs(constraints.offset))
    return np.where(found > 0, found, 1.0)


def _rescaling_around(
    local: Linearisation,
    primal: Residuals,
    x: Array,
    y: Array,
    is_not_stationary: Array,
    curvature: Array,
    cost_size: float,
    former: Scaling,
) -> Scaling:
    """Centre on x. A variable's size is the step that would change the objective, a row with a
    constant or a violated row by its own size. Only one that has to move may grow past its last.
    """
    constraints, matrix = local.constraints, primal.matrix
    sensitivities = abs(local.gradient) + constraints.matrix.transposed().terms(y)
    entries = np.flatnonzero(primal.is_violated[matrix.rows])
    rows, columns = matrix.rows[entries], matrix.columns[entries]
    steps = abs(primal.values[rows] / matrix.values[entries])
    repair_costs = np.full(matrix.shape[0], np.inf)
    np.fmin.at(repair_costs, rows, steps * sensitivities[columns])
    cost_size = max(cost_size, repair_costs[np.isfinite(repair_costs)].max(initial=0.0))
    is_limiting = primal.is_violated.copy()
    is_limiting[: len(y)] |= constraints.is_linear & (constraints.offset != 0)
    reach = matrix.longest_steps(np.where(is_limiting, primal.terms, np.inf))
    if not cost_size:
        gains = (sensitivities * reach)[is_not_stationary & np.isfinite(reach)]
        cost_size = gains.min() if gains.any() else 1e-6 / former.cost_factor
    reach = np.fmin(
        reach, np.fmin(cost_size / sensitivities, np.sqrt(cost_size * abs(x) / curvature))
    )
    must_move = is_not_stationary.copy()
    must_move[columns] = True
    sizes = np.maximum(abs(x), former.sizes)
    sizes = np.where(must_move & np.isfinite(reach), reach, np.fmin(reach, sizes))
    sizes = np.clip(sizes, np.maximum(1e-10 * abs(x), 1e-12 * former.sizes), 1e100)
    return Scaling(sizes, x, 1 / cost_size if local.gradient.any() else None, uses_factors=False)


def verify_infeasibility(
    program: Program, x: Array, y: Array, scaling: Scaling, tolerance: float
) -> Verification:
    """Farkas's lemma: a combination of the constraints in which the variables cancel, and which
    x violates. For a smooth program this holds to first order around x.
    """
    constraints, sizes = program.linearised(x).constraints, scaling.sizes
    matrix, offset = constraints.matrix, constraints.offset
    values, terms = matrix.times(x) + offset, matrix.terms(x) + abs(offset)
    margin, everywhere = -(y @ values), np.ones(len(x), bool)
    if not margin > 0:
        return Verification(x, y, ("cost", 0))
    scale = (abs(y) * _row_sizes(constraints, sizes)).max()
    tolerance = max(tolerance * margin / (abs(y) @ terms), 1e-14)
    slack = tolerance * program.curvature(x, y, 0.0)
    signs, nowhere = (everywhere, everywhere), np.zeros(len(y), bool)
    dual = _dual_residuals(constraints, 0 * x, signs, y, nowhere, sizes, scale, tolerance, slack)
    if dual.holds and -(dual.point @ values) > max(margin / 2, 1e-12 * abs(y) @ terms):
        return Verification(x, dual.point)
    # A variable that does not cancel can meet the constraints once it is this large.
    is_left = dual.is_violated[len(y) : len(y) + len(x)]
    larger = np.where(is_left, np.fmax(sizes, margin / matrix.transposed().terms(y)), sizes)
    return Verification(x, y, ("column", int(np.argmax(is_left))), _grown(scaling, larger))


def verify_ray(program: Program, ray: Array, scaling: Scaling, tolerance: float) -> Verification:
    """A direction in which the objective falls, and which no constraint stops."""
    sizes = scaling.sizes
    ray = ray / abs(ray / sizes).max()
    constraints, _, gradient = program.linearised(scaling.origin)
    descent = -(gradient @ ray)
    if not descent > 0:
        return Verification(ray, ray, ("cost", 0))
    tolerance = max(tolerance * descent / (abs(gradient) @ abs(ray)), 1e-14)
    matrix = constraints.matrix.above(program.curved_directions())
    signs = np.ones((2, matrix.shape[0]), bool)
    signs[:, : len(constraints.offset)] = constraints.is_nonnegative, constraints.is_nonpositive
    cone = ConicConstraints(
        matrix, np.zeros(matrix.shape[0]), (signs[0], signs[1]), constraints.cones
    )
    found = cone.repaired(ray, sizes, cone.bounds.limits, tolerance)
    if found.holds and -(gradient @ found.point) > descent / 2:
        return Verification(found.point, ray)
    # The first row that stops it says how large the variables become.
    ray = np.where(abs(ray) > 1e-4 * sizes, ray, 0.0)
    slopes = constraints.matrix.times(ray)
    slacks = constraints.matrix.times(scaling.origin) + constraints.offset
    stops = constraints.is_linear & (slopes < -1e-4 * constraints.matrix.terms(ray)) & (slacks > 0)
    larger = np.maximum(sizes, abs(ray) * min(slacks[stops] / -slopes[stops], default=0.0))
    return Verification(
        ray, ray, ("column", int(np.argmax(abs(ray) / sizes))), _grown(scaling, larger)
    )


def _grown(scaling: Scaling, sizes: Array) -> Scaling | None:
    if not (sizes > 10 * scaling.sizes).any():
        return None
    return Scaling(np.minimum(sizes, 1e100), scaling.origin, uses_factors=False)
