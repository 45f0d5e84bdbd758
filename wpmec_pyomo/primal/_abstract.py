"""A model whose scenario comes from a Pyomo data file."""

from typing import Any

from pyomo.core import AbstractModel, Param, Reals, Set

from wpmec_pyomo.primal._model import FORMULATIONS, fill_model
from wpmec_pyomo.scenario._description import DEVICE_KEYS, SYSTEM_KEYS
from wpmec_pyomo.scenario._errors import Mistakes, require_choice
from wpmec_pyomo.scenario._scenario import Scenario


class _DataModel(AbstractModel):
    formulation: str

    def create_instance(self, *arguments: Any, **keywords: Any) -> Any:
        """Pyomo reads the data, and the usual builder then fills the instance."""
        instance = super().create_instance(*arguments, **keywords)
        return fill_model(instance, _scenario(instance), self.formulation)


def abstract_model(formulation: str = "conic") -> Any:
    """An `AbstractModel` whose instances are those of `build_model`. See models/paper.dat."""
    model = _DataModel("wpmec")
    model.formulation = require_choice("formulation", formulation, FORMULATIONS)
    model.NODES, model.ANTENNAS = Set(), Set()
    for key in SYSTEM_KEYS:
        model.add_component(key, Param(domain=Reals))
    for key in (*DEVICE_KEYS, "link_gain"):
        model.add_component(key, Param(model.NODES, domain=Reals))
    for key in ("channel_real", "channel_imag"):
        model.add_component(key, Param(model.NODES, model.ANTENNAS, domain=Reals))
    return model


def _scenario(instance: Any) -> Scenario:
    """The first node listed is the user."""
    mistakes, nodes = Mistakes(), list(instance.NODES)

    def read(key: str, index: Any = None) -> float:
        try:
            entry = instance.component(key)[index]
        except ValueError:
            entry = None
        if (found := getattr(entry, "_value", entry)) in (None, Param.NoValue):
            mistakes.add(f"{key}{'' if index is None else [index]}: missing from the data file")
            return 0.0
        return found

    def amplitude(node: Any, antenna: Any) -> complex:
        return complex(read("channel_real", (node, antenna)), read("channel_imag", (node, antenna)))

    if not nodes:
        mistakes.add("NODES: missing; give a data file such as models/paper.dat")
    given: dict[str, Any] = {key: read(key) for key in SYSTEM_KEYS}
    given |= {key: [read(key, node) for node in nodes] for key in DEVICE_KEYS}
    given["link_gains"] = [read("link_gain", node) for node in nodes[1:]]
    given["energy_channels"] = [[amplitude(k, n) for n in instance.ANTENNAS] for k in nodes]
    mistakes.raise_any()
    return Scenario(**given)
