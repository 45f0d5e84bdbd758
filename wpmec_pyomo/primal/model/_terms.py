"""The paper's shorthand, as expressions of a model. `r` is a route's index, `link` a radio's."""

import math
from typing import Any

from wpmec_pyomo.primal.model._routes import COMPUTE_SLOT, OFFLOAD_SLOT, Index, Route

LN2 = math.log(2)


def route(m: Any, r: Index) -> Route:
    return m._routes.indexed[r]


def routes_to(m: Any, k: int) -> list[Index]:
    return m._routes.by_worker[k]


def routes_from(m: Any, u: int) -> list[Index]:
    return m._routes.by_user[u]


def worker(m: Any, r: Index) -> int:
    """The node that computes a route's bits, and pays for that."""
    return route(m, r).worker


def sender(m: Any, link: Index) -> int:
    """The node that pays for a link."""
    return route(m, link[:-1]).payers[link[-1] - 1]


def receiver(m: Any, link: Index) -> int:
    ends = route(m, link[:-1])
    return ends.worker if link[-1] == OFFLOAD_SLOT else ends.user


def has(m: Any, name: str, index: Any) -> bool:
    """Whether an optional component, such as a limit, is declared for this index."""
    return (part := m.component(name)) is not None and index in part.index_set()


def is_time_shared(m: Any) -> bool:
    return m._time_shared


def while_charging(m: Any, watts: Any) -> Any:
    """The mean over the block of watts that flow only while the transmitter is on."""
    return watts * m.charging_time / m.block_duration if is_time_shared(m) else watts


def mean_power(m: Any) -> Any:
    """P·t_c/T."""
    return while_charging(m, m.max_power)


def mean_saturation(m: Any, k: int) -> Any:
    """M·t_c/T, with which a harvester's law becomes its perspective."""
    return while_charging(m, m.saturation_power[k])


def time_for_slots(m: Any) -> Any:
    return m.block_duration - m.charging_time if is_time_shared(m) else m.block_duration


def cycles_needed(m: Any, r: Index) -> Any:
    """Cℓ."""
    return m.cycles_per_bit[worker(m, r)] * m.bits[r]


def cpu_cost(m: Any, r: Index) -> Any:
    """κ = ξC³."""
    k = worker(m, r)
    return m.capacitance[k] * m.cycles_per_bit[k] ** 3


def cpu_time(m: Any, r: Index) -> Any:
    return m.block_duration if route(m, r).is_local else m.slot[*r, COMPUTE_SLOT]


def send_time(m: Any, link: Index) -> Any:
    """A radio without circuit power has no reason to stop before its slot ends."""
    return m.airtime[link] if has(m, "airtime", link) else m.slot[link]


def noise(m: Any, link: Index) -> Any:
    """n = Γσ²/h: the receiver's noise, as watts at the sender."""
    watts = m.noise_power[receiver(m, link)] / m.link_gain[link[:-1]]
    return m.snr_gap * watts if has(m, "snr_gap", None) else watts


def nats(m: Any, link: Index) -> Any:
    """What a link carries, in nats for each hertz: 2^(ℓ/tB) is e^(nats/t)."""
    load = m.bits[link[:-1]]
    return LN2 * (load if link[-1] == OFFLOAD_SLOT else m.result_ratio * load) / m.bandwidth


def ideal_harvest(m: Any, k: int) -> Any:
    """ζx: the watts of a harvester that never saturates."""
    return m.harvest_efficiency[k] * m.received[k]
