"""What the gradients of a smooth problem say about the sizes of its rows and variables."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import pairwise
from typing import Any

import casadi
import numpy as np
from scipy.sparse import csr_array

from wpmec_pyomo._interrupts import HeldInterrupt
from wpmec_pyomo.backends._balance import ORDINARY
from wpmec_pyomo.backends._program import Affine, Array, Block, Kind, combination


class Slopes:
    """The functions are the rows and then the objective. Bounds are (lower, upper) arrays."""

    def __init__(
        self, x: Any, functions: Any, bounds: Array, row_bounds: Array, interrupt: HeldInterrupt
    ) -> None:
        self.interrupt = interrupt
        self.x, self.functions, self.bounds, self.row_bounds = x, functions, bounds, row_bounds

    def at(self, x: Array) -> tuple[Array, Any]:
        """The values, and the gradients as a sparse matrix."""
        values, slopes = self._derivatives(x)
        return values.full().ravel(), csr_array(slopes.sparse())

    def curved_columns(self) -> set[int]:
        return set(np.flatnonzero(casadi.which_depends(self.functions, self.x, 2)).tolist())

    def factors(self, x: Array, sizes: Array) -> Array:
        """1 over the most that a variable of typical size moves each function.

        One with no sized variable is left to Ipopt, unless it is far from size 1.
        """
        slopes = self._steepest(x, sizes)
        reach = slopes.multiply(sizes).max(axis=1).toarray().ravel()
        is_curved = self._is_curved
        # A curved row may be flat here and steep at its bound.
        ends = np.append(abs(_finite(self.row_bounds)).max(axis=0), 0)
        reach = np.where(is_curved, np.maximum(reach, ends), reach)
        is_ordinary = (reach >= ORDINARY[0]) & (np.where(is_curved, ends, reach) <= ORDINARY[1])
        is_left = (is_ordinary & (slopes @ (sizes != 1) == 0)) | (reach < 1e-100)
        return 1 / np.where(is_left, 1.0, reach)

    def linear_rows(self, x: Array, sizes: Array) -> list[Block]:
        """A row of about the right coefficients for each bound of a constraint or variable."""
        return [
            Block(Kind.NONNEGATIVE, [Affine(terms, end)])
            for terms, pair in self._ranges(self._steepest(x, sizes))
            for end in set(filter(math.isfinite, pair))
        ]

    def exact_rows(self) -> list[Affine]:
        """The bounds of the variables and of the linear constraints, as rows ≥ 0."""
        curved = set(np.flatnonzero(self._is_curved[:-1]).tolist())
        return [
            combination((sign, Affine(terms, -end)))
            for number, (terms, pair) in enumerate(self._ranges(self._at_zero[1]))
            for sign, end in zip((1, -1), pair, strict=True)
            if math.isfinite(end) and number not in curved
        ]

    def breach(self, x: Array, factors: Array) -> float:
        """The worst violation of a row, relative to its terms; without a constant, to its size."""
        (values, slopes), (lower, upper) = self.at(x), self.row_bounds
        offsets = _finite(self._at_zero[0][:-1])
        constants = abs(np.where(values[:-1] < lower, lower, _finite(upper)) - offsets)
        terms = np.maximum((abs(slopes) @ abs(x))[:-1], np.where(constants, constants, 1 / factors))
        excess = np.maximum(lower - values[:-1], values[:-1] - upper)
        return float(_finite(excess / terms).max(initial=0.0))

    def invalid(self, x: Array, sizes: Array) -> list[int]:
        """The functions whose value or gradient is not a number where Ipopt would start from x."""
        values, slopes = self.at(self._inside(x, sizes))
        is_valid = np.isfinite(values) & np.isfinite(abs(slopes).sum(axis=1))
        return np.flatnonzero(~is_valid).tolist()

    def differentiating(self, work: Callable[[], Any]) -> Any:
        """CasADi can take minutes over a large problem's derivatives, and never looks up."""
        return self.interrupt.wait_for(work) if self.x.numel() > 100 else work()

    def _ranges(self, slopes: Any) -> Iterator[tuple[dict[int, float], list[float]]]:
        """Each constraint's and then each variable's coefficients, with the range of their sum."""
        entries = list(zip(slopes.indices.tolist(), slopes.data.tolist(), strict=True))
        rows = [{c: v for c, v in entries[a:b] if v} for a, b in pairwise(slopes.indptr[:-1])]
        rows += [{column: 1.0} for column in range(self.x.numel())]
        ends = np.hstack([self.row_bounds - _finite(self._at_zero[0][:-1]), self.bounds])
        return zip(rows, ends.T.tolist(), strict=True)

    @cached_property
    def _at_zero(self) -> tuple[Array, Any]:
        return self.at(np.zeros(self.x.numel()))

    @cached_property
    def _is_curved(self) -> Array:
        return np.array(casadi.which_depends(self.functions, self.x, 2, True))

    @cached_property
    def _derivatives(self) -> Any:
        jacobian = self.differentiating(lambda: casadi.jacobian(self.functions, self.x))
        return casadi.Function("slopes", [self.x], [self.functions, jacobian])

    def _inside(self, x: Array, sizes: Array) -> Array:
        """Moved a little way from the bounds, as Ipopt does at its start."""
        gap = 0.01 * np.minimum(sizes, self.bounds[1] - self.bounds[0])
        return np.clip(x, self.bounds[0] + gap, self.bounds[1] - gap)

    def _steepest(self, x: Array, sizes: Array) -> Any:
        """The larger of the slopes at x and beside it, since x may be stationary."""
        step = np.where(x + 0.2 * sizes < self.bounds[1], 0.1, -0.1) * sizes
        slopes, beside = (self.at(self._inside(point, sizes))[1] for point in (x, x + step))
        slopes.data = np.maximum(abs(_finite(slopes.data)), abs(_finite(beside.data)))
        return slopes


def _finite(numbers: Array) -> Array:
    return np.where(np.isfinite(numbers), numbers, 0.0)
