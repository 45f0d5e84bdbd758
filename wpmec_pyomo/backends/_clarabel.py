"""The adapter for Clarabel."""

from functools import lru_cache
from typing import Any

import clarabel
import numpy as np
from scipy.sparse import csc_matrix

from wpmec_pyomo._interrupts import HeldInterrupt
from wpmec_pyomo.backends._program import (
    Array,
    Controls,
    Kind,
    OptionError,
    Outcome,
    ProgramResult,
    lower_triangle,
)
from wpmec_pyomo.backends._scaled_program import ScaledConeProgram

VERSION: str = clarabel.__version__
_DEFAULTS = {
    # With the decomposition, Clarabel 0.11 calls a wrong point "Solved" on SDPLIB's control1.
    "chordal_decomposition_enable": False,
    # At its own 0.1, one short step on exponential or power cones can make it give up.
    "min_switch_step_length": 1e-3,
    # "AlmostSolved" is loaded as an optimum, so it has to be close to one.
    "reduced_tol_gap_abs": 1e-6,
    "reduced_tol_gap_rel": 1e-6,
    "reduced_tol_feas": 1e-6,
}
_OUTCOMES = {
    "Solved": Outcome.OPTIMAL,
    "PrimalInfeasible": Outcome.INFEASIBLE,
    "DualInfeasible": Outcome.UNBOUNDED,
    "MaxIterations": Outcome.ITERATION_LIMIT,
    "MaxTime": Outcome.TIME_LIMIT,
    "InsufficientProgress": Outcome.STALLED,
    "NumericalError": Outcome.STALLED,
}


def tolerances(accuracy: float) -> dict[str, float]:
    return dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), accuracy)


def solve(program: ScaledConeProgram, controls: Controls) -> ProgramResult:
    positions = _row_positions(program)
    offset = np.empty_like(program.offset)
    offset[positions] = program.offset
    size = len(program.cost)
    curvature = _no_quadratic_cost(size) if program.curvature is None else program.curvature
    data = (curvature, program.cost, program.matrix(positions), offset)
    settings = _settings(controls)
    try:
        solver = clarabel.DefaultSolver(*data, _cones(program), settings)
    except Exception as error:  # Clarabel raises nothing narrower for a bad setting.
        if not controls.options:
            raise
        raise OptionError(
            f"clarabel refused the options {dict(controls.options)}: {error}"
        ) from None
    try:
        with HeldInterrupt() as interrupt:
            solver.set_termination_callback(lambda _: interrupt.pending is not None)
            answer = solver.solve()
    except BaseException as error:
        # A Rust panic, as when an eigenvalue routine meets NaN, is not an Exception.
        if type(error).__name__ != "PanicException":
            raise
        x, duals = np.full(size, np.nan), np.full(len(offset), np.nan)
        return ProgramResult(Outcome.ERROR, str(error), x, duals, 0, 0.0)
    word = str(answer.status)
    outcome = _OUTCOMES.get(word.removeprefix("Almost"), Outcome.ERROR)
    if word.startswith("Almost"):
        if answer.iterations >= settings.max_iter:
            outcome = Outcome.ITERATION_LIMIT
        elif answer.solve_time >= settings.time_limit:
            outcome = Outcome.TIME_LIMIT
    x, duals = np.array(answer.x), np.array(answer.z)[positions]
    return ProgramResult(outcome, word, x, duals, answer.iterations, answer.solve_time)


@lru_cache(maxsize=8)
def _no_quadratic_cost(size: int) -> csc_matrix:
    return csc_matrix((size, size))


def _settings(controls: Controls) -> Any:
    closer = tolerances(1e-10) if controls.is_retry else {}
    options = {**_DEFAULTS, **closer, "verbose": controls.verbose, **controls.options}
    if controls.time_limit is not None:
        options["time_limit"] = float(controls.time_limit)
    if controls.max_iterations is not None:
        options["max_iter"] = controls.max_iterations
    settings = clarabel.DefaultSettings()
    for name, value in options.items():
        try:
            setattr(settings, name, value)
        except (AttributeError, TypeError, OverflowError) as error:
            raise OptionError(f"clarabel refused the option {name}={value!r}: {error}") from None
    return settings


def _row_positions(program: ScaledConeProgram) -> Array:
    """Clarabel packs the upper triangle by column, which is the lower one by row."""
    positions = np.arange(len(program.offset))
    for block in program.of_kind(Kind.PSD):
        packed = [block.start + i * (i + 1) // 2 + j for i, j in lower_triangle(block.order)]
        positions[block.start : block.start + len(packed)] = packed
    return positions


def _cones(program: ScaledConeProgram) -> list[Any]:
    return [
        clarabel.ZeroConeT(program.row_count(Kind.ZERO)),
        clarabel.NonnegativeConeT(program.row_count(Kind.NONNEGATIVE)),
        *(clarabel.SecondOrderConeT(len(b.rows)) for b in program.of_kind(Kind.SECOND_ORDER)),
        *(clarabel.PSDTriangleConeT(block.order) for block in program.of_kind(Kind.PSD)),
        *(clarabel.ExponentialConeT() for _ in program.of_kind(Kind.EXPONENTIAL)),
        *(clarabel.PowerConeT(block.alpha) for block in program.of_kind(Kind.POWER)),
    ]
