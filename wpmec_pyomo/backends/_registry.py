"""The adapters by name. Each has `VERSION`, `tolerances` and `solve`, and loads when used."""

from importlib import import_module
from types import ModuleType


def backend(name: str) -> ModuleType:
    return import_module(f"wpmec_pyomo.backends._{name}")
