"""The parser of the whole command."""

import argparse
from typing import Any

from wpmec_pyomo.cli import _check, _compare, _label, _setup, _solve, _sweep
from wpmec_pyomo.cli._options import EXIT
from wpmec_pyomo.scenario._version import package_version

_ABOUT = "Optimal wireless powered cooperative computation, with a proof for every answer."


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        print(f"wpmec-pyomo {package_version()}")
        parser.exit()


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser("wpmec", description=_ABOUT, epilog=EXIT, allow_abbrev=False)
    top.add_argument("--version", action=_Version, nargs=0, help="print the version")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for group in (_solve, _compare, _check, _label, _sweep, _setup):
        group.add_commands(commands)
    return top
