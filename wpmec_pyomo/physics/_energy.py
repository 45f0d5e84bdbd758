"""The energy laws: what is harvested, what bits cost, and how many bits an energy buys."""

import numpy as np

from wpmec_pyomo.physics._batch import Batch, squared_size
from wpmec_pyomo.scenario._values import Array

OFFLOAD, COMPUTE, DOWNLOAD = range(3)


def per_second(amount: Array, seconds: Array) -> Array:
    """amount/seconds, where nothing takes no time and something in no time is infinite."""
    with np.errstate(divide="ignore", over="ignore"):
        return amount / np.where(amount == 0, 1.0, np.abs(seconds))


def harvested(batch: Batch, factor: Array) -> Array:
    """Each node's joules under Q = factor·factorᴴ."""
    received = squared_size(batch.channels.conj() @ factor).sum(axis=-1)
    return batch.duration * batch.efficiency * received


def radio_powers(batch: Batch, loads: Array, slots: Array) -> tuple[Array, Array]:
    """The watts with which the user sends each helper's load, and the helper its result."""
    with np.errstate(over="ignore"):
        offload = np.expm1(per_second(batch.offload_nats * loads, slots[..., OFFLOAD]))
        reply = np.expm1(per_second(batch.reply_nats * loads, slots[..., DOWNLOAD]))
        unreachable = np.where((batch.link_gains == 0) & (loads != 0), np.inf, 0.0)
        return offload * batch.offload_noise + unreachable, reply * batch.reply_noise


def helper_energies(batch: Batch, loads: Array, slots: Array) -> tuple[Array, Array, Array]:
    """The joules of each helper's three slots. The user pays for the first."""
    offload, reply = radio_powers(batch, loads, slots)
    speed = per_second(loads, slots[..., COMPUTE])
    with np.errstate(over="ignore"):
        return (
            offload * np.where(np.isinf(offload), 1.0, slots[..., OFFLOAD]),
            batch.cpu_cost[:, 1:] * loads * speed * speed,
            reply * np.where(np.isinf(reply), 1.0, slots[..., DOWNLOAD]),
        )


def spent(batch: Batch, bits: Array, slots: Array) -> tuple[Array, Array]:
    """Each node's joules for computing and for sending."""
    offload, compute, reply = helper_energies(batch, bits[:, 1:], slots)
    speed = bits[:, :1] / batch.duration
    with np.errstate(over="ignore"):
        local = batch.cpu_cost[:, :1] * bits[:, :1] * speed * speed
        sent = offload.sum(axis=1, keepdims=True)
    return np.concatenate([local, compute], axis=1), np.concatenate([sent, reply], axis=1)


def computable_bits(cpu_cost: Array, joules: Array, seconds: Array) -> Array:
    return np.cbrt(joules * seconds * seconds / cpu_cost)


def sendable_bits(noise: Array, nats: Array, joules: Array, seconds: Array) -> Array:
    """The task bits that a link carries; without limit if they make no traffic (nats = 0)."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        signal = np.minimum(joules / (noise * seconds), 1e300)
        carried = np.where(seconds > 0, seconds * np.log1p(signal), 0.0)
        return np.where(nats > 0, carried / nats, np.inf)


def helper_bit_limits(batch: Batch, energy: Array, slots: Array) -> Array:
    """The least of what each helper's three slots could carry, each with all of a node's energy."""
    user, own = energy[:, :1], energy[:, 1:]
    offload = sendable_bits(batch.offload_noise, batch.offload_nats, user, slots[..., OFFLOAD])
    compute = computable_bits(batch.cpu_cost[:, 1:], own, slots[..., COMPUTE])
    reply = sendable_bits(batch.reply_noise, batch.reply_nats, own, slots[..., DOWNLOAD])
    return np.where(batch.usable, np.minimum(np.minimum(offload, compute), reply), 0.0)


def bit_scales(batch: Batch) -> Array:
    """A ceiling on each node's bits, and so the natural unit for them."""
    local = computable_bits(batch.cpu_cost[:, :1], batch.most_energy[:, :1], batch.duration)
    limits = helper_bit_limits(batch, batch.most_energy, batch.duration[..., None] * np.ones(3))
    return np.concatenate([local, limits], axis=1)
