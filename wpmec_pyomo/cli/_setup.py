"""`wpmec solvers` and `init`: what is installed, and a scenario to start from."""

from argparse import Namespace
from typing import Any

from wpmec_pyomo.cli._options import add_command
from wpmec_pyomo.cli._text import note, print_json, print_table
from wpmec_pyomo.files import _scenarios


def add_commands(commands: Any) -> None:
    add_command(
        commands, solvers, "list what is installed, its version and where it came from", "--json"
    )
    init_parser = add_command(commands, init, "write a commented scenario to start from")
    init_parser.add_argument(
        "file",
        nargs="?",
        default="scenario.toml",
        metavar="FILE",
        help="default: scenario.toml; - prints it",
    )
    init_parser.add_argument(
        "--template",
        default=_scenarios.TEMPLATES[0],
        choices=_scenarios.TEMPLATES,
        metavar="NAME",
        help=f"{', '.join(_scenarios.TEMPLATES)}; default: %(default)s",
    )


def solvers(options: Namespace) -> bool:
    from wpmec_pyomo.methods._inventory import inventory

    if options.json:
        print_json({"format_version": 1, "solvers": inventory()})
    else:
        _print_solvers(inventory())
    return True


def init(options: Namespace) -> bool:
    if options.file == "-":
        print(_scenarios.packaged_text(options.template), end="")
    else:
        _scenarios.write_template(options.file, options.template)
        is_study = "\n[sweep]" in _scenarios.packaged_text(options.template)
        command = "sweep" if is_study else "solve"
        note(f"Wrote {options.file}. Edit it, and give it to `wpmec {command}`.")
    return True


def _print_solvers(rows: list[dict[str, Any]]) -> None:
    cells = [(row["name"], row["version"] or "-", row["used_by"], row["origin"]) for row in rows]
    print_table(("name", "version", "used by", "origin"), cells, left=4)
