"""The models that the package solves for itself, which are kept and loaded with other data.

Declaring a small model takes longer than solving it. Loading overwrites every number that a
solver reads, so no answer depends on what a model held before.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pyomo.core import ConcreteModel

from wpmec_pyomo.physics._allocation import Points
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.primal.model._data import Layout, declare_data, store_data
from wpmec_pyomo.primal.model._fixings import impose
from wpmec_pyomo.primal.model._maths import declare_problem
from wpmec_pyomo.primal.model._origin import CONIC, FORMULATIONS, declare_suffixes, finished_parts
from wpmec_pyomo.primal.model._scaling import state_sizes
from wpmec_pyomo.primal.model._sizes import Sizes
from wpmec_pyomo.primal.model._start import set_start
from wpmec_pyomo.primal.model._values import read_points
from wpmec_pyomo.primal.model._weak_links import choose_laws, declare_series
from wpmec_pyomo.scenario._scenario import Scenario

_MOST_KEPT, _MOST_NODES_KEPT = 8, 32
# A model is out of here while it is in use, so no two threads share one.
_SHELF: dict[Any, "Workbench"] = {}


class Workbench:
    def __init__(self, formulation: str, layout: Layout, scenario: Scenario, batch: Batch) -> None:
        self.formulation, self.layout, self.batch = formulation, layout, batch
        model = self.model = ConcreteModel("wpmec")
        declare_data(model, scenario, layout)
        declare_problem(model, layout, FORMULATIONS[formulation], layout.channels(batch))
        if formulation == CONIC:
            declare_series(model)
        declare_suffixes(model, formulation)
        self.parts = finished_parts(model)
        impose(model, batch)

    def load(self, scenario: Scenario, batch: Batch) -> None:
        """Another scenario of the same layout, under the same scheme."""
        model, self.batch = self.model, batch
        store_data(self.parts, scenario)
        beamed_at = FORMULATIONS[self.formulation].beamed_at
        for k, channel in enumerate(() if batch.scheme.beams else self.layout.channels(batch)):
            model.reception[k].set_value(model.received[k] == beamed_at(model, channel))
        impose(model, batch)

    def prepare(self, sizes: Sizes, series_below: float) -> Any:
        """The model, ready to solve. A conic link with a lower exponent uses the series."""
        self.model.dual.clear()
        if self.formulation == CONIC:
            weak = sizes.exponents < series_below
            choose_laws(self.model, weak, sizes.exponents)
            state_sizes(self.parts, sizes, weak)
        else:
            state_sizes(self.parts, sizes)
            set_start(self.parts, self.layout, sizes)
        return self.model

    def points(self) -> Points:
        return read_points(self.model, self.formulation, self.layout, self.batch)


@contextmanager
def borrowed(
    formulation: str, layout: Layout, scenario: Scenario, batch: Batch
) -> Iterator[Workbench]:
    """A workbench that holds this scenario. Nothing may be added to its model."""
    key = formulation, layout, batch.scheme.name
    if (bench := _SHELF.pop(key, None)) is None:
        bench = Workbench(formulation, layout, scenario, batch)
    else:
        bench.load(scenario, batch)
    yield bench
    if max(len(layout.harvesters), scenario.antennas) <= _MOST_NODES_KEPT:
        _SHELF[key] = bench
        for oldest in list(_SHELF)[:-_MOST_KEPT]:
            _SHELF.pop(oldest, None)
