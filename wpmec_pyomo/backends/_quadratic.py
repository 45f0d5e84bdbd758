"""Write a convex quadratic as a sum of squares."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from wpmec_pyomo.backends._program import Affine, Products

_ROUNDING = 1e-12


class NotConvexError(Exception):
    pass


def completed_squares(
    products: Products, rest: Affine, exact: Callable[[dict[int, float]], float]
) -> tuple[list[Affine], Affine]:
    """Rows fᵢ and an affine r with products + rest = Σ fᵢ² + r.

    The squares take in all of the linear part that they can, since (x − 1000)² ≤ 1 loses its
    digits as x² ≤ 2000x − 999999. Each group of coupled variables is factored on its own.
    `exact` evaluates the quadratic as it was written, with any other variable at 0.
    """
    first, second, values = map(np.array, zip(*products, strict=True))
    columns, places = np.unique([first, second], return_inverse=True)
    half = coo_matrix((values / 2, places.reshape(2, -1)), shape=(len(columns),) * 2)
    form = (half + half.T).tocsr()
    if (form.diagonal() <= 0).any():
        raise NotConvexError
    # With a unit diagonal, the test of the eigenvalues does not depend on the variables' units.
    roots, squares, terms, constant = np.sqrt(form.diagonal()), [], dict(rest.terms), rest.constant
    vertex: dict[int, float] = {}
    labels = connected_components(form, directed=False)[1]
    for group in np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1]):
        own, scale = columns[group].tolist(), roots[group]
        if len(own) == 1:
            weights, axes = np.ones(1), np.ones((1, 1))
        else:
            weights, axes = np.linalg.eigh(form[group][:, group].toarray() / np.outer(scale, scale))
        if weights[0] < -_ROUNDING * weights[-1]:
            raise NotConvexError
        kept = weights > _ROUNDING * weights[-1]
        lengths, axes = np.sqrt(weights[kept]), axes[:, kept]
        linear = np.array([terms.pop(column, 0.0) for column in own]) / scale
        centres = linear @ axes / (2 * lengths)
        rows = (axes * lengths).T * scale
        for row, centre in zip(rows.tolist(), centres.tolist(), strict=True):
            squares.append(Affine({c: v for c, v in zip(own, row, strict=True) if v}, centre))
        constant -= float(centres @ centres)
        vertex.update(zip(own, (-(axes @ (centres / lengths)) / scale).tolist(), strict=True))
        left = linear - axes @ (linear @ axes)
        for place in np.flatnonzero(abs(left) > _ROUNDING * abs(linear).max()):
            terms[own[place]] = float(left[place] * scale[place])
    if abs(constant) < 1e-4 * abs(rest.constant):  # Expanding the squares has cost its digits.
        constant = exact(vertex) - sum(terms.get(column, 0.0) * at for column, at in vertex.items())
    return squares, Affine(terms, constant if abs(constant) > 1e-28 * abs(rest.constant) else 0.0)
