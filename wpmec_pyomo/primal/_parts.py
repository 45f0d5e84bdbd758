"""What a formulation consists of: a way to write Q, and a way to write the energy laws."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.primal._scaling import Scaling
from wpmec_pyomo.scenario._scenario import Scenario
from wpmec_pyomo.scenario._values import Array

SPAN, FULL = BASES = ("span", "full")
SLOTS = OFFLOAD_SLOT, COMPUTE_SLOT, DOWNLOAD_SLOT = (1, 2, 3)
# Loads and rates start this far below their typical sizes. From outside the energy budgets,
# Ipopt can end at a point that it calls locally infeasible.
START_SHARE = 0.3


@dataclass(frozen=True, eq=False)
class Blueprint:
    """The numbers that a model is built from."""

    scenario: Scenario
    batch: Batch
    scaling: Scaling
    basis: str = SPAN
    restart: int = 0
    """Seeds another starting point, for formulations that have one."""

    @cached_property
    def directions(self) -> Array:
        """Each node's unit channel in the model's basis."""
        return (self.batch.directions if self.basis == FULL else self.batch.directions_in_span)[0]

    @property
    def gains(self) -> list[float]:
        """Each node's joules for a watt along its direction."""
        nodes = self.batch.problem.nodes
        return (self.scenario.block_duration * nodes["efficiency"] * nodes["reach"]).tolist()

    @property
    def power_unit(self) -> float:
        return self.scenario.max_power or 1.0

    def on_antennas(self, factor: Array) -> Array:
        """A factor of Q in the model's basis, as one for the real antennas."""
        return factor if self.basis == FULL else self.batch.basis[0] @ factor


class Term(NamedTuple):
    """Bits that pass through one slot, with the typical sizes of both."""

    name: str
    bits: Any
    seconds: Any
    typical_bits: float
    typical_seconds: float
    weight: float
    """The size that a solver should see for both."""


class Link(NamedTuple):
    """Sending costs noise·t·(eˣ − 1) joules, at the exponent x = nats·ℓ/t."""

    noise: float
    nats: float
    budget: float
    """The most joules that the sender could have."""
    price: float
    """About what one of them is worth, as a share of all the bits."""

    def typical_exponent(self, term: Term) -> float:
        affordable = math.log1p(self.budget / (self.noise * term.typical_seconds))
        return min(self.nats * term.typical_bits / term.typical_seconds, affordable)


class Beams(NamedTuple):
    add: Callable[[Any, Blueprint], None]
    """Declares `harvested[k]`, and whatever that needs."""
    read: Callable[[Any], Array]
    """A factor of Q in the model's basis, at the variables' values."""


class EnergyLaws(NamedTuple):
    """Each returns an expression for the joules, and may add to the block `model.laws`."""

    computing: Callable[[Any, Term, float], Any]
    sending: Callable[[Any, Term, Link, Scaling], Any]


class Formulation(NamedTuple):
    name: str
    beams: Beams
    laws: EnergyLaws
