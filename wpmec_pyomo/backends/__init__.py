"""Programs as matrices, the cone solvers, and the test of a verdict. Internal; free of Pyomo."""

from importlib import import_module
from types import ModuleType


def backend(name: str) -> ModuleType:
    """The adapter for "scs" or "clarabel", which has `VERSION`, `tolerances` and `solve`."""
    return import_module(f"wpmec_pyomo.backends._{name}")
