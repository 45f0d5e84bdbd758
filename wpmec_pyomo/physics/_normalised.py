"""The problem without units: time in blocks, power in P, and each node's energy in the most
that it could harvest. All loads share one unit, the sum of the nodes' bit scales.

A normalised energy price y_k is then λ_k · most_energy_k / bit_unit, and lies in [0, 1].
"""

from typing import NamedTuple

import numpy as np

from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.physics._energy import bit_scales
from wpmec_pyomo.scenario._values import Array


class Normalised(NamedTuple):
    bit_unit: Array
    price_units: Array
    """λ_k/y_k, or 0 for a node that can do nothing."""
    shares: Array
    """Each node's bit scale. They sum to 1, and a node that can do nothing has 0."""
    cpu_cost: Array
    offload_noise: Array
    reply_noise: Array
    offload_nats: Array
    reply_nats: Array

    @classmethod
    def of(cls, batch: Batch) -> "Normalised":
        scales = bit_scales(batch)
        unit = np.where(batch.powered, scales.sum(axis=1, keepdims=True), 1.0)
        most = np.where(scales > 0, batch.most_energy, 1.0)
        rate = unit / batch.duration
        return cls(
            bit_unit=unit,
            price_units=np.where(scales > 0, unit / most, 0.0),
            shares=scales / unit,
            cpu_cost=batch.cpu_cost * rate * rate * unit / most,
            offload_noise=batch.offload_noise * batch.duration / most[:, :1],
            reply_noise=batch.reply_noise * batch.duration / most[:, 1:],
            offload_nats=batch.offload_nats * rate,
            reply_nats=batch.reply_nats * rate,
        )
