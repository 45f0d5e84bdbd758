"""`wpmec compare`: every method and solver on the same input."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import wpmec_pyomo as wp
from wpmec_pyomo.cli._options import add_command
from wpmec_pyomo.cli._text import (
    bits_text,
    note,
    objective_name,
    print_json,
    print_table,
    setting_text,
    share_text,
)
from wpmec_pyomo.files._scenarios import ScenarioDocument
from wpmec_pyomo.methods._table import METHODS, refusal
from wpmec_pyomo.numerics._rounding import gap_text
from wpmec_pyomo.scenario._units import engineering

_FOOTNOTE = "Own error and violation are relative, and the solver's before any repair."


def add_commands(commands: Any) -> None:
    compare_parser = add_command(
        commands,
        compare,
        "run every method and solver on the same input, and cross-check them",
        "file --scheme --tolerance --seed --time-limit --json",
    )
    compare_parser.add_argument(
        "--draws",
        type=int,
        default=1,
        metavar="N",
        help="how many fading or recorded draws (default: 1)",
    )
    compare_parser.add_argument(
        "--out", metavar="DIR", help="save the tables and plots in this folder"
    )


def compare(options: Namespace) -> bool:
    scenarios = wp.draw_scenarios(options.file, options.draws, seed=options.seed)
    if ScenarioDocument(options.file).task():
        note("Note: the methods are compared on the objective, not on the [task].")
    found = wp.compare(
        scenarios, options.scheme, options.tolerance, time_limit=options.time_limit, out=options.out
    )
    if options.json:
        print_json(found.to_dict())
    else:
        _print_comparison(found, scenarios[0], options.scheme)
    for disagreement in found.disagreements:
        note(f"Disagreement: {disagreement}")
    if options.out:
        note(f"Saved the tables and plots in {options.out}")
    return found.ok


def _print_comparison(found: wp.Comparison, scenario: wp.Scenario, scheme: str) -> None:
    from wpmec_pyomo.studies._comparisons import INTERPRETED
    from wpmec_pyomo.studies._labels import method_label

    tables = found.to_dict()
    rows = tables["rows"]
    draws = rows[-1]["draw"] + 1
    print(setting_text(scenario, scheme) + (f", {draws:,} draws" if draws > 1 else ""), end="\n\n")
    # The tables call it skipped, whether the problem's kind or its size is the cause.
    skipped = {m: "not applicable" if refusal(m, scenario, scheme) else "skipped" for m in METHODS}
    if draws == 1:
        value = "objective" if objective_name(scenario) else "bits"
        header = f"method,solver,status,{value},gap,below best,own error,own violation"
        header += ",iterations,size,build,solve"
        print_table(header.split(","), (_comparison_row(r, skipped) for r in rows), left=3)
        print(f"\nSize is variables x constraints. {_FOOTNOTE}")
    else:
        header = "method,solver,certified,worst gap,worst own error,worst own violation"
        header += ",median iterations,median time"
        print_table(
            header.split(","), (_summary_row(r, skipped) for r in tables["summary"]), left=2
        )
        print(f"\n{_FOOTNOTE}")
    noted = (r for r in rows if draws == 1 or r["status"] == "skipped" or r["note"] == INTERPRETED)
    notes = (f"{method_label(r['method'], r['solver'])}: {r['note']}" for r in noted if r["note"])
    for line in dict.fromkeys(notes):
        print(line)
    if found.disagreements:
        print("The methods disagree.")
    else:
        print(
            "The methods agree"
            + (", and all that ran are certified." if found.ok else ", but not all are certified.")
        )


def _gap_text(gap: float | None) -> str:
    return "-" if gap is None else gap_text(gap)


def _relative_text(number: float | None) -> str:
    return "-" if number is None else f"{number:.1e}"


def _comparison_row(row: dict[str, Any], skipped: dict[str, str]) -> list[str]:
    names = [row["method"], row["solver"] or "-"]
    if row["status"] == "skipped":
        return [*names, skipped[row["method"]]]
    return [
        *names,
        row["status"],
        bits_text(row.get("objective", row["total_bits"]), 9),
        _gap_text(row["gap"]),
        *(_relative_text(row[key]) for key in ("below_best", "solver_error", "solver_violation")),
        f"{row['iterations'] or 0:,}",
        f"{row['variables'] or 0}x{row['constraints'] or 0}",
        *(f"{1e3 * row[f'{phase}_seconds']:,.1f} ms" for phase in ("build", "solve")),
    ]


def _summary_row(row: dict[str, Any], skipped: dict[str, str]) -> list[str]:
    names = [row["method"], row["solver"] or "-"]
    if row["skipped"] == row["draws"]:
        return [*names, skipped[row["method"]]]
    share, steps = share_text(row["share_solved"], 1), f"{row['median_iterations'] or 0:,.0f}"
    return [
        *names,
        share,
        _gap_text(row["worst_gap"]),
        *(_relative_text(row[f"worst_{key}"]) for key in ("solver_error", "solver_violation")),
        steps,
        engineering(row["median_seconds"], "s"),
    ]
