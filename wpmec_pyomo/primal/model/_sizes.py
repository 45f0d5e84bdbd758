"""About how large a scenario's quantities will be, before it is solved or from an answer."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from wpmec_pyomo.physics import _stages as st
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.physics._problem import Problem, payer
from wpmec_pyomo.proof._outcomes import Outcomes, received_power
from wpmec_pyomo.scenario._values import Array


@dataclass(frozen=True, eq=False)
class Sizes:
    """All are positive and in SI units. A table has a row for each node and column i for slot i."""

    batch: Batch
    bits: Array
    slots: Array
    """A row for each helper."""
    energy: Array
    received: Array
    total_bits: float

    @classmethod
    def estimate(cls, batch: Batch, shortest: float = 1e-9) -> "Sizes":
        """From the scenario and scheme alone. A slot has at least `shortest` of the block."""
        problem = batch.problem
        nodes, duration = problem.nodes, problem.duration
        spare = np.where(nodes["fixed_slots"], 1.0, 0.5)
        spare[0] = 0.5
        bits, energy = _positive(nodes["most_bits"] * spare), _positive(nodes["most_energy"] / 2)
        total = float(nodes["most_bits"] @ spare) or 1.0
        if batch.scheme.slots is None:
            slots = _balanced_slots(problem, bits, energy)
        else:
            slots = problem.stages["share"][1:]
        received = _positive(problem.power * nodes["reach"] / 2)
        return cls(batch, bits, duration * np.maximum(slots, shortest), energy, received, total)

    def around(self, outcome: Outcomes) -> "Sizes":
        """The sizes in an earlier answer, for the nodes that it uses."""
        bits, slots, total = outcome.bits[0], outcome.slots[0], float(outcome.total_bits[0])
        used, available = bits > 1e-9 * total, outcome.harvested_energy[0] + self.nodes["stored"]
        return replace(
            self,
            bits=np.where(used, bits, self.bits),
            slots=np.where(used[1:, None] & (slots > 0), slots, self.slots),
            energy=np.maximum(available, 1e-3 * self.energy),
            received=np.maximum(
                received_power(self.batch, outcome.factor[0]), 1e-3 * self.received
            ),
            total_bits=total or self.total_bits,
        )

    @property
    def problem(self) -> Problem:
        return self.batch.problem

    @property
    def nodes(self) -> Array:
        return self.problem.nodes

    @cached_property
    def stages(self) -> Array:
        """The table of laws. Column 0 is only there to number the others from 1."""
        return self.problem.stages[:, [0, 0, 1, 2]]

    @cached_property
    def slot_table(self) -> Array:
        table = np.full(self.stages.shape, self.problem.duration)
        table[1:, 1:] = self.slots
        return table

    @cached_property
    def cycles(self) -> Array:
        return self.batch.numbers["cycles_per_bit"][0] * self.bits

    @cached_property
    def nats(self) -> Array:
        return self.stages["nats"] * self.bits[:, None]

    @cached_property
    def harvests(self) -> tuple[Array, Array, Array]:
        """The watts of a linear harvester, those at saturation, and the lesser of the two."""
        ideal, most = self.nodes["efficiency"] * self.received, self.nodes["saturation"]
        return ideal, np.where(most > 0, most, ideal), np.minimum(ideal, _positive(most))

    @cached_property
    @np.errstate(all="ignore")
    def busy_seconds(self) -> Array:
        """A radio with circuit power sends no slower than its thrifty rate."""
        return np.minimum(self.slot_table, self.bits[:, None] / self.stages["thrifty"])

    @cached_property
    @np.errstate(all="ignore")
    def exponents(self) -> Array:
        """Each link's x, but no more than its sender could afford."""
        most, seconds = self.nodes["most_energy"], self.busy_seconds
        joules = np.where(np.arange(4) == 1, most[0], most[:, None])
        affordable = np.log1p(joules / (self.stages["cost"] * seconds))
        return np.minimum(self.nats / seconds, affordable)

    @cached_property
    def bit_shares(self) -> Array:
        """This and the other shares are of the total bits."""
        return np.minimum(self.bits / self.total_bits, 1.0)

    @cached_property
    def slot_shares(self) -> Array:
        table = np.full(self.stages.shape, 1.0)
        table[1:, 1:] = self.slots / self.slots.sum(axis=1, keepdims=True)
        return self.bit_shares[:, None] * table

    @cached_property
    def energy_shares(self) -> Array:
        """The user's energy serves all bits; a helper's, only the slots that it pays for."""
        return np.append(1.0, self.slot_shares[1:, 2:].sum(axis=1))

    @cached_property
    def joule_shares(self) -> Array:
        """A table of about what a joule is worth to the node that pays for a stage."""
        own = np.append(0.5, self.energy_shares[1:]) / (3 * self.energy)
        return np.where(np.arange(4) == 1, own[0], own[:, None])


def _positive(values: Array) -> Array:
    return np.where(values > 0, values, 1.0)


@np.errstate(all="ignore")
def _balanced_slots(problem: Problem, bits: Array, energy: Array) -> Array:
    """Shares of the block at rough prices: energy is worth a third of the bits, time the rest."""
    prices, duration = bits / (3 * energy), problem.duration
    working = (np.flatnonzero(problem.nodes["most_bits"][1:]) + 1).tolist()
    if problem.nodes[0]["idle"]:
        prices[0] = bits[working].sum() / (3 * energy[0])
    slots = np.ones((len(bits) - 1, 3))
    for k in working:
        chain, rent = problem.stages[k], bits[k] / (1.5 * duration)
        # A helper that could compute its load in a moment has energy to spare.
        haste = np.sqrt(chain[st.COMPUTE]["cost"] * bits[k] ** 3 / energy[k]) / duration
        prices[k] *= min(max(haste, 1e-12), 1.0)
        slots[k - 1] = [
            st.cheapest_bit(chain[i], prices[payer(k, i)], rent, 0)[1] for i in range(3)
        ]
    return slots / slots.sum(axis=1, keepdims=True)
