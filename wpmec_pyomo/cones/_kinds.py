"""The cones. Each takes its arguments, or index sets and a rule that returns them."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.base.component import ModelComponentFactory

from wpmec_pyomo.cones._component import OMITTED, Cone

Matrix = list[list[Any]]


@ModelComponentFactory.register("An exponential cone.")
class ExpCone(Cone):
    """The exponential cone: y·exp(x/y) ≤ z with y ≥ 0.

    Parameters
    ----------
    x, y, z : number or affine expression
        Pyomo's kernel cone lists them in reverse.
    *sets, **keywords
        For an indexed cone, give only index sets and a `rule`, as for a `Constraint`.
    """

    _PARAMETERS, _MEANING = ("x", "y", "z"), "y*exp(x/y) <= z"

    def __init__(
        self, x: Any = OMITTED, y: Any = OMITTED, z: Any = OMITTED, *sets: Any, **keywords: Any
    ) -> None:
        super().__init__((x, y, z, *sets), **keywords)

    def _excess(self, point: Any) -> float:
        x, y, z = point
        at_edge = np.max([x, abs(y), -z])
        return min(y * np.exp(x / y) - z, at_edge) if y > 0 else at_edge


@ModelComponentFactory.register("A power cone.")
class PowerCone(Cone):
    """The power cone: x^α·y^(1−α) ≥ |z| with x, y ≥ 0.

    Parameters
    ----------
    x, y, z : number or affine expression
    alpha : float or mutable parameter
        Between 0 and 1.
    *sets, **keywords
        For an indexed cone, give only index sets and a `rule`, as for a `Constraint`.
    """

    _PARAMETERS, _MEANING = ("x", "y", "z", "alpha"), "x**alpha * y**(1 - alpha) >= |z|"
    _ARGUMENT_COUNT = 3

    def __init__(
        self,
        x: Any = OMITTED,
        y: Any = OMITTED,
        z: Any = OMITTED,
        alpha: Any = OMITTED,
        *sets: Any,
        **keywords: Any,
    ) -> None:
        super().__init__((x, y, z, alpha, *sets), **keywords)

    def _flattened(self, *given: Any) -> Iterable[Any]:
        if type(alpha := given[3]) in native_numeric_types and not 0 < alpha < 1:
            raise ValueError(f"the alpha of a PowerCone must lie between 0 and 1, not {alpha}")
        return given

    def _excess(self, point: Any) -> float:
        x, y, z, alpha = point
        return np.max([-x, -y, abs(z) - max(x, 0) ** alpha * max(y, 0) ** (1 - alpha)])

    def _shown(self, terms: tuple[Any, ...]) -> Iterator[list[Any]]:
        yield [*terms[:3], f"{terms[3]:.6g}" if isinstance(terms[3], float) else terms[3]]


@ModelComponentFactory.register("A second-order cone.")
class SecondOrderCone(Cone):
    """The second-order cone: ‖xs‖ ≤ t.

    Parameters
    ----------
    t : number or affine expression
    xs : sequence of those
    *sets, **keywords
        For an indexed cone, give only index sets and a `rule`, as for a `Constraint`.
    """

    _PARAMETERS, _MEANING = ("t", "xs"), "norm(xs) <= t"

    def __init__(self, t: Any = OMITTED, xs: Any = OMITTED, *sets: Any, **keywords: Any) -> None:
        super().__init__((t, xs, *sets), **keywords)

    def _flattened(self, *given: Any) -> Iterable[Any]:
        return given[0], *self._entries(given[1])

    def _excess(self, point: Any) -> float:
        return np.linalg.norm(point[1:]) - point[0]

    def _shown(self, terms: tuple[Any, ...]) -> Iterator[list[Any]]:
        yield [terms[0], _listed(terms[1:])]


@ModelComponentFactory.register("A cone of real positive semidefinite matrices.")
class PSDCone(Cone):
    """A real symmetric matrix is positive semidefinite.

    Parameters
    ----------
    matrix : list of rows, or component or dictionary indexed by (row, column)
        Of the latter, one triangle is enough, and an entry that is in neither triangle is 0.
    *sets, **keywords
        For an indexed cone, give only index sets and a `rule`, as for a `Constraint`.
    """

    _PARAMETERS: tuple[str, ...] = ("matrix",)
    _MEANING, _IS_MATRIX = "matrix is positive semidefinite", True

    def __init__(self, matrix: Any = OMITTED, *sets: Any, **keywords: Any) -> None:
        super().__init__((matrix, *sets), **keywords)

    def _flattened(self, *given: Any) -> Iterable[Any]:
        return (entry for row in self._square(given[0], _labels(given), 1) for entry in row)

    def _square(self, matrix: Any, labels: Sequence[Any], mirror: int) -> Matrix:
        if _is_keyed(matrix):
            entries = dict(matrix.items())
            for i, j in [pair for pair in entries if pair[::-1] not in entries]:
                entries[j, i] = entries[i, j] if mirror > 0 else -entries[i, j]
            rows = [[entries.get((i, j), 0) for j in labels] for i in labels]
        else:
            rows = [self._entries(row) for row in self._entries(matrix)]
        if not rows or any(len(row) != len(rows) for row in rows):
            raise ValueError(f"{type(self).__name__} needs a square matrix with at least one row")
        return rows

    def _excess(self, point: Any) -> float:
        if not np.isfinite(point).all():
            return math.inf
        return -np.linalg.eigvalsh(point.reshape(math.isqrt(len(point)), -1))[0]

    def _shown(self, terms: tuple[Any, ...]) -> Iterator[list[Any]]:
        return ([_listed(row)] for row in _rows(terms))


@ModelComponentFactory.register("A cone of Hermitian positive semidefinite matrices.")
class HermitianCone(PSDCone):
    """X + iY is positive semidefinite, for a symmetric X and an antisymmetric Y.

    The arguments, order and dual are those of the real block [[X, −Y], [Y, X]].

    Parameters
    ----------
    real, imag : matrix
        X and Y, each given like a `PSDCone`'s matrix.
    *sets, **keywords
        For an indexed cone, give only index sets and a `rule`, as for a `Constraint`.
    """

    _PARAMETERS, _MEANING = ("real", "imag"), "real + i*imag is positive semidefinite"

    def __init__(
        self, real: Any = OMITTED, imag: Any = OMITTED, *sets: Any, **keywords: Any
    ) -> None:
        super().__init__(real, imag, *sets, **keywords)

    def _flattened(self, *given: Any) -> Iterable[Any]:
        labels = _labels(given)
        real, imag = self._square(given[0], labels, 1), self._square(given[1], labels, -1)
        if len(real) != len(imag):
            raise ValueError("HermitianCone needs real and imaginary parts of the same size")
        self._require_scalars(entry for row in imag for entry in row)
        upper = ([*x, *(-entry for entry in y)] for x, y in zip(real, imag, strict=True))
        lower = ([*y, *x] for x, y in zip(real, imag, strict=True))
        return (entry for row in (*upper, *lower) for entry in row)

    def _shown(self, terms: tuple[Any, ...]) -> Iterator[list[Any]]:
        half = len(rows := _rows(terms)) // 2
        return ([_listed(row[half:]), _listed(row[:half])] for row in rows[half:])


def _is_keyed(matrix: Any) -> bool:
    return isinstance(matrix, Mapping) or (hasattr(matrix, "is_indexed") and matrix.is_indexed())


def _labels(matrices: Sequence[Any]) -> list[Any]:
    """The rows of keyed matrices: sorted if they can be, and else as they first appear."""
    pairs = [pair for matrix in matrices if _is_keyed(matrix) for pair in matrix]
    if not all(isinstance(pair, tuple) and len(pair) == 2 for pair in pairs):
        raise ValueError("the matrix of a Cone must be indexed by (row, column)")
    labels = list(dict.fromkeys(label for pair in pairs for label in pair))
    try:
        return sorted(labels)
    except TypeError:
        return labels


def _rows(terms: Sequence[Any]) -> list[Sequence[Any]]:
    order = math.isqrt(len(terms))
    return [terms[start : start + order] for start in range(0, len(terms), order)]


def _listed(terms: Iterable[Any]) -> str:
    return f"[{', '.join(map(str, terms))}]"
