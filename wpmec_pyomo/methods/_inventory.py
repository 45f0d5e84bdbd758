"""What is installed, its version, and where it came from."""

from importlib.metadata import PackageNotFoundError, distribution
from typing import Any

_PACKAGES = {
    "numba": ("numba", "dual"),
    "scs": ("scs", "conic, split"),
    "clarabel": ("clarabel", "conic, split, ellipsoid"),
    "pyomo": ("pyomo", "conic, nlp, split"),
    "dask": ("distributed", "sweep --scheduler"),
}


def inventory() -> list[dict[str, Any]]:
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
