"""`wpmec solvers`, `compile` and `init`: what is installed, compiling, and a first scenario."""

from argparse import Namespace
from typing import Any

from wpmec_pyomo.cli._options import add_command
from wpmec_pyomo.cli._text import note, print_json, print_table
from wpmec_pyomo.files import _scenarios

_PACKAGES = {
    "numba": ("numba", "dual"),
    "scs": ("scs", "conic, split"),
    "clarabel": ("clarabel", "conic, split, ellipsoid"),
    "pyomo": ("pyomo", "conic, nlp, split"),
    "dask": ("distributed", "sweep --scheduler"),
}


def add_commands(commands: Any) -> None:
    add_command(
        commands, solvers, "list what is installed, its version and where it came from", "--json"
    )
    add_command(commands, compile_, "compile the fast solver now, so that no later job waits")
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
    rows = _inventory()
    if options.json:
        print_json({"format_version": 1, "solvers": rows})
    else:
        cells = [(r["name"], r["version"] or "-", r["used_by"], r["origin"]) for r in rows]
        print_table(("name", "version", "used by", "origin"), cells, left=4)
    return True


def compile_(_: Namespace) -> bool:
    from wpmec_pyomo.dual._fast import compile_kernels

    if is_compiled := compile_kernels():
        print("The fast solver is compiled.")
    else:
        note("The fast solver is not compiled: Numba failed, or NUMBA_DISABLE_JIT is set.")
    return is_compiled


def init(options: Namespace) -> bool:
    if options.file == "-":
        print(_scenarios.packaged_text(options.template), end="")
    else:
        _scenarios.write_template(options.file, options.template)
        is_study = "\n[sweep]" in _scenarios.packaged_text(options.template)
        command = "sweep" if is_study else "solve"
        note(f"Wrote {options.file}. Edit it, and give it to `wpmec {command}`.")
    return True


def _inventory() -> list[dict[str, Any]]:
    from importlib.metadata import PackageNotFoundError, distribution

    rows = []
    for name, (package, use) in _PACKAGES.items():
        try:
            found = distribution(package)
            rows.append(
                _row(name, use, found.version, f"Python package in {found.locate_file('')}")
            )
        except PackageNotFoundError:
            extra = '"dask[distributed]"' if name == "dask" else package
            rows.append(_row(name, use, None, f"not installed; pip install {extra}"))
    rows.insert(3, _row("ipopt", "nlp, split", *_ipopt()))
    return rows


def _ipopt() -> tuple[str | None, str]:
    try:
        from pyomo.common.errors import ApplicationError

        from wpmec_pyomo.solvers._ipopt import Ipopt

        try:
            name, _, origin = Ipopt().describe().partition(", ")
        except ApplicationError as error:
            return None, str(error)
    except ImportError as error:
        return None, f"not installed; pip install {error.name}"
    return name.removeprefix("Ipopt").strip() or "unknown", origin


def _row(name: str, use: str, version: str | None, origin: str) -> dict[str, Any]:
    facts = {"available": version is not None, "version": version, "origin": origin}
    return {"name": name, **facts, "used_by": use}
