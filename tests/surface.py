"""The public surface as plain data. To pin a release, run this file in it and keep the output."""

import argparse
import dataclasses
import inspect
import json
from importlib import import_module

import pyomo.environ as pyo

import wpmec_pyomo as wp
from wpmec_pyomo.cli._arguments import parser

MODULES = ("wpmec_pyomo", "wpmec_pyomo.cones", "wpmec_pyomo.dual", "wpmec_pyomo.plots")
_SHARED = (
    "nodes", "helpers", "bits", "slot", "total_bits", "harvested", "spent", "energy_budget",
    "time_budget", "power_budget", "antenna_power", "dual", "scaling_factor",
)  # fmt: skip
COMPONENTS = {
    "conic": (*_SHARED, "q_real", "q_imag", "q_semidefinite"),
    "nlp": (*_SHARED, "v_real", "v_imag"),
}
_DATA_FILE = (
    "NODES", "ANTENNAS", "block_duration", "max_power", "bandwidth", "result_ratio", "link_gain",
    "harvest_efficiency", "capacitance", "cycles_per_bit", "noise_power", "channel_real",
    "channel_imag",
)  # fmt: skip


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

    found = {}
    for formulation, listed in COMPONENTS.items():
        model = wp.build_model(wp.load_scenario(), formulation, basis="full")
        found[formulation] = {name: describe(model.component(name)) for name in listed}
    abstract = wp.abstract_model()
    found["abstract"] = {name: abstract.component(name).ctype.__name__ for name in _DATA_FILE}
    return found


if __name__ == "__main__":
    surface = {"names": names(), "commands": commands(), "components": components()}
    for part, rows in surface.items():
        for key, row in rows.items():
            print(json.dumps([part, key, row]))
