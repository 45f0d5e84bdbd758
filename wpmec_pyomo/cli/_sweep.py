"""`wpmec sweep`, `figures` and `plot`: studies and their pictures."""

from argparse import Namespace
from typing import Any

import wpmec_pyomo as wp
from wpmec_pyomo.cli._options import OPTIONS, add_command
from wpmec_pyomo.scenario._errors import located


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
        help="score a function from a scenario to an allocation; may be repeated",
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


def sweep(options: Namespace) -> bool:
    from wpmec_pyomo.cli._sweep_report import print_sweep
    from wpmec_pyomo.studies.sweeps._policies import load_policies

    given = {name: getattr(options, name) for name in ("method", "solver", "tolerance", "seed")}
    policies = load_policies(options.policy or [])
    found = wp.sweep(options.study, options.out, policies=policies, **given, **_shared(options))
    print_sweep(found)
    return found.ok


def figures(options: Namespace) -> bool:
    from wpmec_pyomo.cli._sweep_report import print_sweep

    studies = wp.figures(options.out, **_shared(options))
    for found in studies.values():
        print_sweep(found)
        print()
    return all(found.ok for found in studies.values())


def _shared(options: Namespace) -> dict[str, Any]:
    names = ("draws", "workers", "scheduler", "cross_checks")
    return {name: getattr(options, name) for name in names}


def plot(options: Namespace) -> bool:
    from wpmec_pyomo.studies._redraw import redraw
    from wpmec_pyomo.studies.plots._pictures import read_width

    with located("--width"):
        width = None if options.width is None else read_width(options.width)
    cdf = options.cdf or options.at is not None
    print(*redraw(options.folder, cdf, options.at, width), sep="\n")
    return True
