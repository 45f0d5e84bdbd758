"""Typical sizes of a scenario's quantities. In plain SI units no solver gets this problem right."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.physics._energy import COMPUTE, DOWNLOAD, OFFLOAD, bit_scales, harvested
from wpmec_pyomo.physics._profit import best_exponent
from wpmec_pyomo.physics._schemes import JOINT, LOCAL_ONLY
from wpmec_pyomo.proof._certificate import Outcomes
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
        scales, duration = bit_scales(batch), batch.duration[0, 0]
        bits = np.where(scales > 0, scales / 2, 1.0)
        energy = np.where(batch.most_energy > 0, batch.most_energy / 2, 1.0)
        total = scales[0, 0] if scheme == LOCAL_ONLY else scales.sum() / 2
        slots = np.full((bits.shape[1] - 1, 3), duration / 3)
        if scheme in (JOINT, None):
            shortest = 1e-9 if scheme else 1e-3
            slots = np.clip(_balanced_slots(batch, bits, energy), shortest * duration, duration)
        return cls(bits[0], slots, energy[0], float(total) or 1.0)

    def around(self, batch: Batch, outcome: Outcomes) -> "Scaling":
        """The sizes in an earlier answer, for the nodes that it uses."""
        bits, slots, total = outcome.bits[0], outcome.slots[0], float(outcome.total_bits[0])
        used = bits > 1e-9 * total
        return replace(
            self,
            bits=np.where(used, bits, self.bits),
            slots=np.where(used[1:, None] & (slots > 0), slots, self.slots),
            energy=np.maximum(harvested(batch, outcome.factor)[0], 1e-3 * self.energy),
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


def _balanced_slots(batch: Batch, bits: Array, energy: Array) -> Array:
    """The slots at rough prices: a node's energy is worth a third of its bits, time the rest."""
    loads, prices, cpu_cost = bits[:, 1:], bits / (3 * energy), batch.cpu_cost[:, 1:]
    # A helper that could compute its load in a moment has energy to spare.
    prices[:, 1:] *= np.clip(
        np.sqrt(cpu_cost * loads**3 / energy[:, 1:]) / batch.duration, 1e-12, 1
    )
    time_price = loads / (1.5 * batch.duration)
    noise = np.array([prices[:, :1] * batch.offload_noise, prices[:, 1:] * batch.reply_noise])
    x = best_exponent(time_price / noise)
    slots = np.empty((loads.shape[1], 3))
    slots[:, OFFLOAD] = loads * batch.offload_nats / x[0]
    slots[:, COMPUTE] = loads * np.cbrt(2 * prices[:, 1:] * cpu_cost / time_price)
    slots[:, DOWNLOAD] = loads * batch.reply_nats / x[1]
    return slots * batch.duration / slots.sum(axis=1, keepdims=True)
