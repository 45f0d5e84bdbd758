"""Test a solver's verdict in the model's own units, and say how to scale if it fails.

Every residual is compared with the terms that it is made of, at the answer itself. So a verdict
that passes is exact for data within a small relative change, whatever scaling led to it.
"""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np
from scipy.sparse import csr_array

from wpmec_pyomo.backends._feasibility import ConicConstraints, Residuals, Triplets
from wpmec_pyomo.backends._program import Array, Controls, ProgramResult
from wpmec_pyomo.backends._scaling import Scaling

# A linear certificate can be made this exact, which tells nearly parallel rows from parallel ones.
_EXACT = 1e-12


class Tolerances(NamedTuple):
    gap: float
    """The relative duality gap. Primal residuals get a tenth of it, and dual ones ten times it."""
    zero: float
    """An objective counts as 0 if this relative change of the point could make it so."""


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
        """A matrix along whose null space the objective and the rows are linear."""

    def without_cost(self) -> "Program": ...


class Verification(NamedTuple):
    """A verified point and multipliers, or else where the test failed and how to scale next."""

    x: Array
    multipliers: Array
    failed_at: tuple[str, int] | None = None
    """A "row" or a "column" and its number, or the "cost"."""
    rescaling: Scaling | None = None
    is_feasible: bool = False


def verify_optimum(
    program: Program, x: Array, y: Array, scaling: Scaling, tolerances: Tolerances
) -> Verification:
    """Test x, and then x with the values near a bound or near 0 rounded to it.

    A solver leaves 1e-12 in place of 0, and no relative test can pass on terms that small.
    """
    tried: list[tuple[Array, Linearisation, Verification]] = []
    for point, local in _roundings(program, x, scaling.sizes, tolerances.gap):
        found = _verify_kkt(program, local, point, y, scaling, tolerances)
        if found.failed_at is None:
            return found
        tried.append((point, local, found))
    # A row such as x² ≤ 0 holds only at 0, and has a multiplier only beside it. By weak duality,
    # the feasible point and the bound need not come from the same rounding.
    feasible = next((found.x for *_, found in tried if found.is_feasible), None)
    for point, local, found in tried:
        if feasible is not None and not found.is_feasible:
            curvature, rows = program.curvature(point, y, 1.0), local.constraints
            magnitudes = _Magnitudes.at(local, point, y, curvature)
            slacks = rows.matrix.times(point) + rows.offset
            dual = _dual_test(local, point, y, slacks, curvature, magnitudes, scaling, tolerances)
            loss = abs(program.linearised(feasible).cost - local.cost)
            allowed = min(dual.spare_gap, tolerances.gap * magnitudes.variable_cost)
            if dual.residuals.holds and loss <= allowed:
                return Verification(feasible, dual.multipliers)
    return tried[0][2]


def _roundings(
    program: Program, x: Array, sizes: Array, tolerance: float
) -> Iterator[tuple[Array, Linearisation]]:
    """x, and then ever coarser roundings of it, each with the program there."""
    yield x, (local := program.linearised(x))
    (lower, upper), last = local.constraints.bounds.limits, x
    for noise in (1e-20, 1e-6, 1e-3):
        rounded = x
        for end in (lower, upper, np.clip(0.0, lower, upper)):
            rounded = np.where(abs(x - end) <= noise * sizes, end, rounded)
        if not np.array_equal(rounded, last):
            there = program.linearised(last := rounded)
            # On a nonconvex objective, 0 may be a maximum between two nearby minima.
            if program.is_convex or there.cost <= local.cost + tolerance * abs(local.cost):
                yield rounded, there


class _Magnitudes(NamedTuple):
    """The objective's absolute value at a point, and the sums of terms to compare it with."""

    cost: float
    linear: float
    """|∇f|·|x|."""
    lagrangian: float
    """That, and each row's terms times its multiplier."""
    quadratic: float
    """|x|·|H|·|x|."""
    sensitivity: float
    """The objective's change as each variable moves far enough to double the terms of a row.

    Unlike `lagrangian`, the huge multipliers of dependent rows cannot inflate it.
    """

    @classmethod
    def at(cls, local: Linearisation, x: Array, y: Array, curvature: Array) -> "_Magnitudes":
        constraints, slopes = local.constraints, abs(local.gradient)
        rows = constraints.matrix.terms(x) + abs(constraints.offset)
        steps = constraints.matrix.longest_steps(
            np.where(constraints.bounds.is_bound | (rows == 0), np.inf, rows)
        )
        linear, steps = float(slopes @ abs(x)), np.where(np.isfinite(steps), steps, abs(x))
        lagrangian = linear + abs(y) @ rows
        sensitivity = min(slopes @ steps, lagrangian)
        return cls(abs(local.cost), linear, lagrangian, curvature @ abs(x), sensitivity)

    @property
    def variable_cost(self) -> float:
        """The objective's size, not counting a large constant in it."""
        return min(self.cost, max(self.lagrangian, self.quadratic))

    def is_zero(self, tolerance: float) -> bool:
        second_order = min(1e4 * tolerance**2, 1e-16) * self.quadratic
        return self.cost <= tolerance * self.sensitivity + second_order

    def allowed_gap(self, tolerances: Tolerances) -> float:
        if self.is_zero(tolerances.zero):
            return tolerances.zero * (self.lagrangian + 1e2 * self.quadratic)
        return tolerances.gap * self.variable_cost + 1e-15 * self.sensitivity

    def tightening(self, size: float) -> float:
        """A factor on a tolerance: below 1 if `size` is a small difference of large terms."""
        return min(1.0, 1e3 * size / self.lagrangian) if self.lagrangian else 1.0


def _verify_kkt(
    program: Program,
    local: Linearisation,
    given: Array,
    y: Array,
    scaling: Scaling,
    tolerances: Tolerances,
) -> Verification:
    """The Karush–Kuhn–Tucker conditions: feasibility, stationarity and complementarity."""
    constraints, sizes = local.constraints, scaling.sizes
    y = y if program.has_cost else np.zeros(len(y))
    curvature = program.curvature(given, y, 1.0)
    before = _Magnitudes.at(local, given, y, curvature)
    tolerance = max(tolerances.gap / 10 * before.tightening(before.cost), tolerances.zero)
    primal = constraints.repaired(given, sizes, constraints.bounds.limits, tolerance)
    x, there, after = primal.point, local, before
    if not np.array_equal(x, given):
        there = program.linearised(x)
        after = before._replace(cost=abs(there.cost))
        if there.constraints is not constraints:
            primal = (constraints := there.constraints).residuals(x, sizes, tolerance)

    slacks = primal.values[: len(y)]
    dual, multipliers, spare_gap = _dual_test(
        there, x, y, slacks, curvature, after, scaling, tolerances
    )
    if primal.holds and dual.holds and spare_gap >= 0:
        return Verification(x, multipliers)

    is_not_stationary = dual.is_violated[len(y) : len(y) + len(x)]
    failed_at = ("cost", 0)
    if not primal.holds:
        failed_at = ("row", int(primal.origins[primal.is_violated][0]))
    elif is_not_stationary.any():
        failed_at = ("column", int(np.argmax(is_not_stationary)))
    elif not dual.holds:
        failed_at = ("row", int(dual.origins[dual.is_violated][0]))
    size = max(before.variable_cost, 1e-9 * before.sensitivity, 1e-18 * before.quadratic)
    rescaling = _rescaling_around(
        local, primal, given, y, is_not_stationary, curvature, size, scaling
    )
    return Verification(x, y, failed_at, rescaling, primal.holds)


class _DualTest(NamedTuple):
    residuals: Residuals
    multipliers: Array
    spare_gap: float
    """The allowed duality gap, less the actual one."""


def _dual_test(
    local: Linearisation,
    x: Array,
    y: Array,
    slacks: Array,
    curvature: Array,
    magnitudes: _Magnitudes,
    scaling: Scaling,
    tolerances: Tolerances,
) -> _DualTest:
    """Whether multipliers near y show that no feasible point costs much less than x."""
    constraints, allowed_gap = local.constraints, magnitudes.allowed_gap(tolerances)
    tolerance, slack = 10 * tolerances.gap, tolerances.gap / 10 * curvature
    if not magnitudes.is_zero(tolerances.zero):
        tolerance *= magnitudes.tightening(max(magnitudes.cost, magnitudes.linear))
    active = np.where(_complementarity(constraints, y, slacks)[1] > allowed_gap, 0.0, y)
    dual, multipliers = _stationarity(local, active, x, scaling, allowed_gap, tolerance, slack)
    residual = local.gradient - constraints.matrix.transposed().times(multipliers)
    distances = np.minimum(abs(x), abs(x - scaling.origin) + scaling.sizes)
    gap = _complementarity(constraints, multipliers, slacks)[0] + abs(residual) @ distances
    return _DualTest(dual, multipliers, allowed_gap - gap)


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
    scaling: Scaling,
    allowed_gap: float,
    tolerance: float,
    slack: Array,
) -> tuple[Residuals, Array]:
    """The dual residuals, and multipliers near y. Those of bounds follow from the others."""
    constraints = local.constraints
    matrix, (limits, entries, is_bound) = constraints.matrix, constraints.bounds
    transposed = matrix.transposed()
    y = np.where(is_bound, 0.0, y)
    reduced = local.gradient - transposed.times(y)
    # A bound may take up a reduced cost if it is near enough to keep the gap small.
    may_bind = abs(reduced * (x - limits)) <= allowed_gap
    signs = ~may_bind[1], ~may_bind[0]
    typical = 1 / (scaling.cost_factor or 1.0) / _row_sizes(constraints, scaling.sizes)
    # The multiplier of a cone's constant argument is in no reduced cost, so it may move freely.
    typical = np.where(matrix.terms(scaling.sizes) > 0, typical, np.maximum(typical, 1e7 * abs(y)))
    dual = _dual_residuals(
        constraints, local.gradient, signs, y, is_bound, typical, tolerance, slack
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
    typical: Array,
    tolerance: float,
    slack: Array,
) -> Residuals:
    """Dual feasibility, as rows: the multipliers in their cones, then the reduced costs."""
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
    """A scaling centred on x, in which a unit step matters.

    A variable's size is the least step that changes the objective, a linear row with a constant,
    or a violated row, by its own size. It grows only if the variable has to move.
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
    longest = matrix.longest_steps(np.where(is_limiting, primal.terms, np.inf))
    if not cost_size:
        decreases = (sensitivities * longest)[is_not_stationary & np.isfinite(longest)]
        cost_size = decreases.min() if decreases.any() else 1e-6 / (former.cost_factor or 1.0)
    longest = np.fmin(
        longest, np.fmin(cost_size / sensitivities, np.sqrt(cost_size * abs(x) / curvature))
    )
    must_move = is_not_stationary.copy()
    must_move[columns] = True
    sizes = np.maximum(abs(x), former.sizes)
    sizes = np.where(must_move & np.isfinite(longest), longest, np.fmin(longest, sizes))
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
    row_sizes = _row_sizes(constraints, sizes)
    typical = (abs(y) * row_sizes).max() / row_sizes
    tolerance = max(tolerance * margin / (abs(y) @ terms), 1e-14)
    slack = tolerance * program.curvature(x, y, 0.0)
    signs, nowhere = (everywhere, everywhere), np.zeros(len(y), bool)
    dual = _dual_residuals(constraints, 0 * x, signs, y, nowhere, typical, tolerance, slack)
    if not constraints.cones and not slack.any():
        exact = _projected(matrix.transposed(), dual.point)
        dual = _dual_residuals(constraints, 0 * x, signs, exact, nowhere, typical, _EXACT, slack)
        margin = min(margin, 1e3 * _EXACT * abs(dual.point) @ terms)
    if dual.holds and -(dual.point @ values) > max(margin / 2, _EXACT * abs(dual.point) @ terms):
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
    if found.holds and not constraints.cones:
        is_tight = (abs(found.values) <= tolerance * found.terms)[matrix.rows]
        exact = _projected(matrix._replace(values=matrix.values * is_tight), found.point)
        found = cone.repaired(exact, sizes, cone.bounds.limits, _EXACT)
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


def _projected(matrix: Triplets, v: Array) -> Array:
    """A solution of matrix·v = 0 near v, by least squares in the entries' relative changes.

    An entry that is negligible in every row, all but vanishes, or changes sign is set to 0.
    """
    from scipy.sparse.linalg import lsqr

    limits = {"atol": 1e-10, "btol": 1e-10, "conlim": 0, "iter_lim": 100 + 10 * len(v)}
    for _ in range(5):
        terms = matrix.terms(v)
        terms[terms == 0] = 1.0
        entries = matrix.values * v[matrix.columns] / terms[matrix.rows]
        scaled = csr_array((entries, (matrix.rows, matrix.columns)), matrix.shape)
        factors = 1 - lsqr(scaled, matrix.times(v) / terms, **limits)[0]
        shares = np.bincount(matrix.columns, abs(entries), len(v))
        factors[(factors < 1e-3) | ((shares > 0) & (shares < 1e-7))] = 0.0
        v, former = factors * v, v
        if np.allclose(v, former, rtol=1e-6, atol=0):
            break
    return v


def _grown(scaling: Scaling, sizes: Array) -> Scaling | None:
    if not (sizes > 10 * scaling.sizes).any():
        return None
    return Scaling(np.minimum(sizes, 1e100), scaling.origin, uses_factors=False)
