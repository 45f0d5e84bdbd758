"""The paper's shorthand, as expressions of a model. A link is a helper and slot, (k, i)."""

import math
from typing import Any

from wpmec_pyomo.primal.model._data import COMPUTE_SLOT, OFFLOAD_SLOT

LN2 = math.log(2)


def sender(k: int, i: int) -> int:
    return 0 if i == OFFLOAD_SLOT else k


def has(m: Any, name: str, index: Any) -> bool:
    """Whether an optional component, such as a limit, is declared for this index."""
    return (part := m.component(name)) is not None and index in part.index_set()


def cpu_cost(m: Any, k: int) -> Any:
    """κ = ξC³."""
    return m.capacitance[k] * m.cycles_per_bit[k] ** 3


def cpu_time(m: Any, k: int) -> Any:
    return m.slot[k, COMPUTE_SLOT] if k else m.block_duration


def send_time(m: Any, k: int, i: int) -> Any:
    """A radio without circuit power has no reason to stop before its slot ends."""
    return m.airtime[k, i] if has(m, "airtime", (k, i)) else m.slot[k, i]


def noise(m: Any, k: int, i: int) -> Any:
    """n = Γσ²/h: the receiver's noise, as watts at the sender."""
    watts = m.noise_power[k if i == OFFLOAD_SLOT else 0] / m.link_gain[k]
    return m.snr_gap * watts if has(m, "snr_gap", None) else watts


def nats(m: Any, k: int, i: int) -> Any:
    """What a link carries, in nats for each hertz: 2^(ℓ/tB) is e^(nats/t)."""
    bits = m.bits[k] if i == OFFLOAD_SLOT else m.result_ratio * m.bits[k]
    return LN2 * bits / m.bandwidth


def ideal_harvest(m: Any, k: int) -> Any:
    """ζx: the watts of a harvester that never saturates."""
    return m.harvest_efficiency[k] * m.received[k]
