"""The method "ellipsoid": the paper's algorithm on all 2K+2 multipliers, then the recovery SDP."""

import math
import time
from collections.abc import Iterator

import numpy as np

from wpmec_pyomo._progress import report_iteration
from wpmec_pyomo.backends._clarabel import VERSION
from wpmec_pyomo.dual._lagrangian import Lagrangian
from wpmec_pyomo.dual._recovery import recover
from wpmec_pyomo.numerics._jit import Array
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.proof._results import Results, Run
from wpmec_pyomo.proof._tightening import no_answer, proved
from wpmec_pyomo.results._settings import Settings

# The recovery error can be the square root of the dual's, so the search may have to go far on.
_ACCURACIES = (1e-9, 1e-12, 1e-14, 1e-16)


class _Ellipsoid:
    """The ellipsoid {centre + axes·u : ‖u‖ ≤ 1}, in multipliers scaled into the unit cube.

    Keeping the axes, not their square, keeps twice the digits.
    """

    def __init__(self, lagrangian: Lagrangian, settings: Settings) -> None:
        self.lagrangian, unit = lagrangian, lagrangian.max_bits.sum()
        price_units = unit / np.where(lagrangian.max_bits > 0, lagrangian.max_energy, np.inf)
        time_units = np.full(lagrangian.helpers, unit / lagrangian.duration)
        units = np.concatenate([price_units, time_units, [unit / lagrangian.power]])
        self.units = units[lagrangian.free]
        size = len(self.units)
        self.centre, self.axes = np.full(size, 0.5), np.eye(size) * math.sqrt(size) / 2
        self.limit = settings.max_iterations or 150 * size * (size + 1)
        self.deadline = time.perf_counter() + (settings.time_limit or math.inf)
        self.steps, self.value = 0, math.inf
        self.best: Array | None = None
        self.history: list[tuple[int, float | None, float]] = []

    def stages(self, accuracies: list[float]) -> Iterator[str]:
        """Pause at each relative accuracy, and at the end, to say why."""
        free, floor = self.lagrangian.free, 0.0
        while self.steps < self.limit:
            if time.perf_counter() > self.deadline:
                yield "time limit"
                return
            self.steps += 1
            point = np.zeros(len(free))
            point[free] = self.centre * self.units
            cut = self.lagrangian.cut(point)
            normal = self.axes.T @ (cut.gradient[free] * self.units)
            width = math.sqrt(normal @ normal)
            if cut.value < math.inf:
                floor = max(floor, cut.value - width)
                if cut.value < self.value:
                    self.best, self.value = point, cut.value
                    self.history.append((self.steps, None, cut.value))
                    report_iteration(self.steps, 1 - floor / cut.value)
                if self.value - floor <= accuracies[0] * self.value:
                    yield f"dual within {accuracies.pop(0):g}"
                    if not accuracies:
                        return
            if not 0 < width < math.inf:
                yield "the ellipsoid collapsed"
                return
            self._shrink(normal / width)
        yield "iteration limit"

    def _shrink(self, normal: Array) -> None:
        """The smallest ellipsoid round the half that the cut keeps."""
        size, step = len(normal), self.axes @ normal
        self.centre -= step / (size + 1)
        self.axes -= (1 - math.sqrt((size - 1) / (size + 1))) * step[:, None] * normal
        self.axes *= size / math.sqrt(size * size - 1)


def solve(batch: Batch, settings: Settings) -> Results:
    start, tolerance = time.perf_counter(), settings.tolerance
    best = proved(batch, no_answer(batch), tolerance, top_up=False)
    if not batch.network.nodes[0]["max_energy"] > 0:
        return best.with_run(Run("ellipsoid", solve_seconds=time.perf_counter() - start))
    lagrangian = Lagrangian(batch)
    ellipsoid = _Ellipsoid(lagrangian, settings)
    for reason in ellipsoid.stages([max(tolerance / 30, _ACCURACIES[0]), *_ACCURACIES[1:]]):  # noqa: B007
        if ellipsoid.best is None:
            break
        answer = recover(lagrangian, ellipsoid.best)
        found = proved(batch, answer.with_prices(lagrangian.split(ellipsoid.best)[0]), tolerance)
        best = min(found, best, key=lambda results: results.gap[0])
        if best.certified(tolerance)[0]:
            break
    size = len(ellipsoid.units)
    run = Run(
        "ellipsoid",
        solve_seconds=time.perf_counter() - start,
        solver_status=reason,
        solver_details=f"recovery SDP by clarabel {VERSION}",
        variables=size,
        constraints=size + 1 + int(lagrangian.split(lagrangian.free)[1].sum()),
        history=tuple(ellipsoid.history),
    )
    return best.with_run(run, ellipsoid.steps)
