"""Solve the same scenarios by every method and solver, and tabulate the answers and times."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from wpmec_pyomo._progress import Progress
from wpmec_pyomo.dual._fast import compile_kernels, is_compiled
from wpmec_pyomo.files._disk import PathLike
from wpmec_pyomo.files._scenarios import load_scenario
from wpmec_pyomo.methods._solve import solve
from wpmec_pyomo.methods._table import METHODS, refusal
from wpmec_pyomo.numerics._rounding import gap_text, rounded_up
from wpmec_pyomo.physics._schemes import JOINT
from wpmec_pyomo.proof._results import DEFAULT_TOLERANCE
from wpmec_pyomo.results._format import needs_format_3, strict_json
from wpmec_pyomo.results._settings import Settings
from wpmec_pyomo.results._solution import Solution
from wpmec_pyomo.results._status import OPTIMAL
from wpmec_pyomo.scenario._errors import ScenarioError, TooLargeError
from wpmec_pyomo.scenario._scenario import Scenario, require_scenario
from wpmec_pyomo.studies._cross_checks import SKIPPED, disagreements
from wpmec_pyomo.studies._folders import (
    COMPARISON,
    COMPARISON_MANIFEST,
    CONVERGENCE,
    SHARE_SOLVED,
    locked,
    publishing,
    write_table,
)
from wpmec_pyomo.studies.plots._files import draw_comparison

if TYPE_CHECKING:
    import pandas as pd

PAIRS = tuple((name, s) for name, method in METHODS.items() for s in method.solvers or [None])
INTERPRETED = (
    "It was timed in Python's interpreter. After `wpmec compile` it is over 100 times as fast."
)
_UNREPAIRED_COLUMNS = ("solver_bits", "solver_error", "solver_violation")
# The solvers' own errors are far below the usual tolerance, so they need a closer optimum.
_REFERENCE_TOLERANCE = 1e-11
_COLUMNS = (
    "draw", "method", "solver", "status", "total_bits", "upper_bound", "gap", "below_best",
    "iterations", "variables", "constraints", "build_seconds", "solve_seconds", "note",
    *_UNREPAIRED_COLUMNS, "objective",
)  # fmt: skip
_SOLUTION_COLUMNS = (
    "status", "total_bits", "upper_bound", "gap", "iterations", "solver_bits", "solver_violation",
    "objective",
)  # fmt: skip
_HISTORY_COLUMNS = ("method", "solver", "iteration", "lower_bound", "upper_bound", "best_bits")
_BOUND_TEXTS = {
    "upper_bound": lambda bound: f"{rounded_up(bound, 10):.10g}",
    "gap": gap_text,
    "worst_gap": gap_text,
}


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The answers of every method and solver to the same scenarios, as from `compare`.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each draw, method and solver. ``solver_bits`` and ``solver_violation`` describe a
        Pyomo solver's own answer, before any repair. ``solver_error`` is how far that value is
        above the optimum, as a share of it. With several users, weights, servers, time-shared
        charging or a search there is a column ``objective``, and the bounds and errors refer to it.
    convergence : pandas.DataFrame
        Each method's lower and upper bound at each iteration, on the first draw.
    disagreements : list of str
        Each names a pair of methods whose answers cannot both be right.
    """

    table: pd.DataFrame
    convergence: pd.DataFrame
    disagreements: list[str]

    @property
    def summary(self) -> pd.DataFrame:
        """A row for each method and solver, with the share of the draws that it certified."""
        # Older tables lack these columns.
        own = self.table.reindex(columns=_UNREPAIRED_COLUMNS).astype(float)
        table = self.table.assign(
            **own.abs(),
            solved=self.table["status"] == OPTIMAL,
            skipped=self.table["status"] == SKIPPED,
            seconds=self.table["build_seconds"] + self.table["solve_seconds"],
            iterations=self.table["iterations"].astype(float),
        )
        return (
            table.groupby(["method", "solver"], sort=False)
            .agg(
                draws=("draw", "size"),
                skipped=("skipped", "sum"),
                share_solved=("solved", "mean"),
                worst_gap=("gap", "max"),
                median_iterations=("iterations", "median"),
                median_seconds=("seconds", "median"),
                worst_solver_error=("solver_error", "max"),
                worst_solver_violation=("solver_violation", "max"),
            )
            .reset_index()
        )

    @property
    def ok(self) -> bool:
        """Whether every method that ran is certified, and all agree."""
        return not self.disagreements and bool(self.table["status"].isin([OPTIMAL, SKIPPED]).all())

    def to_dict(self) -> dict[str, Any]:
        """The comparison as plain data for JSON.

        Returns
        -------
        dict
            ``format_version``, ``ok``, ``disagreements``, and the ``rows`` of `table` and of the
            ``summary`` as lists of dictionaries.
        """
        tables = {"rows": self.table, "summary": self.summary}
        return {
            "format_version": 1,
            "ok": self.ok,
            "disagreements": self.disagreements,
            **{name: strict_json(table.to_dict("records")) for name, table in tables.items()},
        }

    def __repr__(self) -> str:
        shown = self.table.drop(columns="note") if self.table["draw"].max() == 0 else self.summary
        shown = shown.assign(
            **{key: shown[key].map(text) for key, text in _BOUND_TEXTS.items() if key in shown}
        )
        slow = [f"dual: {INTERPRETED}"] * any(INTERPRETED in str(n) for n in self.table["note"])
        return "\n".join([shown.to_string(index=False), *slow, *self.disagreements])


def compare(
    scenarios: Scenario | Iterable[Scenario],
    scheme: str = JOINT,
    tolerance: float = DEFAULT_TOLERANCE,
    *,
    time_limit: float | None = None,
    out: PathLike | None = None,
) -> Comparison:
    """Solve scenarios by every method and solver, and cross-check the answers.

    A method that cannot take a problem is listed as skipped, with the cause. For several
    scenarios, "dual" is compiled first. For one it may run in the interpreter, as its note says.

    Parameters
    ----------
    scenarios : Scenario or iterable of Scenario
        One problem, or several, such as those of `draw_scenarios`.
    scheme : str, default "joint"
        The joint design, or a baseline such as ``"local-only"``.
    tolerance : float, default 1e-6
        The relative gap to prove.
    time_limit : float, optional
        Seconds for each solve.
    out : path, optional
        A folder for the tables and plots. It must be new, empty, or an earlier comparison's.

    Returns
    -------
    Comparison

    Raises
    ------
    ScenarioError
        If an argument is invalid, or `out` holds other files or is in use.
    """
    listed = list(scenarios) if isinstance(scenarios, Iterable) else [scenarios]
    if not listed:
        raise ScenarioError("there are no scenarios to compare")
    for scenario in listed:
        require_scenario(scenario)
    settings = Settings("dual", scheme=scheme, tolerance=tolerance, time_limit=time_limit)
    if out is None:
        return _solve_all(listed, settings)
    with locked(Path(out), COMPARISON_MANIFEST):
        comparison = _solve_all(listed, settings)
        _save(comparison, Path(out), settings)
    return comparison


def _solve_all(listed: list[Scenario], settings: Settings) -> Comparison:
    import pandas as pd

    if len(listed) > 1:  # One draw is not worth the wait.
        compile_kernels()
    _warm_up()
    rows, history, conflicts = [], [], []
    with Progress("compare", len(listed) * len(PAIRS)) as progress:
        for number, scenario in enumerate(listed):
            found = []
            for pair in PAIRS:
                found.append(_solve_or_skip(scenario, pair, settings))
                progress.advance(1)
            timing = {"dual": "" if is_compiled() else INTERPRETED}
            solved = [one for one in found if isinstance(one, Solution)]
            best = max(one.objective for one in solved)
            reference = replace(settings, tolerance=_REFERENCE_TOLERANCE)
            optimum = max(best, _solve(scenario, ("dual", None), reference).objective)
            for pair, one in zip(PAIRS, found, strict=True):
                rows.append(row := _row(number, pair, one, best, optimum))
                row["note"] = f"{row['note']} {timing.get(pair[0], '')}".strip()
            where = f"draw {number}: " if len(listed) > 1 else ""
            conflicts += [where + text for text in disagreements(solved)]
            if number == 0:
                history = [
                    (s.method, s.solver or "", *h.values(), best) for s in solved for h in s.history
                ]
    counts = dict.fromkeys(("iterations", "variables", "constraints"), "Int64")
    table = pd.DataFrame(rows, columns=_COLUMNS).astype(
        counts | dict.fromkeys(_UNREPAIRED_COLUMNS, float)
    )
    if not any(needs_format_3(scenario, settings.scheme) for scenario in listed):
        table = table.drop(columns="objective")
    return Comparison(table, pd.DataFrame(history, columns=_HISTORY_COLUMNS), conflicts)


def _warm_up() -> None:
    """Imports and loading must not count in the first draw's times."""
    scenario = load_scenario()
    for method, solver in PAIRS:
        solve(scenario, method, solver, tolerance=0.5, max_iterations=2)


def _solve(scenario: Scenario, pair: tuple[str, str | None], asked: Settings) -> Solution:
    return solve(scenario, *pair, asked.scheme, asked.tolerance, time_limit=asked.time_limit)


def _solve_or_skip(
    scenario: Scenario, pair: tuple[str, str | None], asked: Settings
) -> Solution | str:
    try:
        return refusal(pair[0], scenario, asked.scheme) or _solve(scenario, pair, asked)
    except TooLargeError as error:
        return str(error)


def _row(
    draw: int, pair: tuple[str, str | None], found: Solution | str, best: float, optimum: float
) -> dict[str, Any]:
    row = {"draw": draw, "method": pair[0], "solver": pair[1] or ""}
    if isinstance(found, str):
        return row | {"status": SKIPPED, "note": found}
    if found.solver_bits is not None and optimum:
        row["solver_error"] = found.solver_bits / optimum - 1
    return {
        **row,
        **{key: getattr(found, key) for key in _SOLUTION_COLUMNS},
        **found.model_size,
        **{f"{phase}_seconds": seconds for phase, seconds in found.timings.items()},
        "below_best": 1 - found.objective / best if best else 0.0,
        "note": found.advice,
    }


def _save(comparison: Comparison, folder: Path, settings: Settings) -> None:
    asked = {"scheme": settings.scheme, "tolerance": settings.tolerance}
    with publishing(
        folder, COMPARISON_MANIFEST, **asked, disagreements=comparison.disagreements
    ) as draft:
        write_table(draft / COMPARISON, comparison.table)
        write_table(draft / SHARE_SOLVED, comparison.summary)
        write_table(draft / CONVERGENCE, comparison.convergence)
        draw_comparison(draft)
