"""`wpmec sweep`, `figures` and `plot`: studies and their pictures."""

import math
from argparse import Namespace
from typing import TYPE_CHECKING, Any

import wpmec_pyomo as wp
from wpmec_pyomo.cli._options import OPTIONS, add_command
from wpmec_pyomo.cli._text import bits_text, counted, print_table
from wpmec_pyomo.scenario._units import engineering
from wpmec_pyomo.scenario._values import QUANTITIES

if TYPE_CHECKING:
    from wpmec_pyomo import Sweep


def add_commands(commands: Any) -> None:
    sweep_parser = add_command(
        commands,
        sweep,
        "run a Monte-Carlo study, or resume it",
        "--method --solver --tolerance --seed --cross-checks",
    )
    sweep_parser.add_argument("study", metavar="STUDY", help="a scenario file with a [sweep] table")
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


def sweep(options: Namespace) -> bool:
    names = (
        "method",
        "solver",
        "tolerance",
        "draws",
        "seed",
        "workers",
        "scheduler",
        "cross_checks",
    )
    found = wp.sweep(options.study, options.out, **{name: getattr(options, name) for name in names})
    _print_sweep(found)
    return found.ok


def figures(options: Namespace) -> bool:
    names = ("draws", "workers", "scheduler", "cross_checks")
    studies = wp.figures(options.out, **{name: getattr(options, name) for name in names})
    for found in studies.values():
        _print_sweep(found)
        print()
    return all(found.ok for found in studies.values())


def plot(options: Namespace) -> bool:
    from wpmec_pyomo.studies._redraw import redraw

    print(*redraw(options.folder), sep="\n")
    return True


def _print_sweep(found: "Sweep") -> None:
    summary, checks = found.summary, found.cross_check
    parameter = summary["parameter"].iloc[0]
    quantity = QUANTITIES.get(parameter.rpartition(".")[2])
    unit = quantity.dimension.symbol if quantity else ""
    schemes, rows = list(summary["scheme"].unique()), []
    for value, own in summary.groupby("value", sort=False):
        cells = [_interval(row.mean_bits, row.ci_high) for row in own.itertuples()]
        for scheme in schemes[1:]:
            name = f"gain_over_{scheme.replace('-', '_')}"
            gain, high = own[name].iloc[0], own[f"{name}_ci_high"].iloc[0]
            is_rounding = abs(gain) <= 1e-12 * own["mean_bits"].max()
            cells.append("0" if is_rounding else _interval(gain, high))
        rows.append([engineering(value, unit) if unit else f"{value:g}", *cells])
    print(f"Mean bits with 95 % intervals, over {counted(summary['draws'].iloc[0], 'draw')}")
    print_table([parameter, *schemes, *(f"gain over {scheme}" for scheme in schemes[1:])], rows)
    solves = int(summary["draws"].sum())
    warning = " The rest keep their status in results.csv." if found.uncertified else ""
    print(f"Certified: {solves - found.uncertified:,} of {counted(solves, 'solve')}.{warning}")
    if len(checks):
        verdicts = ", ".join(f"{n} {word}" for word, n in checks["verdict"].value_counts().items())
        worst = checks["difference"].max()
        spread = "" if math.isnan(worst) else f"; the largest relative difference is {worst:.1e}"
        print(f"Solved again through Pyomo: {verdicts}{spread}.")
    print(f"Saved in {found.folder}")


def _interval(mean: Any, high: Any) -> str:
    return bits_text(mean, 4) + ("" if math.isnan(high) else f" +/- {bits_text(high - mean, 2)}")
