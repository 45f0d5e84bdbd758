"""Make a solver's nearly feasible point exactly feasible.

The beams and the proportions of the slots stay the solver's. The loads are trimmed, or topped
up, to what those beams and slots can carry.
"""

import numpy as np

from wpmec_pyomo.physics import _energy as energy
from wpmec_pyomo.physics._allocation import Points
from wpmec_pyomo.physics._batch import Batch, squared_size
from wpmec_pyomo.physics._energy import COMPUTE, DOWNLOAD, OFFLOAD
from wpmec_pyomo.physics._schemes import EQUAL_TIME, JOINT, LOCAL_ONLY
from wpmec_pyomo.scenario._values import Array


def repair(batch: Batch, points: Points, scheme: str, *, top_up: bool = True) -> Points:
    """Without `top_up` nothing grows, so that a modeller's own caps still hold."""
    with np.errstate(all="ignore"):
        factor = _fit_power(batch, points.factor, top_up)
        slots = _fit_slots(batch, points.slots, scheme, top_up)
        harvest = energy.harvested(batch, factor)
        caps = _helper_caps(batch, harvest, slots)
        if top_up:
            loads = _share_user_energy(batch, harvest[:, :1], slots, caps)
            bits = _fit_user(batch, harvest[:, :1], slots, np.zeros((len(batch), 1)), loads)
            bits[:, :1] = _leftover_bits(batch, harvest[:, :1], slots, bits[:, 1:])
        else:
            wanted = _clean(points.bits)
            loads = np.minimum(wanted[:, 1:], caps)
            bits = _fit_user(batch, harvest[:, :1], slots, wanted[:, :1], loads)
    if top_up and scheme == JOINT:
        slots = np.where(bits[:, 1:, None] > 0, slots, 0.0)
    return Points(bits, slots, factor)


def _clean(values: Array) -> Array:
    return np.where((values > 0) & (values < np.inf), values, 0.0)


def _fit_power(batch: Batch, factor: Array, top_up: bool) -> Array:
    factor = np.where(np.isfinite(factor), factor, 0.0)
    ratio = _clean(batch.power[:, 0] / squared_size(factor).sum(axis=2).sum(axis=1))
    return factor * np.sqrt(ratio if top_up else np.minimum(ratio, 1.0))[:, None, None]


def _fit_slots(batch: Batch, slots: Array, scheme: str, top_up: bool) -> Array:
    duration = batch.duration[..., None]
    if scheme == LOCAL_ONLY:
        return np.zeros(slots.shape)
    if scheme == EQUAL_TIME:
        return np.ones(slots.shape) * (duration / 3)
    slots = _clean(slots)
    if top_up:
        # A slot that a solver rounded to zero would forbid the helper's whole load.
        slots = np.maximum(slots, 1e-14 * duration)
        slots[..., DOWNLOAD] *= batch.result_ratio > 0
    ratio = _clean(duration / slots.sum(axis=2, keepdims=True))
    return slots * (ratio if top_up else np.minimum(ratio, 1.0))


def _helper_caps(batch: Batch, harvest: Array, slots: Array) -> Array:
    """The largest load that each helper can pay for, and the user could send to it alone."""
    loads, own = energy.helper_bit_limits(batch, harvest, slots), harvest[:, 1:]
    reply_time = slots[..., DOWNLOAD]
    cubic = _clean(batch.cpu_cost[:, 1:] / slots[..., COMPUTE] ** 2)
    exponent = _clean(batch.reply_nats / reply_time)
    reply_energy = batch.reply_noise * reply_time
    # The start costs at most twice the harvest, and Newton's method falls from there.
    for _ in range(5):
        square, reply = cubic * loads * loads, reply_energy * np.expm1(exponent * loads)
        slope = 3 * square + exponent * (reply + reply_energy)
        loads = loads - _clean((square * loads + reply - own) / slope)
    _, compute, reply = energy.helper_energies(batch, loads, slots)
    return _clean(loads * _affordable_share(own, compute + reply))


def _affordable_share(budget: Array, cost: Array) -> Array:
    """Energy is convex in bits and zero at none, so this share of the bits fits the budget."""
    return np.where(cost > budget, budget / cost, 1.0)


def _share_user_energy(batch: Batch, budget: Array, slots: Array, caps: Array) -> Array:
    """Water-filling: one more bit costs the user the same joules wherever it is computed.

    At that level w, a link below its cap takes width·(w − floor) joules, and the user's own
    CPU takes local·w^1.5. The level is found between two kinks of this sum.
    """
    width = slots[..., OFFLOAD] / batch.offload_nats
    floor = batch.offload_noise * batch.offload_nats
    depth = _clean(floor * np.expm1(caps / width))
    local = batch.duration / np.sqrt(27 * batch.cpu_cost[:, :1])
    kinks = np.concatenate([np.zeros_like(budget), floor, floor + depth], axis=1)
    filled = np.clip(kinks[..., None] - floor[:, None], 0, depth[:, None])
    cost = local * kinks * np.sqrt(kinks) + (filled * width[:, None]).sum(axis=2)
    base = np.where(cost <= budget, kinks, 0.0).max(axis=1, keepdims=True)

    filled = np.clip(base - floor, 0, depth)
    rising = (floor <= base) & (base < floor + depth)
    open_width = (width * rising).sum(axis=1, keepdims=True)
    left = budget - (width * filled).sum(axis=1, keepdims=True)
    # The rise above the kink is kept apart from it, since it can be below its rounding error.
    rise = np.fmin(left / open_width, np.cbrt(left / local) ** 2)
    for _ in range(5):
        root = np.sqrt(base + rise)
        excess = local * (base + rise) * root + open_width * rise - left
        rise = rise - excess / (1.5 * local * root + open_width)
    loads = _clean(width * np.log1p((filled + rising * _clean(rise)) / floor))
    return np.where(base >= floor + depth, caps, np.minimum(loads, caps))


def _fit_user(batch: Batch, budget: Array, slots: Array, local: Array, loads: Array) -> Array:
    bits = np.concatenate([local, loads], axis=1)
    computing, sending = energy.spent(batch, bits, slots)
    return bits * _affordable_share(budget, computing[:, :1] + sending[:, :1])


def _leftover_bits(batch: Batch, budget: Array, slots: Array, loads: Array) -> Array:
    sent = energy.helper_energies(batch, loads, slots)[OFFLOAD].sum(axis=1, keepdims=True)
    return energy.computable_bits(batch.cpu_cost[:, :1], _clean(budget - sent), batch.duration)
