"""`wpmec sweep`, `figures` and `plot`: studies, their printed summary, and their pictures.

What only these commands need is imported when they run, so that the others start sooner.
"""

from __future__ import annotations

import math
from argparse import Namespace
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import wpmec_pyomo as wp
from wpmec_pyomo.cli._options import OPTIONS, add_command
from wpmec_pyomo.cli._text import bits_text, counted, print_table
from wpmec_pyomo.files._parameters import si_unit
from wpmec_pyomo.scenario._errors import located
from wpmec_pyomo.scenario._units import engineering

if TYPE_CHECKING:
    import pandas as pd


def add_commands(commands: Any) -> None:
    sweep_parser = add_command(
        commands,
        sweep,
        "run a Monte-Carlo study, resume it, or let it grow",
        "--method --solver --tolerance --seed --cross-checks",
    )
    sweep_parser.add_argument("study", metavar="STUDY", help="a scenario file with a [sweep] table")
    sweep_parser.add_argument(
        "--policy",
        action="append",
        metavar="FILE.py:FUNCTION",
        help="score a function from a scenario to an allocation, routes or beams; may be repeated",
    )
    sweep_parser.add_argument(
        "--rerun",
        action="append",
        metavar="FUNCTION",
        help="replace the rows of this policy in DIR, as after an edit; may be repeated",
    )
    sweep_parser.set_defaults(tolerance=None)  # The study file may set it.
    figures_parser = add_command(
        commands, figures, "run the paper's three studies", "--cross-checks"
    )
    for own, draws in ((sweep_parser, "the study's"), (figures_parser, "1000")):
        own.add_argument(
            "--out", required=True, metavar="DIR", help="the folder for tables and plots"
        )
        own.add_argument(
            "--draws", type=int, metavar="N", help=f"draws at each value (default: {draws})"
        )
        where = own.add_mutually_exclusive_group()
        for option in ("--workers", "--scheduler"):
            where.add_argument(option, **OPTIONS[option])

    plot_parser = add_command(commands, plot, "redraw the plots of a folder from its saved tables")
    plot_parser.add_argument(
        "folder", metavar="DIR", help="a folder from sweep, figures or compare"
    )
    plot_parser.add_argument(
        "--cdf", action="store_true", help="also draw the distribution over the draws"
    )
    plot_parser.add_argument(
        "--at", metavar="VALUE", help="the swept value for --cdf (default: the middle one)"
    )
    plot_parser.add_argument(
        "--width", metavar="LENGTH", help="of a column, such as 3.5in, 88mm or 252pt"
    )
    plot_parser.add_argument(
        "--format", action="append", choices=("eps", "svg"), help="draw this beside PNG and PDF"
    )
    plot_parser.add_argument(
        "--label",
        action="append",
        metavar="NAME=TEXT",
        help="what the legend calls a scheme or policy, as in joint=Proposed; may be repeated",
    )
    plot_parser.add_argument("--unit", help="of a task's least value, such as dBm or ms")


def sweep(options: Namespace) -> bool:
    from wpmec_pyomo.studies.sweeps._policies import load_policies

    given = {name: getattr(options, name) for name in ("method", "solver", "tolerance", "seed")}
    given |= {"policies": load_policies(options.policy or []), "rerun": options.rerun or ()}
    found = wp.sweep(options.study, options.out, **given, **_run_options(options))
    _print_sweep(found)
    return found.ok


def figures(options: Namespace) -> bool:
    studies = wp.figures(options.out, **_run_options(options))
    for found in studies.values():
        _print_sweep(found)
        print()
    return all(found.ok for found in studies.values())


def _run_options(options: Namespace) -> dict[str, Any]:
    names = ("draws", "workers", "scheduler", "cross_checks")
    return {name: getattr(options, name) for name in names}


def plot(options: Namespace) -> bool:
    from wpmec_pyomo.studies.plots._files import PlotOptions, read_width, redraw

    with located("--width"):
        width = None if options.width is None else read_width(options.width)
    labels = {}
    for given in options.label or ():
        name, _, labels[name] = given.partition("=")
        if not labels[name].strip():
            raise wp.ScenarioError(f"--label: expected NAME=TEXT, not {given!r}")
    suffixes = tuple(f".{name}" for name in options.format or ())
    cdf = options.cdf or options.at is not None
    asked = PlotOptions(width, suffixes, cdf, options.at, labels, options.unit)
    print(*redraw(options.folder, asked), sep="\n")
    return True


def _print_sweep(found: wp.Sweep) -> None:
    from wpmec_pyomo.studies._folders import is_policy
    from wpmec_pyomo.studies._labels import first_text, swept_parameter, value_labels

    summary, checks = found.summary, found.cross_check
    least, draws = first_text(summary, "least_key"), counted(summary["draws"].iloc[0], "draw")
    measure = "bits"
    if "objective_name" in summary:
        names = summary["objective_name"].unique()
        measure = f"objective ({names[0]}, in bits)" if len(names) == 1 else "objective in bits"
    print(f"Mean {f'least {least}' if least else measure} with 95 % intervals, over {draws}")
    axes = [column for column in ("value", "curve") if column in summary]
    header = [swept_parameter(summary, axis) for axis in axes]
    texts, count = [value_labels(summary, axis) for axis in axes], summary["scheme"].nunique()
    rows = []
    for first in range(0, len(summary), count):
        own = summary.iloc[first : first + count]
        cells = _task_cells(own, si_unit(least)) if least else _bits_cells(own)
        place = [text[own[axis].iloc[0]] for axis, text in zip(axes, texts, strict=True)]
        rows.append([*place, *cells.values()])
    print_table([*header, *cells], rows, left=len(axes))
    if least and summary["impossible_share"].any():
        print("A mean leaves out the impossible draws.")
    for name, own in summary[is_policy(summary)].groupby("scheme", sort=False):
        print(f"{name}: {'; '.join(_policy_facts(own))}.")
    solves, uncertified = summary[~is_policy(summary)][["draws", "uncertified"]].sum()
    warning = " The rest keep their status in results.csv." if uncertified else ""
    print(f"Certified: {solves - uncertified:,} of {counted(solves, 'solve')}.{warning}")
    if len(checks):
        verdicts = ", ".join(f"{n} {word}" for word, n in checks["verdict"].value_counts().items())
        worst = checks["difference"].max()
        spread = "" if math.isnan(worst) else f"; the largest relative difference is {worst:.1e}"
        print(f"Solved again through Pyomo: {verdicts}{spread}.")
    print(f"Saved in {found.folder}")


def _policy_facts(own: pd.DataFrame) -> Iterator[str]:
    yield f"scored in {counted(own['draws'].sum(), 'row')}"
    yield f"trimmed by more than the tolerance in {own['trimmed_share'].mean():.1%}"
    if failed := int(own["failed"].sum()):
        yield f"it failed in {counted(failed, 'row')}, which count as 0 bits"
    if unproved := int(own["uncertified"].sum()) - failed:
        yield f"its score is not proved in {counted(unproved, 'row')}"


def _bits_cells(own: pd.DataFrame) -> dict[str, str]:
    """The gains are those of the first scheme."""
    from wpmec_pyomo.studies._folders import mean_column
    from wpmec_pyomo.studies._labels import advantage_column

    means = own[mean_column(own)]
    cells = dict(zip(own["scheme"], map(_interval, means, own["ci_high"]), strict=True))
    for _, row in own.iloc[1:].iterrows():
        if "failed" in row and not math.isnan(row["failed"]):
            share, high = row["share_of_optimum"], row["share_of_optimum_ci_high"]
            spread = "" if math.isnan(high) else f" +/- {high - share:.1%}"
            cells[f"{row['scheme']} / optimum"] = f"{share:.1%}{spread}"
        else:
            name = advantage_column(row["scheme"], of_tasks=False)
            gain, high = own[name].iloc[0], own[f"{name}_ci_high"].iloc[0]
            is_rounding = abs(gain) <= 1e-12 * means.max()
            cells[f"gain over {row['scheme']}"] = "0" if is_rounding else _interval(gain, high)
    return cells


def _task_cells(own: pd.DataFrame, unit: str) -> dict[str, str]:
    cells = {}
    for _, row in own.iterrows():
        mean, half = row["mean_least"], row["ci_high"] - row["mean_least"]
        words = [] if math.isnan(mean) else [engineering(mean, unit)]
        words += [] if math.isnan(half) else [f"+/- {engineering(float(f'{half:.2g}'), unit)}"]
        if share := row["impossible_share"]:
            words.append(f"({100 * share:.3g}% impossible)")
        cells[row["scheme"]] = " ".join(words) or "-"
    return cells


def _interval(mean: Any, high: Any) -> str:
    return bits_text(mean, 4) + ("" if math.isnan(high) else f" +/- {bits_text(high - mean, 2)}")
