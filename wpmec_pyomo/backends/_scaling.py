"""How a program is scaled for one solve, and the scalings that are tried first."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array

from wpmec_pyomo.backends._feasibility import ConicConstraints, Triplets
from wpmec_pyomo.backends._program import Array, Block, Kind, lower_triangle

# Solvers equilibrate data within this range by themselves.
_ORDINARY = (1e-4, 1e4)
# A bound is often loose, and a cost is often a penalty.
_WEAK = 0.1


class Scaling(NamedTuple):
    """The solver's variables are (x − origin)/sizes."""

    sizes: Array
    origin: Array
    cost_factor: float | None = None
    """If None, it is chosen like a row's factor."""
    uses_factors: bool = True
    """Whether the modeller's factors and typical points apply to rows, cones and the objective."""
    scales_rows: bool = True
    """Whether the others are scaled to their largest term, or left as they are."""


def first_scalings(
    stated: Array,
    origin: Array,
    has_factors: bool,
    data: Callable[[], Array],
    estimate: Callable[[Array], Array],
) -> Iterator[Scaling]:
    """The scalings to start from: estimated sizes, then without the modeller's factors, then none.

    A model with no factors and ordinary numbers is tried unscaled first.
    `stated` has NaN for each variable without a size, and `estimate` fills those in.
    """
    is_open = np.isnan(stated)
    has_factors = has_factors or not is_open.all()
    plain = Scaling(np.where(is_open, 1.0, stated), origin, scales_rows=False)
    is_ordinary = False
    if not has_factors:
        numbers = abs(data())
        is_ordinary = not ((numbers > 0) & (numbers != np.clip(numbers, *_ORDINARY))).any()
    if is_ordinary:
        yield plain
    yield Scaling(estimate(stated) if is_open.any() else stated, origin)
    if has_factors:
        yield Scaling(estimate(stated * np.nan), origin, uses_factors=False)
    if not is_ordinary:
        yield plain


def equilibrated_sizes(constraints: ConicConstraints, hints: Triplets, known: Array) -> Array:
    """Sizes that make the terms of each row alike: Curtis and Reid's scaling, with cones.

    It fits log|aᵢⱼ| + log sizeⱼ and log|bᵢ| to one unknown for each row, so the result follows
    any change of units. Reweighting turns the least squares into least absolute errors, which
    outliers do not sway. `hints` are more rows, of less weight, whose last column is a constant.
    """
    matrix, count = constraints.matrix, len(known)
    constants = np.flatnonzero(constraints.offset)
    last = np.full(len(constants), count)
    own = Triplets(
        np.append(matrix.rows, constants),
        np.append(matrix.columns, last),
        np.append(matrix.values, constraints.offset[constants]),
        (matrix.shape[0], count + 1),
    )
    rows, columns, values, (height, _) = own.above(hints)
    is_weak = np.append(constraints.bounds.is_bound, np.ones(hints.shape[0], bool))
    kept = np.isfinite(values) & (values != 0)
    rows, columns, values = rows[kept], columns[kept], values[kept]
    logs = np.log(np.append(known, 1.0))
    is_open, each = np.isnan(logs), np.arange(len(rows))
    ties = [tie for cone in constraints.cones for tie in _ties(cone)]
    tied = [(len(rows) + n, count + 1 + row, w) for n, tie in enumerate(ties) for row, w in tie]
    triplets = np.hstack(
        [
            [each, columns, is_open[columns]],
            [each, count + 1 + rows, -np.ones(len(rows))],
            np.reshape(tied, (-1, 3)).T,
        ]
    )
    shape = (len(rows) + len(ties), count + 1 + height)
    system = coo_array((triplets[2], tuple(triplets[:2].astype(int))), shape).tocsr()
    target = np.append(-np.log(abs(values)) - np.nan_to_num(logs)[columns], np.zeros(len(ties)))
    weights = np.append(np.where(is_weak[rows], _WEAK, 1.0), np.ones(len(ties)))
    fitted = _least_absolute_errors(system, target, weights)[:count]
    return np.where(is_open[:count], np.exp(np.clip(fitted, -230, 230)), known)


def _least_absolute_errors(system: Array, target: Array, weights: Array) -> Array:
    from scipy.sparse.linalg import lsqr

    found, errors = np.zeros(system.shape[1]), np.ones(len(target))
    for _ in range(4):
        roots = np.sqrt(weights / errors)
        weighted = (system * roots[:, None]).tocsr()  # type: ignore[attr-defined]
        found = lsqr(weighted, roots * target, atol=1e-5, btol=1e-5, iter_lim=100, x0=found)[0]
        errors = np.maximum(abs(system @ found - target), 1.0)
    return found


def _ties(cone: Block) -> Iterator[Sequence[tuple[int, float]]]:
    """Combinations of the logarithms of a cone's rows that are about 0 near its boundary."""
    first, others = cone.start, range(cone.start + 1, cone.start + len(cone.rows))
    if cone.kind == Kind.PSD:
        places = dict(zip(lower_triangle(cone.order), (first, *others), strict=True))
        for (i, j), row in places.items():
            if i != j:
                yield (places[i, i], 0.5), (places[j, j], 0.5), (row, -1.0)
    elif cone.kind == Kind.POWER or cone.rotated:
        alpha = cone.alpha or 0.5
        yield from (((first, alpha), (first + 1, 1 - alpha), (row, -1.0)) for row in others[1:])
    else:
        yield from (((first, 1.0), (row, -1.0)) for row in others)
