"""The laws of the devices: the power that a stage draws, and the power that a harvester gains.

A stage is a CPU or a radio. At r task bits a second it draws

    CPU     coefficient·r³
    radio   coefficient·(e^(nats_per_bit·r) − 1) + circuit_power

watts, for r up to its `max_rate`. A radio with time to spare sends at its `efficient_rate`, where a
bit takes least energy, and then switches off. So below that rate its mean power is linear. A stage
whose coefficient is 0 is absent.
"""

import math

import numpy as np

from wpmec_pyomo.numerics._jit import (
    EPSILON,
    Record,
    cbrt,
    exp,
    expm1,
    inlined,
    jitable,
    log,
    log1p,
    record_type,
    sqrt,
)
from wpmec_pyomo.scenario._keys import HARVESTERS

LINEAR, CLIPPED, RATIONAL = range(len(HARVESTERS))
STAGE = record_type(
    "coefficient",
    "nats_per_bit",  # 0 for a CPU
    "circuit_power",
    "max_rate",
    "max_power",  # drawn at that rate
    "efficient_rate",
    "min_energy_per_bit",
    "share",  # of the time budget, where the slot is fixed; otherwise 1
    "slot_price",  # what a modeller's own constraints charge for a second of this slot
    payer=np.int64,  # the node whose energy it spends
)
# An energy price this far below the time price counts as 0, which errs towards a cheaper bit.
_NEGLIGIBLE = 1e-250


@jitable
def set_cpu(stage: Record, coefficient: float, max_rate: float) -> None:
    stage["coefficient"], stage["max_rate"] = coefficient, max_rate
    stage["max_power"] = coefficient * max_rate * max_rate * max_rate
    stage["nats_per_bit"] = stage["circuit_power"] = 0.0
    stage["efficient_rate"] = stage["min_energy_per_bit"] = 0.0


@jitable
def set_absent(stage: Record) -> None:
    set_cpu(stage, 0.0, math.inf)


@jitable
def set_radio(
    stage: Record, noise: float, nats: float, circuit: float, max_radiated: float
) -> None:
    """`noise` is the receiver's, as watts at the sender. It is infinite on a zero link."""
    stage["coefficient"], stage["nats_per_bit"], stage["circuit_power"] = noise, nats, circuit
    stage["max_rate"], stage["max_power"] = math.inf, max_radiated + circuit
    stage["efficient_rate"], stage["min_energy_per_bit"] = 0.0, noise * nats
    if noise == math.inf:
        stage["max_rate"] = 0.0
    elif max_radiated < math.inf:
        stage["max_rate"] = log1p(max_radiated / noise) / nats
    if circuit > 0 and stage["max_rate"] > 0:
        exponent = 0.0
        for _ in range(2):  # To every digit, or the power's slope would not meet the line's.
            exponent = _optimal_exponent(circuit / noise, exponent)[0]
        stage["efficient_rate"] = rate = min(exponent / nats, stage["max_rate"])
        stage["min_energy_per_bit"] = (noise * _expm1(nats * rate) + circuit) / rate


@jitable
def is_present(stage: Record) -> bool:
    return stage["coefficient"] > 0


@jitable
def power_at(stage: Record, rate: float) -> tuple[float, float, float]:
    """The mean watts at a rate, with their first and second derivatives."""
    coefficient, nats = stage["coefficient"], stage["nats_per_bit"]
    if nats == 0:
        return (
            coefficient * rate * rate * rate,
            3 * coefficient * rate * rate,
            6 * coefficient * rate,
        )
    if rate <= stage["efficient_rate"]:
        return stage["min_energy_per_bit"] * rate, stage["min_energy_per_bit"], 0.0
    growth = _expm1(nats * rate)
    slope = coefficient * nats * (1 + growth)
    # Where the cap sets the efficient rate, the curve is flatter than the line that leads to it.
    return (
        coefficient * growth + stage["circuit_power"],
        max(slope, stage["min_energy_per_bit"]),
        slope * nats,
    )


@jitable
def energy(stage: Record, bits: float, seconds: float) -> float:
    """The joules for some bits in a slot. Zero bits cost nothing, even in zero seconds."""
    if not (bits > 0 and is_present(stage)):
        return 0.0
    return seconds * power_at(stage, bits / seconds)[0] if seconds > 0 else math.inf


@jitable
def active_seconds(stage: Record, bits: float, seconds: float) -> float:
    """How much of its slot a stage is switched on for."""
    if not (bits > 0 and is_present(stage)):
        return 0.0
    return bits / stage["efficient_rate"] if bits < seconds * stage["efficient_rate"] else seconds


@jitable
def radiated_power(stage: Record, rate: float) -> float:
    """A radio's watts on the air while it sends at a rate."""
    return stage["coefficient"] * _expm1(stage["nats_per_bit"] * rate)


@jitable
def max_bits(stage: Record, joules: float, seconds: float) -> float:
    """The inverse of `energy`, within the highest rate."""
    if not is_present(stage):
        return math.inf
    if not (joules > 0 and seconds > 0 and stage["max_rate"] > 0):
        return 0.0
    watts = joules / seconds
    if watts >= stage["max_power"] and stage["max_rate"] < math.inf:
        return seconds * stage["max_rate"]
    if stage["nats_per_bit"] == 0:
        return seconds * cbrt(watts / stage["coefficient"])
    if watts <= stage["min_energy_per_bit"] * stage["efficient_rate"]:
        return joules / stage["min_energy_per_bit"]
    signal = min((watts - stage["circuit_power"]) / stage["coefficient"], 1e300)
    return seconds * min(
        max(log1p(signal) / stage["nats_per_bit"], stage["efficient_rate"]), stage["max_rate"]
    )


@jitable
def rate_at_slope(stage: Record, excess: float) -> float:
    """The rate, up to the highest, at which one more bit takes `excess` joules above the least."""
    if stage["nats_per_bit"] == 0:
        return min(sqrt(excess / (3 * stage["coefficient"])), stage["max_rate"])
    return min(
        stage["efficient_rate"]
        + log1p(excess / stage["min_energy_per_bit"]) / stage["nats_per_bit"],
        stage["max_rate"],
    )


@inlined
def cheapest_rate(
    stage: Record, price: float, time_price: float, guess: float
) -> tuple[float, float, float]:
    """Find the rate at which a bit costs least, at a price for a joule and one for a second.

    Returns the bit's priced energy, its seconds, and −d(seconds)/d log(time_price). `guess` is its
    seconds at nearby prices, or 0.
    """
    weight, nats, max_rate = price * stage["coefficient"], stage["nats_per_bit"], stage["max_rate"]
    if not weight > _NEGLIGIBLE * time_price:
        return 0.0, 1 / max_rate, 0.0
    if time_price == 0:
        return price * stage["min_energy_per_bit"], 1 / stage["efficient_rate"], 0.0
    if nats == 0:
        if time_price < 2 * price * stage["max_power"]:
            seconds = cbrt(2 * weight / time_price)
            return time_price * seconds / 2, seconds, seconds / 3
    elif stage["efficient_rate"] < max_rate:
        z, circuit = time_price / weight, price * stage["circuit_power"]
        x, growth = _optimal_exponent(z + circuit / weight, nats / guess if guess > 0 else 0.0)
        if x < nats * max_rate:
            seconds = nats / x
            sensitivity = seconds * z / (x * x * (1 + growth))
            return (weight * growth + circuit) * seconds, seconds, sensitivity
    return price * stage["max_power"] / max_rate, 1 / max_rate, 0.0


@jitable
def _expm1(x: float) -> float:
    """eˣ − 1. The C library's exp is much the faster where it has the digits."""
    return exp(x) - 1 if x > 0.25 else expm1(x)


@jitable
def _small_expm1(x: float) -> float:
    """eˣ − 1 by its series, which has every digit for |x| up to 0.015."""
    square = x * x
    tail = 1 / 24 + x * (1 / 120) + square * (1 / 720 + x * (1 / 5040))
    return x + square * (1 / 2 + x * (1 / 6) + square * tail)


@inlined
def _optimal_exponent(z: float, x: float) -> tuple[float, float]:
    """The root of (x − 1)eˣ + 1 = z, and eˣ − 1 there, by Halley's method from a guess or 0.

    A guess that is too far off gives way to an approximation within the cubic range. Lambert's
    W would lose half its digits near z = 0, where a series has them all.
    """
    if z < 1e-4:
        p = sqrt(2 * z)
        x = p * (1 + p * (-1 / 3 + p * (11 / 72 + p * (-43 / 540 + p * (769 / 17280)))))
        return x, _small_expm1(x)
    growth = _expm1(x) if x > 0 else 0.0
    if not abs((x - 1) * growth + x - z) < 0.5 * min(x, 1.0) * x * (growth + 1):
        if z < 3:
            p = sqrt(2 * z)
            x = p / (1 + p * (1 / 3 - p / 40))
        else:
            size = log(1 + (z - 1) / math.e)
            x = 1 + size * (1 - log(1 + size) / (2 + size))
        growth = _expm1(x)
    for _ in range(20):
        excess = (x - 1) * growth + x - z
        step = x * excess / (x * x * (growth + 1) - excess * (1 + x) / 2)
        x -= step
        # The error left is this step's cube, and a bit's cost feels only its square.
        if abs(step) < 1e-2 * min(x, 1.0):
            return x, growth + (growth + 1) * _small_expm1(-step)
        growth = _expm1(x)
    return x, growth


@jitable
def harvest(node: Record, received: float) -> tuple[float, float]:
    """The watts harvested, and their slope in the watts received."""
    efficiency, saturation = node["efficiency"], node["saturation"]
    watts = efficiency * received
    if node["harvester"] == CLIPPED and watts > saturation:
        return saturation, 0.0
    if node["harvester"] == RATIONAL and watts > 0:
        kept = 1 / (1 + watts / saturation)
        return watts * kept, efficiency * kept * kept
    return watts, efficiency


@jitable
def saturates(node: Record, received: float) -> bool:
    """Whether the harvester departs from a linear one by the time that it receives this."""
    return harvest(node, received)[0] < node["efficiency"] * received * (1 - 4 * EPSILON)


@jitable
def linear_received_price(node: Record, price: float) -> float:
    """ν = λζ, the price of a received joule below saturation, rounded up where that matters."""
    exact = node["harvester"] == LINEAR
    return price * node["efficiency"] * (1.0 if exact else 1 + 4 * EPSILON)


@jitable
def harvester_profit(node: Record, price: float, received_price: float) -> float:
    """The maximum of price·harvested − received_price·received watts, over the watts received."""
    full = price * node["efficiency"] * (1 + EPSILON)
    if node["harvester"] == LINEAR or not received_price < full:
        return 0.0
    shortfall = (full - received_price) / full
    if node["harvester"] == RATIONAL:
        root = shortfall / (1 + sqrt(received_price / full))
        shortfall = root * root
    return price * node["saturation"] * shortfall
