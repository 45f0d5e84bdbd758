"""The options that commands share, and how a command is declared."""

import argparse
import json
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

from wpmec_pyomo.files._routes import MODES, ROUTES, RoutesFile, open_routes
from wpmec_pyomo.files._scenarios import ScenarioDocument
from wpmec_pyomo.methods._table import METHODS
from wpmec_pyomo.physics._schemes import JOINT, SCHEME_NAMES, scheme_named
from wpmec_pyomo.proof._results import DEFAULT_TOLERANCE
from wpmec_pyomo.scenario._errors import ScenarioError
from wpmec_pyomo.scenario._scenario import Scenario

EXIT = "Exit status: 0 done; 1 not certified, or methods disagree; 2 bad input."
SCHEME_HELP = f"{', '.join(SCHEME_NAMES)}, or baselines joined by +"


def scheme_name(text: str) -> str:
    try:
        return scheme_named(text).name
    except ScenarioError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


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


OPTIONS = {
    "file": _option(
        "a scenario in TOML or JSON (default: the paper's setting)", nargs="?", metavar="FILE"
    ),
    "--method": _option("how to solve (default: dual, or what --solver implies)", choices=METHODS),
    "--solver": _option(
        "scs or clarabel for conic and split; ipopt or another Pyomo solver for nlp", metavar="NAME"
    ),
    "--scheme": _option(
        f"{SCHEME_HELP} (default: joint)", type=scheme_name, metavar="NAME", default=JOINT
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
    "--routes": _option(
        "the routes that may carry bits: 1 or 0 in the shape of the bits, for all draws or each",
        metavar="FILE[:VARIABLE]",
    ),
    "--modes": _option(
        "in place of --routes, each user's one route: 0 for its own CPU, or k for helper k",
        metavar="FILE[:VARIABLE]",
    ),
    "--time-limit": _option("stop a solve after this long", type=float, metavar="SECONDS"),
    "--max-iterations": _option(
        "stop after this many iterations, or convex solves of a search", type=int, metavar="N"
    ),
    "--option": _option(
        "a setting of the solver, by its own name; may be repeated",
        type=_solver_option,
        action="append",
        metavar="NAME=VALUE",
    ),
    "--ipopt": _option("which Ipopt: embedded, executable, or a path", metavar="CHOICE"),
    "--tee": _option("show the solver's log, on standard error", action="store_true"),
    "--json": _option("print JSON in SI units instead of a table", action="store_true"),
    "--threads": _option("threads for many draws (default: 1)", type=int, metavar="N", default=1),
    "--workers": _option("local processes (default: one for each core)", type=int, metavar="N"),
    "--scheduler": _option("run on the Dask cluster at this address", metavar="ADDRESS"),
    "--cross-checks": _option(
        "rows to solve again through Pyomo (default: 6)", type=int, metavar="N", default=6
    ),
}


def add_command(
    commands: Any, run: Callable[[Namespace], bool], job: str, shared: str = ""
) -> argparse.ArgumentParser:
    """The command is named after `run`, which returns whether everything was certified."""
    about = f"{job[0].upper()}{job[1:]}."
    own = commands.add_parser(
        run.__name__.rstrip("_"), help=job, description=about, epilog=EXIT, allow_abbrev=False
    )
    own.set_defaults(run=run)
    for option in shared.split():
        own.add_argument(option, **OPTIONS[option])
    return own


def given_routes(options: Namespace, scenario: Scenario) -> RoutesFile | None:
    given = {kind: source for kind in (ROUTES, MODES) if (source := getattr(options, kind))}
    if len(given) > 1:
        raise ScenarioError("give either --routes or --modes")
    return next((open_routes(source, kind, scenario) for kind, source in given.items()), None)


def require_destination(name: str, document: ScenarioDocument, routes: RoutesFile | None) -> None:
    """Before the solve, which may be long."""
    path = Path(name)
    if not path.parent.is_dir():
        raise ScenarioError(f"{name}: the folder {path.parent} does not exist")
    if path.is_dir():
        raise ScenarioError(f"{name}: is a folder; choose another name")
    inputs = {"the scenario file": Path(document.label)} | {
        f"the file of [{table}]": source.path(document.files.folder)
        for table, (source, _) in document.files.latest.items()
    }
    inputs |= {"the file of routes": routes.path} if routes else {}
    for what, source in inputs.items():
        if path.exists() and path.samefile(source):
            raise ScenarioError(f"{name}: is {what}; choose another name")
