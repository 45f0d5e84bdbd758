"""Typical sizes of a scenario's quantities. In plain SI units no solver gets this problem right."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.physics._problem import Problem, payer
from wpmec_pyomo.physics._schemes import JOINT, LOCAL_ONLY, scheme_named
from wpmec_pyomo.physics._stages import COMPUTE, cheapest_bit
from wpmec_pyomo.proof._outcomes import Outcomes
from wpmec_pyomo.scenario._values import Array


def emphasis(share: Array | float) -> Array:
    """The size that a solver should see for a quantity with this share of the objective.

    If all were 1, a minor quantity's dual would be tiny, and a first-order solver would take
    ages over it. Splitting the share between primal and dual takes a root; the cube root
    measured best with SCS.
    """
    return np.cbrt(np.clip(share, 1e-8, 1e4))


@dataclass(frozen=True, eq=False)
class Scaling:
    """All are positive, in SI units, and for one scenario."""

    bits: Array
    slots: Array
    energy: Array
    total_bits: float
    series_below: float = 0.0
    """Links whose typical exponent is below this use a power series for eˣ − 1."""

    @classmethod
    def estimate(cls, batch: Batch, scheme: str | None = None) -> "Scaling":
        """From the scenario alone. With no scheme, the sizes have to suit all three."""
        problem = replace(batch, scheme=scheme_named(JOINT)).problem
        scales, most = problem.nodes["most_bits"], problem.nodes["most_energy"]
        duration = problem.duration
        bits = np.where(scales > 0, scales / 2, 1.0)
        energy = np.where(most > 0, most / 2, 1.0)
        total = scales[0] if scheme == LOCAL_ONLY else scales.sum() / 2
        slots = np.full((len(bits) - 1, 3), duration / 3)
        if scheme in (JOINT, None):
            shortest = 1e-9 if scheme else 1e-3
            slots = np.clip(_balanced_slots(problem, bits, energy), shortest * duration, duration)
        return cls(bits, slots, energy, float(total) or 1.0)

    def around(self, batch: Batch, outcome: Outcomes) -> "Scaling":
        """The sizes in an earlier answer, for the nodes that it uses."""
        bits, slots, total = outcome.bits[0], outcome.slots[0], float(outcome.total_bits[0])
        used = bits > 1e-9 * total
        return replace(
            self,
            bits=np.where(used, bits, self.bits),
            slots=np.where(used[1:, None] & (slots > 0), slots, self.slots),
            energy=np.maximum(outcome.harvested_energy[0], 1e-3 * self.energy),
            total_bits=total or self.total_bits,
        )

    @cached_property
    def bit_shares(self) -> Array:
        return np.minimum(self.bits / self.total_bits, 1.0)

    @cached_property
    def slot_shares(self) -> Array:
        return self.bit_shares[1:, None] * self.slots / self.slots.sum(axis=1, keepdims=True)

    @cached_property
    def energy_shares(self) -> Array:
        """The user's energy serves all bits; a helper's, only the slots that it pays for."""
        return np.append(1.0, self.slot_shares[:, COMPUTE:].sum(axis=1))

    @cached_property
    def joule_shares(self) -> Array:
        """About what a joule is worth at each node, as a share of all the bits."""
        return np.append(0.5, self.energy_shares[1:]) / (3 * self.energy)


def _balanced_slots(problem: Problem, bits: Array, energy: Array) -> Array:
    """The slots at rough prices: a node's energy is worth a third of its bits, time the rest."""
    prices, duration = bits / (3 * energy), problem.duration
    slots = np.ones((len(bits) - 1, 3))
    for k in (np.flatnonzero(problem.nodes["most_bits"][1:]) + 1).tolist():
        chain, rent = problem.stages[k], bits[k] / (1.5 * duration)
        # A helper that could compute its load in a moment has energy to spare.
        haste = np.sqrt(chain[COMPUTE]["cost"] * bits[k] ** 3 / energy[k]) / duration
        prices[k] *= np.clip(haste, 1e-12, 1)
        slots[k - 1] = [cheapest_bit(chain[i], prices[payer(k, i)], rent, 0.0)[1] for i in range(3)]
    return slots * duration / slots.sum(axis=1, keepdims=True)
