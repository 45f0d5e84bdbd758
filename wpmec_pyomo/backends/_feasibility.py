"""Whether a point satisfies rows and cones, each to a share of its own terms at that point.

That is the componentwise backward error of Oettli and Prager, so no choice of units can change
it. A violated cone is replaced by a supporting hyperplane that cuts the point off, and so is
tested like a row. The same test serves points, multipliers and both kinds of ray.
"""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from wpmec_pyomo.backends._program import Array, Block, Kind, lower_triangle

_ROUNDING = 1e-14
# As shares of a variable's size: what may be noise around 0, and the longest corrective step.
_NOISE_LEVELS, _LONGEST_STEP = (1e-6, 0.0, 1e-3), 1e-4
_MOST_ROUNDS = 10


class Triplets(NamedTuple):
    """A sparse matrix as triplets. SciPy's own cost more to set up than a small solve takes."""

    rows: Array
    columns: Array
    values: Array
    shape: tuple[int, int]

    def times(self, x: Array) -> Array:
        return np.bincount(self.rows, self.values * x[self.columns], self.shape[0]).astype(float)

    def terms(self, x: Array) -> Array:
        """|A|·|x|."""
        sums = np.bincount(self.rows, abs(self.values * x[self.columns]), self.shape[0])
        return sums.astype(float)

    def transposed(self) -> "Triplets":
        return Triplets(self.columns, self.rows, self.values, (self.shape[1], self.shape[0]))

    def above(self, other: "Triplets") -> "Triplets":
        return Triplets(
            np.concatenate([self.rows, other.rows + self.shape[0]]),
            np.concatenate([self.columns, other.columns]),
            np.concatenate([self.values, other.values]),
            (self.shape[0] + other.shape[0], self.shape[1]),
        )

    def longest_steps(self, changes: Array) -> Array:
        """How far each variable can move before it has changed some row by that row's amount."""
        steps = np.full(self.shape[1], np.inf)
        np.fmin.at(steps, self.columns, changes[self.rows] / abs(self.values))
        return steps


class Residuals(NamedTuple):
    """The constraints at a point: their own rows, and then a cut for each violated cone."""

    point: Array
    matrix: Triplets
    origins: Array
    """The row that each of these comes from; for a cut, the first row of its cone."""
    values: Array
    terms: Array
    is_violated: Array

    @property
    def holds(self) -> bool:
        return not self.is_violated.any()


class ConicConstraints:
    """Conditions on matrix·x + offset: rows that are ≥ 0, ≤ 0 or both, and blocks in cones."""

    def __init__(
        self,
        matrix: Triplets,
        offset: Array,
        signs: tuple[Array, Array],
        cones: Sequence[Block] = (),
        is_dual: bool = False,
    ) -> None:
        """`signs` mark the rows that are ≥ 0, and those that are ≤ 0. A cone's rows are neither."""
        self.matrix, self.offset, self.cones, self.is_dual = matrix, offset, cones, is_dual
        self.is_nonnegative, self.is_nonpositive = signs

    @cached_property
    def is_linear(self) -> Array:
        return self.is_nonnegative | self.is_nonpositive

    @cached_property
    def groups(self) -> Array:
        """For each row its own number, or that of its cone's first row."""
        groups = np.arange(len(self.offset))
        for cone in self.cones:
            groups[cone.start : cone.start + len(cone.rows)] = cone.start
        return groups

    @cached_property
    def bounds(self) -> "Bounds":
        matrix, count = self.matrix, self.matrix.shape[1]
        is_single = self.is_linear & (np.bincount(matrix.rows, minlength=len(self.offset)) == 1)
        chosen = np.flatnonzero(is_single[matrix.rows])
        ends = -self.offset[matrix.rows[chosen]] / matrix.values[chosen]
        chosen, ends = chosen[order := np.argsort(ends)], ends[order]
        rows, columns = matrix.rows[chosen], matrix.columns[chosen]
        is_up = matrix.values[chosen] > 0
        limits, entries = np.full((2, count), np.inf), np.zeros((2, count), int)
        limits[0] = -np.inf
        for side, is_this_side in enumerate((is_up, ~is_up)):
            # The tightest bound is written last.
            own = np.flatnonzero(is_this_side | self.is_nonpositive[rows])[:: 1 - 2 * side]
            limits[side, columns[own]], entries[side, columns[own]] = ends[own], chosen[own]
        return Bounds(limits, entries, is_single)

    def residuals(
        self, x: Array, sizes: Array, tolerance: float, slack: Array | float = 0.0
    ) -> Residuals:
        """A row may be off by `tolerance` times its terms, and by its `slack`."""
        matrix, origins = self.matrix, np.arange(len(self.offset))
        values, terms = matrix.times(x) + self.offset, matrix.terms(x) + abs(self.offset)
        allowed = tolerance * terms + slack
        is_violated = (self.is_nonnegative & (values < -allowed)) | ~np.isfinite(terms)
        is_violated |= self.is_nonpositive & (values > allowed)
        own = Residuals(x, matrix, origins, values, terms, is_violated)
        if not self.cones or not np.isfinite(terms).all():
            return own
        listed = values.tolist()
        typical = (terms + 1e-9 * matrix.terms(sizes) + 1e-300).tolist()
        normals, cuts = np.zeros(len(values)), np.zeros(len(values), int)
        starts: list[int] = []
        for cone in self.cones:
            part = slice(cone.start, cone.start + len(cone.rows))
            normal = _SEPARATORS[cone.kind](cone, listed[part], typical[part], self.is_dual)
            if normal is not None:
                normals[part], cuts[part] = normal, len(starts)
                starts.append(cone.start)
        if not starts:
            return own
        weights = Triplets(cuts, origins, normals, (len(starts), len(values)))
        cut = _product(weights, matrix)
        depths, cut_terms = weights.times(values), cut.terms(x) + abs(weights.times(self.offset))
        # Far from the origin, the terms are much larger than the cone's own arguments.
        scale = np.minimum(cut_terms, 1e3 * weights.terms(values) + 1e-5 * cut_terms)
        is_deep = ~(depths >= -tolerance * scale - _ROUNDING * weights.terms(terms))
        added = (np.array(starts), depths, cut_terms, is_deep)
        return Residuals(x, matrix.above(cut), *map(np.append, own[2:], added))

    def repaired(
        self,
        x: Array,
        sizes: Array,
        limits: Array,
        tolerance: float,
        slack: Array | float = 0.0,
    ) -> Residuals:
        """The residuals at a point near x that passes the test, or else at the best one tried.

        Around 0, a solver's error is as large as the terms. So the variables of a violated row
        are set to 0 if all are tiny, and otherwise the one that matters least elsewhere moves.
        The sizes only steer this search: the point that it finds is tested like any other.
        """
        best = first = self.residuals(np.clip(x, *limits), sizes, tolerance, slack)
        for noise in () if first.holds else _NOISE_LEVELS:
            found, free = first, limits.copy()
            for _ in range(_MOST_ROUNDS):
                moved = _corrected(found, sizes, free, noise)
                if np.array_equal(moved, found.point):
                    break
                if (found := self.residuals(moved, sizes, tolerance, slack)).holds:
                    return found
                best = min(best, found, key=lambda each: np.count_nonzero(each.is_violated))
        return best


class Bounds(NamedTuple):
    """What the linear rows with a single variable say. Each pair is (lower, upper)."""

    limits: Array
    entries: Array
    """Where in the matrix each finite limit comes from."""
    is_bound: Array
    """For each row."""


def _corrected(found: Residuals, sizes: Array, limits: Array, noise: float) -> Array:
    """One round of corrections. A variable that is set to 0 is held there, through `limits`."""
    x, matrix, is_violated = found.point, found.matrix, found.is_violated
    is_large = (abs(x) > noise * sizes) | (limits[0] > 0) | (limits[1] < 0)
    is_noise = is_violated & (matrix.terms(is_large) == 0)
    limits[:, matrix.columns[is_noise[matrix.rows]]] = 0.0
    entries = np.flatnonzero((is_violated & ~is_noise)[matrix.rows])
    rows, columns = matrix.rows[entries], matrix.columns[entries]
    steps = -found.values[rows] / matrix.values[entries]
    ends = x[columns] + steps
    # At a cone's edge, cuts would only shrink a tiny value by a constant factor in each round.
    ends[~is_large[columns] & (ends * x[columns] > 0) & (steps * x[columns] < 0)] = 0.0
    is_allowed = (abs(steps) <= _LONGEST_STEP * sizes[columns]) & (ends >= limits[0, columns])
    is_allowed &= ends <= limits[1, columns]
    harmless = np.fmin(matrix.longest_steps(np.where(is_violated, np.inf, found.terms)), sizes)
    order = np.flatnonzero(is_allowed)
    order = order[np.argsort(abs(steps[order]) / harmless[columns[order]])]
    chosen = order[np.unique(rows[order], return_index=True)[1]]
    moved = x.copy()
    moved[columns[chosen]] = ends[chosen]
    return np.clip(moved, *limits)


def _product(weights: Triplets, matrix: Triplets) -> Triplets:
    """`weights` has one entry for each row of the matrix, in order."""
    values, width = weights.values[matrix.rows] * matrix.values, matrix.shape[1]
    kept = np.flatnonzero(values)
    keys = weights.rows[matrix.rows[kept]] * width + matrix.columns[kept]
    keys, places = np.unique(keys, return_inverse=True)
    sums = np.bincount(places, values[kept], len(keys))
    kept = np.flatnonzero(sums)
    return Triplets(keys[kept] // width, keys[kept] % width, sums[kept], (weights.shape[0], width))


# Each of these gives None for a point in the cone, or in its dual. For any other point it gives
# a normal n with n·point < 0, and n·s ≥ 0 throughout that cone.
Normal = Sequence[float] | Array | None


def _second_order(cone: Block, point: list[float], typical: list[float], is_dual: bool) -> Normal:
    if cone.rotated:
        norm, factor = math.hypot(*point[2:]), 2.0 if is_dual else 1.0
        cut = _below_mean(0.5, point[0], point[1], norm / factor, typical)
        return cut and [*cut[:2], *(cut[2] / factor * w / (norm or 1.0) for w in point[2:])]
    if (norm := math.hypot(*point[1:])) <= point[0]:
        return None
    return [1.0, *(-w / (norm or 1.0) for w in point[1:])]


def _power(cone: Block, point: list[float], typical: list[float], is_dual: bool) -> Normal:
    (x, y, z), alpha = point, cone.alpha
    factor = alpha**alpha * (1 - alpha) ** (1 - alpha) if is_dual else 1.0
    cut = _below_mean(alpha, x, y, factor * abs(z), typical)
    return cut and [cut[0], cut[1], cut[2] * math.copysign(factor, z)]


def _below_mean(
    alpha: float, x: float, y: float, z: float, typical: list[float]
) -> list[float] | None:
    """For 0 ≤ z ≤ xᵅy¹⁻ᵅ: the tangent at which only the relatively smaller of x and y has risen."""
    if x >= 0 and y >= 0 and z <= x**alpha * y ** (1 - alpha):
        return None
    if x / typical[0] > y / typical[1]:
        cut = _below_mean(1 - alpha, y, x, z, typical[1::-1])
        return cut and [cut[1], cut[0], cut[2]]
    if z == 0:
        return [1.0, 0.0, 0.0]
    if y > 0:
        log_ratio = (math.log(z) - math.log(y)) / alpha
    else:
        log_ratio = math.log(typical[0]) - math.log(typical[1])
    ratio = math.exp(min(max(log_ratio, -300), 300))
    return [alpha * ratio ** (alpha - 1), (1 - alpha) * ratio**alpha, -1.0]


def _exponential(cone: Block, point: list[float], typical: list[float], is_dual: bool) -> Normal:
    """y·exp(x/y) lies above its tangent eᵏ(x + (1 − k)y), for every k."""
    x, y, z = point
    if is_dual:
        cut = _exponential(cone, [x - y, -x, z], typical, False)
        return None if cut is None else [cut[0] - cut[1], -cut[0], cut[2]]
    if y > 0:
        reached = math.log(z) - math.log(y) if z > 0 else -math.inf
        if x <= y * reached:
            return None
        k = min(x / y, max(reached, 0.0) + 30)
    elif x > 0:
        k = 1 + (max(math.log(z) - math.log(x), 0.0) if z > 0 else 0.0)
    elif y == 0 and z >= 0:
        return None
    else:
        return [0.0, 1.0, 0.0] if y / typical[1] < z / typical[2] else [0.0, 0.0, 1.0]
    return [0.0, 0.0, 1.0] if k < -300 else [-1.0, k - 1, math.exp(-k)]


def _semidefinite(cone: Block, point: list[float], typical: list[float], is_dual: bool) -> Normal:
    """The least eigenvector, once the diagonal has size 1. A multiplier is twice its entry."""
    i, j, counts = _triangle(cone.order)
    scale = np.array(typical)[i == j] ** -0.5
    matrix = np.zeros((len(scale), len(scale)))
    matrix[i, j] = np.clip(point * scale[i] * scale[j], -1e100, 1e100) / (counts if is_dual else 1)
    values, vectors = np.linalg.eigh(matrix)
    if values[0] >= -_ROUNDING * values[-1]:
        return None
    vector = vectors[:, 0] * scale
    vector /= abs(vector).max()
    return vector[i] * vector[j] * (1 if is_dual else counts)


@lru_cache(maxsize=32)
def _triangle(order: int) -> tuple[Array, Array, Array]:
    i, j = np.transpose(lower_triangle(order))
    return i, j, np.where(i == j, 1.0, 2.0)


_SEPARATORS = {
    Kind.SECOND_ORDER: _second_order,
    Kind.POWER: _power,
    Kind.EXPONENTIAL: _exponential,
    Kind.PSD: _semidefinite,
}
