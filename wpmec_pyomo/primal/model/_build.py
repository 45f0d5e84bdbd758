"""`build_model`: a model for a modeller to read, change and solve."""

from typing import Any

from pyomo.core import ConcreteModel, Suffix
from pyomo.core.base.PyomoModel import ModelSolutions

from wpmec_pyomo._interrupts import unlogged_interrupt
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.primal.model._data import BASES, SPAN, Layout, declare_data
from wpmec_pyomo.primal.model._ledger import Ledger, is_attached
from wpmec_pyomo.primal.model._maths import declare_problem
from wpmec_pyomo.primal.model._origin import (
    FORMULATIONS,
    Origin,
    declare_suffixes,
    finished_parts,
    on_new_value,
    resize,
)
from wpmec_pyomo.scenario._errors import TooLargeError, require_choice
from wpmec_pyomo.scenario._scenario import Scenario, require_scenario

_MOST_ROWS = 128


def build_model(scenario: Scenario, formulation: str = "conic", *, basis: str = SPAN) -> Any:
    """A Pyomo model of the joint problem, as a cone program ("conic") or an NLP ("nlp").

    Both have `bits[0..K]` in bits, `slot[1..K, 1..3]` in seconds, the `dual` suffix, and a mutable
    parameter under the name of each of the scenario's numbers but the channels. Q lives in the
    span of the channels. With `basis="full"` it has a row for each antenna, and
    `antenna_power[1..N]` can be constrained.
    """
    return fill_model(_BuiltModel("wpmec"), scenario, formulation, basis)


@unlogged_interrupt()
def fill_model(model: Any, scenario: Scenario, formulation: str, basis: str = SPAN) -> Any:
    require_scenario(scenario)
    require_choice("formulation", formulation, FORMULATIONS)
    batch = Batch.of(scenario)
    layout = Layout.of(batch, require_choice("basis", basis, BASES))
    if layout.rows > _MOST_ROWS:
        raise TooLargeError(
            f"Q would have {layout.rows} rows, and a Pyomo model takes at most {_MOST_ROWS}; "
            "use the method dual"
        )
    declare_data(model, scenario, layout, on_new_value)
    declare_problem(model, layout, FORMULATIONS[formulation], layout.channels(batch))
    declare_suffixes(model, formulation)
    origin = Origin(scenario, layout, formulation, finished_parts(model), _batch=batch)
    model._wpmec, model.solutions = origin, _NotedSolutions(model)
    resize(model, is_new=True)
    origin.as_built = Ledger(model)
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


class _NotedSolutions(ModelSolutions):
    """Notes what the model says whenever a solver, ours or another's, loads an answer into it."""

    def statement(self) -> Ledger:
        """Our plugins keep this with results that they leave for the modeller to load."""
        return Ledger(self._instance())

    def select(self, *arguments: Any, **keywords: Any) -> None:
        super().select(*arguments, **keywords)
        self._instance()._wpmec.as_solved = self.statement()

    def load_from(self, results: Any, *arguments: Any, **keywords: Any) -> None:
        super().load_from(results, *arguments, **keywords)
        if (earlier := vars(results).get("_statement")) is not None:
            self._instance()._wpmec.as_solved = earlier
