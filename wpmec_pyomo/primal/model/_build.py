"""`build_model` and `abstract_model`: a model for a modeller to read, change and solve."""

from typing import Any

from pyomo.core import AbstractModel, BuildAction, ConcreteModel, Param, Reals, Set, Suffix
from pyomo.core import Any as Anything
from pyomo.core.base.PyomoModel import ModelSolutions

from wpmec_pyomo._interrupts import unlogged_interrupt
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.primal.model._data import (
    BASES,
    SPAN,
    ModelStructure,
    declare_data,
)
from wpmec_pyomo.primal.model._maths import declare_problem
from wpmec_pyomo.primal.model._snapshot import ModelSnapshot, is_attached
from wpmec_pyomo.primal.model._state import (
    FORMULATIONS,
    ModelState,
    collect_components,
    declare_suffixes,
    on_new_value,
    update_scaling,
)
from wpmec_pyomo.scenario._errors import Mistakes, TooLargeError, require_choice
from wpmec_pyomo.scenario._keys import FIELDS, MODEL_PARAMETERS
from wpmec_pyomo.scenario._scenario import Scenario, require_scenario

_MAX_ROWS = 128
# A data file's names for the keys of several users. They are not the keys' own, since a modeller's
# components may have had those names first.
_IN_DATA_FILES = {"weight": "user_weight", "charging": "charging_mode", "objective": "network_goal"}
_NUMBERS = {name: key for name, key in MODEL_PARAMETERS.items() if name not in _IN_DATA_FILES}


def build_model(scenario: Scenario, formulation: str = "conic", *, basis: str = SPAN) -> Any:
    """Build a Pyomo model of the joint problem, in SI units.

    Parameters
    ----------
    scenario : Scenario
        The problem's data.
    formulation : {"conic", "nlp"}
        A cone program for the solvers `clarabel` and `scs`, or a smooth program for `wpmec.ipopt`.
    basis : {"span", "full"}
        With "span", Q has at most U+K rows, in a basis for the span of the channels. With "full"
        it has a row for each antenna, which constraints on its entries or on `antenna_power` need.

    Returns
    -------
    pyomo.environ.ConcreteModel
        It has the variables `bits[0..K]` and `slot[1..K, 1..3]`, the objective `total_bits`, the
        suffix `dual`, and a mutable parameter for each of the scenario's numbers but the channels.
        With `users`, the variables are `bits[u, n]` and `slot[u, k, 1..3]`, and the objective is
        `objective`. Time-shared charging adds the variable `charging_time`.
        Change it as you like, solve it, and give it to `read_solution`.

    Raises
    ------
    ScenarioError
        If an argument is invalid.
    TooLargeError
        If Q would have more than 128 rows.
    """
    return fill_model(_BuiltModel("wpmec"), scenario, formulation, basis)


@unlogged_interrupt()
def fill_model(model: Any, scenario: Scenario, formulation: str, basis: str = SPAN) -> Any:
    require_scenario(scenario)
    require_choice("formulation", formulation, FORMULATIONS)
    batch = Batch.of(scenario)
    structure = ModelStructure.of(batch, require_choice("basis", basis, BASES))
    if structure.rows > _MAX_ROWS:
        raise TooLargeError(
            f"Q would have {structure.rows} rows, and a Pyomo model takes at most {_MAX_ROWS}; "
            "use the method dual"
        )
    declare_data(model, batch, structure, on_new_value)
    declare_problem(model, structure, FORMULATIONS[formulation], structure.channels(batch))
    declare_suffixes(model, formulation)
    state = ModelState(scenario, structure, formulation, collect_components(model), _batch=batch)
    model._wpmec, model.solutions = state, _SnapshotSolutions(model)
    update_scaling(model, is_new=True)
    state.as_built = ModelSnapshot(model)
    return model


class _BuiltModel(ConcreteModel):
    """A `ConcreteModel` that explains missing antennas, and outlives deleted components."""

    def __getattr__(self, name: str) -> Any:
        if name in ("q_real", "q_imag", "antenna_power"):
            raise AttributeError(f'this model has no {name}; build it with basis="full"')
        return super().__getattr__(name)

    def clone(self, *arguments: Any, **keywords: Any) -> Any:
        self._prune_suffixes()
        return super().clone(*arguments, **keywords)

    def pprint(self, *arguments: Any, **keywords: Any) -> None:
        self._prune_suffixes()
        super().pprint(*arguments, **keywords)

    def _prune_suffixes(self) -> None:
        """Pyomo leaves deleted components in them, and can then neither copy nor name those."""
        for suffix in self.component_objects(Suffix):
            for part in [part for part in suffix if part is not None and not is_attached(part)]:
                del suffix[part]


class _SnapshotSolutions(ModelSolutions):
    """Takes a snapshot of the model whenever any solver loads an answer into it."""

    def statement(self) -> ModelSnapshot:
        """Our plugins keep this with results that they leave for the modeller to load."""
        return ModelSnapshot(self._instance())

    def select(self, *arguments: Any, **keywords: Any) -> None:
        super().select(*arguments, **keywords)
        self._instance()._wpmec.as_solved = self.statement()

    def load_from(self, results: Any, *arguments: Any, **keywords: Any) -> None:
        super().load_from(results, *arguments, **keywords)
        if (earlier := vars(results).get("_statement")) is not None:
            self._instance()._wpmec.as_solved = earlier


def abstract_model(formulation: str = "conic") -> Any:
    """Make a model whose scenario comes from a Pyomo data file, as the `pyomo` command needs.

    Parameters
    ----------
    formulation : {"conic", "nlp"}
        As for `build_model`.

    Returns
    -------
    pyomo.environ.AbstractModel
        Its instances have the components of `build_model`'s models, and the rules of components
        that you add may use them. `models/paper.dat` and `models/network.dat` in the source
        distribution show the data.

    Raises
    ------
    ScenarioError
        If the formulation is unknown. `create_instance` raises it for missing or invalid data.
    """
    model = AbstractModel("wpmec")
    model.formulation = require_choice("formulation", formulation, FORMULATIONS)
    model.NODES, model.ANTENNAS = Set(), Set()
    model.USER_NODES, model.MAINS_POWERED = Set(), Set()
    for name, key in _NUMBERS.items():
        sets = [model.NODES] if key.is_per_node else []
        model.add_component(name, Param(*sets, domain=Reals))
    model.harvester = Param(model.NODES, domain=Anything)
    for name in ("channel_real", "channel_imag"):
        model.add_component(name, Param(model.NODES, model.ANTENNAS, domain=Reals))
    model.user_weight = Param(model.USER_NODES, domain=Reals)
    model.user_link_gain = Param(model.USER_NODES, model.NODES, domain=Reals)
    model.charging_mode, model.network_goal = Param(domain=Anything), Param(domain=Anything)
    model.declarations = BuildAction(rule=_declare)
    return model


def _declare(instance: Any) -> None:
    """The file's numbers make a scenario, whose own parameters then take their places."""
    scenario = _scenario(instance)
    for key in (*_NUMBERS, *_IN_DATA_FILES.values(), "harvester", "user_link_gain"):
        instance.del_component(key)
    instance._constructed = True  # Pyomo says so only at the end, and till then defers each rule.
    fill_model(instance, scenario, instance.formulation)


def _scenario(instance: Any) -> Scenario:
    """Without the set USER_NODES, the first node listed is the user."""
    mistakes, nodes = Mistakes(), list(instance.NODES)
    several, mains = list(instance.USER_NODES), list(instance.MAINS_POWERED)
    users, helpers = nodes[: len(several) or 1], nodes[len(several) or 1 :]

    def optional(key: str, index: Any = None) -> Any:
        try:
            entry = instance.component(key)[index]
        except (KeyError, ValueError):
            return None
        return None if (found := getattr(entry, "_value", entry)) is Param.NoValue else found

    def read(key: str, index: Any = None) -> float:
        if (found := optional(key, index)) is None:
            mistakes.add(f"{key}{'' if index is None else [index]}: missing from the data file")
        return found or 0.0

    def amplitude(node: Any, antenna: Any) -> complex:
        if node in mains:
            return 0j
        return complex(read("channel_real", (node, antenna)), read("channel_imag", (node, antenna)))

    if not nodes:
        mistakes.add(
            "the set NODES is missing; give a data file, for which models/paper.dat in the "
            "source distribution is an example"
        )
    if several and several != users:
        mistakes.add("USER_NODES: must be the first members of NODES, in the same order")
    if strangers := [node for node in mains if node not in helpers]:
        mistakes.add(f"MAINS_POWERED: {strangers[0]} is not one of the helpers in NODES")
    mistakes.raise_any()
    given: dict[str, Any] = {"mains_powered": [node in mains for node in helpers]}
    for name, key in FIELDS.items():
        get, written = read if key.default is None else optional, _IN_DATA_FILES.get(name, name)
        if key.is_per_node and name not in given:
            given[name] = [get(written, node) for node in (users if name == "weight" else nodes)]
        elif not key.is_per_node and (number := get(written)) is not None:
            given[name] = number
    if several:
        gains = [[read("user_link_gain", (u, k)) for k in helpers] for u in users]
        given |= {"users": len(users), "link_gains": gains}
        if any(optional("link_gain", node) is not None for node in nodes):
            mistakes.add("link_gain: with USER_NODES, give user_link_gain instead")
    else:
        given["link_gains"] = [read("link_gain", node) for node in helpers]
    given["energy_channels"] = [[amplitude(k, n) for n in instance.ANTENNAS] for k in nodes]
    mistakes.raise_any()
    return Scenario(**given)
