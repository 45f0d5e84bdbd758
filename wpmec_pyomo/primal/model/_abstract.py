"""A model whose scenario comes from a Pyomo data file."""

from typing import Any

from pyomo.core import AbstractModel, BuildAction, Param, Reals, Set
from pyomo.core import Any as Anything

from wpmec_pyomo.primal.model._build import fill_model
from wpmec_pyomo.primal.model._data import KEYS, SCALAR_KEYS
from wpmec_pyomo.primal.model._origin import FORMULATIONS
from wpmec_pyomo.scenario._description import DEVICE_KEYS, LIMIT_KEYS, SYSTEM_KEYS
from wpmec_pyomo.scenario._errors import Mistakes, require_choice
from wpmec_pyomo.scenario._scenario import Scenario


def abstract_model(formulation: str = "conic") -> Any:
    """An `AbstractModel` whose instances are those of `build_model`, with a data file's numbers.

    The rules of components that are added to it may use `bits`, `slot` and all the rest.
    """
    model = AbstractModel("wpmec")
    model.formulation = require_choice("formulation", formulation, FORMULATIONS)
    model.NODES, model.ANTENNAS = Set(), Set()
    for key in KEYS:
        sets = [] if key in SCALAR_KEYS else [model.NODES]
        model.add_component(key, Param(*sets, domain=Reals))
    model.harvester = Param(model.NODES, domain=Anything)
    for key in ("channel_real", "channel_imag"):
        model.add_component(key, Param(model.NODES, model.ANTENNAS, domain=Reals))
    model.declarations = BuildAction(rule=_declare)
    return model


def _declare(instance: Any) -> None:
    """The file's numbers make a scenario, whose own parameters then take their places."""
    scenario = _scenario(instance)
    for key in (*KEYS, "harvester"):
        instance.del_component(key)
    instance._constructed = True  # Pyomo says so only at the end, and till then defers each rule.
    fill_model(instance, scenario, instance.formulation)


def _scenario(instance: Any) -> Scenario:
    """The first node listed is the user."""
    mistakes, nodes = Mistakes(), list(instance.NODES)

    def optional(key: str, index: Any = None) -> Any:
        try:
            entry = instance.component(key)[index]
        except ValueError:
            return None
        return None if (found := getattr(entry, "_value", entry)) is Param.NoValue else found

    def read(key: str, index: Any = None) -> float:
        if (found := optional(key, index)) is None:
            mistakes.add(f"{key}{'' if index is None else [index]}: missing from the data file")
        return found or 0.0

    def amplitude(node: Any, antenna: Any) -> complex:
        return complex(read("channel_real", (node, antenna)), read("channel_imag", (node, antenna)))

    if not nodes:
        mistakes.add(
            "the set NODES is missing; give a data file, for which models/paper.dat in the "
            "source distribution is an example"
        )
    given: dict[str, Any] = {key: read(key) for key in SYSTEM_KEYS}
    given |= {key: [read(key, node) for node in nodes] for key in DEVICE_KEYS}
    given |= {key: [optional(key, node) for node in nodes] for key in LIMIT_KEYS}
    given["snr_gap"] = 1.0 if (gap := optional("snr_gap")) is None else gap
    given["link_gains"] = [read("link_gain", node) for node in nodes[1:]]
    given["energy_channels"] = [[amplitude(k, n) for n in instance.ANTENNAS] for k in nodes]
    mistakes.raise_any()
    return Scenario(**given)
