"""The adapter for SCS."""

import scs

from wpmec_pyomo.backends._program import (
    ConeProgram,
    ConeResult,
    Controls,
    Kind,
    OptionError,
    Outcome,
)

VERSION: str = scs.__version__
# SCS's own tolerances of 1e-4 leave about three right digits. At tight ones, its Anderson
# acceleration often cycles on exponential and power cones, where plain steps converge.
_DEFAULTS = {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 100_000, "acceleration_lookback": 0}
# Some problems level off just short of that. SCS then goes on from there, to these.
_FALLBACK = {"eps_abs": 1e-7, "eps_rel": 1e-7}
_OUTCOMES = {
    scs.SOLVED: Outcome.OPTIMAL,
    scs.INFEASIBLE: Outcome.INFEASIBLE,
    scs.UNBOUNDED: Outcome.UNBOUNDED,
}
# At a limit SCS guesses "solved (inaccurate)" or the like, and can be wrong by a wide margin.
_GUESSES = (scs.SOLVED_INACCURATE, scs.INFEASIBLE_INACCURATE, scs.UNBOUNDED_INACCURATE)


def tolerances(accuracy: float) -> dict[str, float]:
    return {"eps_abs": accuracy, "eps_rel": accuracy}


def solve(program: ConeProgram, controls: Controls) -> ConeResult:
    settings = {**_DEFAULTS, "verbose": controls.verbose, **controls.options}
    if controls.time_limit is not None:
        settings["time_limit_secs"] = float(controls.time_limit)
    if controls.max_iterations is not None:
        settings["max_iters"] = controls.max_iterations
    cones = {
        "z": program.row_count(Kind.ZERO),
        "l": program.row_count(Kind.NONNEGATIVE),
        "q": [len(block.rows) for block in program.of_kind(Kind.SECOND_ORDER)],
        "s": [block.order for block in program.of_kind(Kind.PSD)],
        "ep": len(program.of_kind(Kind.EXPONENTIAL)),
        "p": [block.alpha for block in program.of_kind(Kind.POWER)],
    }
    data = {"A": program.matrix(), "b": program.offset, "c": program.cost}
    try:
        solver = scs.SCS(data, cones, **settings)
    except (TypeError, ValueError, OverflowError) as error:
        if not controls.options:
            raise
        raise OptionError(f"scs refused the options {dict(controls.options)}: {error}") from None
    answer = solver.solve()
    info = answer["info"]
    if info["status_val"] == scs.SOLVED_INACCURATE and _may_relax(controls):
        used = info["iter"], info["setup_time"] + info["solve_time"]
        solver = scs.SCS(data, cones, **settings | _FALLBACK)
        answer = solver.solve(warm_start=True, x=answer["x"], y=answer["y"], s=answer["s"])
        info = answer["info"]
        info.update(iter=info["iter"] + used[0], setup_time=used[1])
    if info["status_val"] == scs.SIGINT:
        raise KeyboardInterrupt
    outcome = _OUTCOMES.get(info["status_val"], Outcome.ERROR)
    if info["status_val"] in _GUESSES:
        out_of_steps = info["iter"] >= settings["max_iters"]
        outcome = Outcome.ITERATION_LIMIT if out_of_steps else Outcome.TIME_LIMIT
    seconds = (info["setup_time"] + info["solve_time"]) / 1000
    return ConeResult(outcome, info["status"], answer["x"], answer["y"], info["iter"], seconds)


def _may_relax(controls: Controls) -> bool:
    """Tolerances and limits that the user chose are final."""
    chosen = {*_FALLBACK, "max_iters", "time_limit_secs"} & set(controls.options)
    return not chosen and controls.time_limit is None and controls.max_iterations is None
