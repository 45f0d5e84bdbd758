"""The models that the package solves for itself, which are cached and loaded with other data.

Declaring a small model takes longer than solving it. Loading overwrites every number that a
solver reads, so no answer depends on what a model held before.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pyomo.core import ConcreteModel

from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.primal.model._conic import choose_laws, declare_series
from wpmec_pyomo.primal.model._data import ModelStructure, declare_data, store_data
from wpmec_pyomo.primal.model._maths import declare_problem
from wpmec_pyomo.primal.model._restrictions import impose
from wpmec_pyomo.primal.model._scaling import TypicalSizes, set_scaling, set_start
from wpmec_pyomo.primal.model._state import (
    CONIC,
    FORMULATIONS,
    collect_components,
    declare_suffixes,
)
from wpmec_pyomo.primal.model._values import read_allocation
from wpmec_pyomo.proof._results import Results

_MAX_CACHED, _MAX_CACHED_NODES = 8, 32
# A model is out of the cache while it is in use, so no two threads share one.
_CACHE: dict[Any, "ReusableModel"] = {}


class ReusableModel:
    """A model that can be loaded with any scenario of its structure."""

    def __init__(self, formulation: str, structure: ModelStructure, batch: Batch) -> None:
        self.formulation, self.structure, self.batch = formulation, structure, batch
        model = self.model = ConcreteModel("wpmec")
        declare_data(model, batch, structure)
        declare_problem(model, structure, FORMULATIONS[formulation], structure.channels(batch))
        if formulation == CONIC:
            declare_series(model)
        declare_suffixes(model, formulation)
        impose(model, batch)
        self.parts = collect_components(model)

    def load(self, batch: Batch) -> None:
        """Another scenario of the same structure, under the same scheme."""
        model, self.batch = self.model, batch
        store_data(self.parts, batch)
        if not batch.scheme.beams:
            beamed = FORMULATIONS[self.formulation].beamed_at(model, self.structure.channels(batch))
            for k, row in model.reception.items():
                row.set_value(model.received[k] == beamed[k])
        impose(model, batch)

    def prepare(self, sizes: TypicalSizes, series_below: float) -> Any:
        """The model, ready to solve. A conic link with a lower exponent uses the series."""
        self.model.dual.clear()
        if self.formulation == CONIC:
            weak = sizes.exponents < series_below
            by_stage = self.structure.routes.by_stage
            choose_laws(self.model, by_stage(weak), by_stage(sizes.exponents))
            set_scaling(self.parts, self.structure, sizes, weak)
        else:
            set_scaling(self.parts, self.structure, sizes)
            set_start(self.parts, self.structure, sizes)
        return self.model

    def allocation(self) -> Results:
        return read_allocation(self.model, self.formulation, self.structure, self.batch)


@contextmanager
def cached_model(
    formulation: str, structure: ModelStructure, batch: Batch
) -> Iterator[ReusableModel]:
    """A model loaded with this scenario, for one caller at a time. Nothing may be added to it."""
    key = formulation, structure, batch.scheme.name
    if (reusable := _CACHE.pop(key, None)) is None:
        reusable = ReusableModel(formulation, structure, batch)
    else:
        reusable.load(batch)
    yield reusable
    if max(batch.nodes, batch.antennas) <= _MAX_CACHED_NODES:
        _CACHE[key] = reusable
        for oldest in list(_CACHE)[:-_MAX_CACHED]:
            _CACHE.pop(oldest, None)
