"""Every method and solver on the same scenarios."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from wpmec_pyomo.files._disk import PathLike
from wpmec_pyomo.files._scenarios import load_scenario
from wpmec_pyomo.methods._solve import solve
from wpmec_pyomo.methods._table import METHODS, refusal
from wpmec_pyomo.physics._schemes import JOINT
from wpmec_pyomo.results._format import strict_json
from wpmec_pyomo.results._record import OPTIMAL
from wpmec_pyomo.results._settings import DEFAULT_TOLERANCE, Settings
from wpmec_pyomo.results._solution import Solution
from wpmec_pyomo.scenario._errors import ScenarioError, TooLargeError
from wpmec_pyomo.scenario._scenario import Scenario, require_scenario
from wpmec_pyomo.studies._folders import claimed, publishing
from wpmec_pyomo.studies._progress import progress_bar
from wpmec_pyomo.studies._tables import write_table
from wpmec_pyomo.studies.comparisons._disagreements import disagreements
from wpmec_pyomo.studies.comparisons._redraw import (
    COMPARISON,
    COMPARISON_RECORD,
    CONVERGENCE,
    draw_comparison,
)

if TYPE_CHECKING:
    import pandas as pd

PAIRS = tuple((name, s) for name, method in METHODS.items() for s in method.solvers or [None])
SKIPPED = "skipped"
_OWN_COLUMNS = ("solver_bits", "solver_error", "solver_violation")
# The solvers' own errors are far below the usual tolerance, so they need a closer optimum.
_REFERENCE_TOLERANCE = 1e-11
_COLUMNS = (
    "draw", "method", "solver", "status", "total_bits", "upper_bound", "gap", "below_best",
    "iterations", "variables", "constraints", "build_seconds", "solve_seconds", "note",
    *_OWN_COLUMNS,
)  # fmt: skip
_COPIED = (
    "status", "total_bits", "upper_bound", "gap", "iterations", "solver_bits", "solver_violation",
)  # fmt: skip
_HISTORY_COLUMNS = ("method", "solver", "iteration", "lower_bound", "upper_bound", "best_bits")


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    table: "pd.DataFrame"
    """A row for each draw, method and solver.

    `solver_bits` and `solver_violation` describe a Pyomo solver's own answer, before any repair.
    `solver_error` is how far those bits are above the optimum, as a share of it.
    """
    convergence: "pd.DataFrame"
    """The bounds of each method as it went, on the first draw."""
    disagreements: list[str]
    """Each names a pair of methods whose answers cannot both be right."""

    @property
    def summary(self) -> "pd.DataFrame":
        """A row for each method and solver, with the share of the draws that it certified."""
        own = self.table.reindex(columns=_OWN_COLUMNS).astype(float)  # Older tables lack them.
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
        tables = {"rows": self.table, "summary": self.summary}
        return {
            "format_version": 1,
            "ok": self.ok,
            "disagreements": self.disagreements,
            **{name: strict_json(table.to_dict("records")) for name, table in tables.items()},
        }

    def __repr__(self) -> str:
        shown = self.table.drop(columns="note") if self.table["draw"].max() == 0 else self.summary
        return "\n".join([shown.to_string(index=False), *self.disagreements])


def compare(
    scenarios: Scenario | Iterable[Scenario],
    scheme: str = JOINT,
    tolerance: float = DEFAULT_TOLERANCE,
    *,
    time_limit: float | None = None,
    out: PathLike | None = None,
) -> Comparison:
    """Solve one scenario, or each of several, by every method and solver, and cross-check them.

    `time_limit` is for each solve. With `out`, the tables and plots are saved in that folder.
    """
    listed = list(scenarios) if isinstance(scenarios, Iterable) else [scenarios]
    if not listed:
        raise ScenarioError("there are no scenarios to compare")
    for scenario in listed:
        require_scenario(scenario)
    settings = Settings("dual", scheme=scheme, tolerance=tolerance, time_limit=time_limit)
    if out is None:
        return _compared(listed, settings)
    with claimed(Path(out), COMPARISON_RECORD):
        comparison = _compared(listed, settings)
        _save(comparison, Path(out), settings)
    return comparison


def _compared(listed: list[Scenario], settings: Settings) -> Comparison:
    import pandas as pd

    _warm_up()
    rows, history, conflicts = [], [], []
    with progress_bar("compare", len(listed) * len(PAIRS)) as advance:
        for number, scenario in enumerate(listed):
            found = []
            for pair in PAIRS:
                found.append(_solve_or_skip(scenario, pair, settings))
                advance(1)
            solved = [one for one in found if isinstance(one, Solution)]
            best = max(one.total_bits for one in solved)
            closely = replace(settings, tolerance=_REFERENCE_TOLERANCE)
            optimum = max(best, _solve(scenario, ("dual", None), closely).total_bits)
            for pair, one in zip(PAIRS, found, strict=True):
                rows.append(_row(number, pair, one, best, optimum))
            where = f"draw {number}: " if len(listed) > 1 else ""
            conflicts += [where + text for text in disagreements(solved)]
            if number == 0:
                history = [
                    (s.method, s.solver or "", *h.values(), best) for s in solved for h in s.history
                ]
    counts = dict.fromkeys(("iterations", "variables", "constraints"), "Int64")
    table = pd.DataFrame(rows, columns=_COLUMNS).astype(counts | dict.fromkeys(_OWN_COLUMNS, float))
    return Comparison(table, pd.DataFrame(history, columns=_HISTORY_COLUMNS), conflicts)


def _warm_up() -> None:
    """Imports and compilation must not count in the first draw's times."""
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
        **{key: getattr(found, key) for key in _COPIED},
        **found.model_size,
        **{f"{phase}_seconds": seconds for phase, seconds in found.timings.items()},
        "below_best": 1 - found.total_bits / best if best else 0.0,
        "note": found.advice,
    }


def _save(comparison: Comparison, folder: Path, settings: Settings) -> None:
    asked = {"scheme": settings.scheme, "tolerance": settings.tolerance}
    with publishing(
        folder, COMPARISON_RECORD, **asked, disagreements=comparison.disagreements
    ) as draft:
        write_table(draft / COMPARISON, comparison.table)
        write_table(draft / "share_solved.csv", comparison.summary)
        write_table(draft / CONVERGENCE, comparison.convergence)
        draw_comparison(draft)
