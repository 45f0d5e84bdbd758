"""The commands and their options."""

import argparse
import json
from typing import Any

from wpmec_pyomo.methods._table import METHODS
from wpmec_pyomo.physics._schemes import JOINT, PAPER_SCHEMES
from wpmec_pyomo.results._settings import DEFAULT_TOLERANCE
from wpmec_pyomo.scenario._version import package_version

_ABOUT = "Optimal wireless powered cooperative computation, with a proof for every answer."
_EXIT = "Exit status: 0 done; 1 not certified, or methods disagree; 2 bad input."


def _solver_option(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not (name and equals):
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, not {text!r}")
    try:
        return name, json.loads(value.lower() if value in ("True", "False") else value)
    except ValueError:
        return name, value


def _option(help_text: str, **details: Any) -> dict[str, Any]:
    return {"help": help_text, **details}


_OPTIONS = {
    "file": _option(
        "a scenario in TOML or JSON (default: the paper's setting)", nargs="?", metavar="FILE"
    ),
    "--method": _option("how to solve (default: dual, or what --solver implies)", choices=METHODS),
    "--solver": _option(
        "scs or clarabel for conic and split; ipopt or another Pyomo solver for nlp", metavar="NAME"
    ),
    "--scheme": _option(
        "the full design, or a benchmark (default: joint)", choices=PAPER_SCHEMES, default=JOINT
    ),
    "--tolerance": _option(
        f"the relative gap to prove (default: {DEFAULT_TOLERANCE:g})",
        type=float,
        metavar="X",
        default=DEFAULT_TOLERANCE,
    ),
    "--seed": _option("the seed of the fading, in place of the file's", type=int, metavar="N"),
    "--draw": _option(
        "which fading or recorded draw to take, from 0 (default: 0)",
        type=int,
        metavar="I",
        default=0,
    ),
    "--time-limit": _option("stop a solve after this long", type=float, metavar="SECONDS"),
    "--max-iterations": _option("stop after this many iterations", type=int, metavar="N"),
    "--option": _option(
        "a setting of the solver, by its own name; may be repeated",
        type=_solver_option,
        action="append",
        metavar="NAME=VALUE",
    ),
    "--ipopt": _option("which Ipopt: embedded, executable, or a path", metavar="CHOICE"),
    "--tee": _option("show the solver's log, on standard error", action="store_true"),
    "--json": _option("print JSON in SI units instead of a table", action="store_true"),
    "--workers": _option("local processes (default: one for each core)", type=int, metavar="N"),
    "--scheduler": _option("run on the Dask cluster at this address", metavar="ADDRESS"),
    "--cross-checks": _option(
        "rows to solve again through Pyomo (default: 6)", type=int, metavar="N", default=6
    ),
}


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        print(f"wpmec-pyomo {package_version()}")
        parser.exit()


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser("wpmec", description=_ABOUT, epilog=_EXIT, allow_abbrev=False)
    top.add_argument("--version", action=_Version, nargs=0, help="print the version")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, job: str, shared: str = "") -> argparse.ArgumentParser:
        about = f"{job[0].upper()}{job[1:]}."
        own = commands.add_parser(
            name, help=job, description=about, epilog=_EXIT, allow_abbrev=False
        )
        for option in shared.split():
            own.add_argument(option, **_OPTIONS[option])
        return own

    solve = command(
        "solve",
        "solve one scenario, and prove the answer",
        "file --method --solver --scheme --tolerance --seed --draw --json "
        "--time-limit --max-iterations --option --ipopt --tee",
    )
    solve.add_argument("--out", metavar="RESULT", help="save as .json, .mat, or a .csv table")
    solve.add_argument("--plot", metavar="IMAGE", help="draw the solution as .png, .pdf or .svg")

    compare = command(
        "compare",
        "run every method and solver on the same input, and cross-check them",
        "file --scheme --tolerance --seed --time-limit --json",
    )
    compare.add_argument(
        "--draws",
        type=int,
        default=1,
        metavar="N",
        help="how many fading or recorded draws (default: 1)",
    )
    compare.add_argument("--out", metavar="DIR", help="save the tables and plots in this folder")

    check = command(
        "check",
        "tell if an allocation is feasible, and how far from optimal",
        "--tolerance --seed --draw --json",
    )
    check.add_argument(
        "file",
        nargs="?",
        metavar="FILE",
        help="the scenario (default: the one in RESULT, or else the paper's setting)",
    )
    check.add_argument(
        "result", metavar="RESULT", help=".json or .mat with bits, slots and covariance"
    )
    check.add_argument(
        "--scheme",
        choices=PAPER_SCHEMES,
        help="what to judge it by (default: the result's, or else joint)",
    )

    sweep = command(
        "sweep",
        "run a Monte-Carlo study, or resume it",
        "--method --solver --tolerance --seed --cross-checks",
    )
    sweep.add_argument("study", metavar="STUDY", help="a scenario file with a [sweep] table")
    sweep.set_defaults(tolerance=None)  # The study file may set it.
    figures = command("figures", "run the paper's three studies", "--cross-checks")
    for own, draws in ((sweep, "the study's"), (figures, "1000")):
        own.add_argument(
            "--out", required=True, metavar="DIR", help="the folder for tables and plots"
        )
        own.add_argument(
            "--draws", type=int, metavar="N", help=f"draws at each value (default: {draws})"
        )
        where = own.add_mutually_exclusive_group()
        for option in ("--workers", "--scheduler"):
            where.add_argument(option, **_OPTIONS[option])

    plot = command("plot", "redraw the plots of a folder from its saved tables")
    plot.add_argument("folder", metavar="DIR", help="a folder from sweep, figures or compare")
    command("solvers", "list what is installed, its version and where it came from", "--json")
    init = command("init", "write a commented scenario to start from")
    init.add_argument(
        "file",
        nargs="?",
        default="scenario.toml",
        metavar="FILE",
        help="default: scenario.toml; - prints it",
    )
    return top
