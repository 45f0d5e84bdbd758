"""The public surface as plain data. To pin a release, run this file in it and keep the output."""

import argparse
import dataclasses
import inspect
import json
from importlib import import_module

import pyomo.environ as pyo

import wpmec_pyomo as wp
import wpmec_pyomo.plugins
from wpmec_pyomo.cli import parser
from wpmec_pyomo.cones._guard import ConeGuard

MODULES = ("wpmec_pyomo", "wpmec_pyomo.cones", "wpmec_pyomo.dual", "wpmec_pyomo.plots")
# With every limit, so that a model declares all that it can.
_LIMITS = {
    "max_cpu_frequency": 1e8,
    "max_transmit_power": 1e-4,
    "circuit_power": 1e-6,
    "stored_energy": 1e-6,
    "harvester": ["linear", "clipped", "rational", "rational"],
    "saturation_power": [None, 1e-4, 1e-4, 1e-4],
    "snr_gap": 2,
}


def parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def _own_members(cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("wpmec_pyomo")]
    names = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    return sorted(name for name in names if not name.startswith("_") and name != "construct")


def names():
    """Each public name with its parameters, or None if it is not called."""
    found = {}
    for module in map(import_module, MODULES):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}:{name}"
            built_by_us = name in ("Solution", "ScenarioError", "TooLargeError")
            found[path] = None if built_by_us else parameters(thing)
            for member in _own_members(thing) if inspect.isclass(thing) else ():
                method = getattr(thing, member, None)
                found[f"{path}.{member}"] = parameters(method) if callable(method) else None
    return found


def has_member(cls, member):
    fields = [f.name for f in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    return hasattr(cls, member) or member in (*fields, *inspect.get_annotations(cls))


def commands():
    (chooser,) = (a for a in parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        name: {
            " ".join(action.option_strings) or action.dest: {
                "nargs": action.nargs,
                "default": repr(action.default),
                "required": action.required,
                "choices": list(action.choices or ()),
            }
            for action in command._actions
        }
        for name, command in chooser.choices.items()
    }


def components():
    def describe(part):
        indices = list(part) if part.ctype is pyo.Set or part.is_indexed() else None
        return [part.ctype.__name__, repr(indices)]

    found, paper = {}, wp.load_scenario()
    for formulation in ("conic", "nlp"):
        for key, scenario in (("", paper), (" with limits", paper.replace(**_LIMITS))):
            parts = wp.build_model(scenario, formulation, basis="full").component_objects()
            found[formulation + key] = {p.name: describe(p) for p in parts if _is_public(p)}
    parts = wp.abstract_model().component_objects()
    found["abstract"] = {part.name: part.ctype.__name__ for part in parts}
    return found


def _is_public(part):
    return not part.local_name.startswith("_") and type(part) is not ConeGuard


def plugins():
    factories = {"solvers": pyo.SolverFactory, "transformations": pyo.TransformationFactory}
    return {
        kind: sorted(name for name in factory if name.startswith(("wpmec.", "scs", "clarabel")))
        for kind, factory in factories.items()
    }


if __name__ == "__main__":
    for part in (names, commands, components, plugins):
        for key, row in part().items():
            print(json.dumps([part.__name__, key, row]))
