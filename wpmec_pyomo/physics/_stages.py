"""The law of a stage, which is a CPU or a radio: its watts at a rate of task bits a second.

    CPU     cost·r³
    radio   cost·(e^(nats·r) − 1) + circuit

No stage runs above its top rate. A radio with time to spare sends at its thrifty rate and then
switches off, so below that rate its mean power is linear. A stage that costs nothing is absent.
"""

import math

from wpmec_pyomo.physics._scalar import (
    Record,
    cbrt,
    exp,
    expm1,
    inlined,
    log,
    log1p,
    records,
    scalar,
    sqrt,
)

OFFLOAD, COMPUTE, DOWNLOAD = range(3)
STAGE = records(
    "cost",
    "nats",
    "circuit",
    "top",
    "top_power",
    "thrifty",
    "floor",  # the fewest joules that a bit can take
    "share",  # of the block, where the scheme fixes the slot
)
# A price that is this far below the rent counts as 0, which errs towards a cheaper bit.
_NEGLIGIBLE = 1e-250


@scalar
def set_cpu(stage: Record, cost: float, top: float) -> None:
    stage["cost"], stage["top"], stage["top_power"] = cost, top, cost * top * top * top
    stage["nats"] = stage["circuit"] = stage["thrifty"] = stage["floor"] = 0.0


@scalar
def set_absent(stage: Record) -> None:
    set_cpu(stage, 0.0, math.inf)


@scalar
def set_radio(stage: Record, noise: float, nats: float, circuit: float, most_watts: float) -> None:
    """`noise` is the receiver's, as watts at the sender. It is infinite on a zero link."""
    stage["cost"], stage["nats"], stage["circuit"] = noise, nats, circuit
    stage["top"], stage["top_power"] = math.inf, most_watts + circuit
    stage["thrifty"], stage["floor"] = 0.0, noise * nats
    if noise == math.inf:
        stage["top"] = 0.0
    elif most_watts < math.inf:
        stage["top"] = log1p(most_watts / noise) / nats
    if circuit > 0 and stage["top"] > 0:
        rate = min(_exponent(circuit / noise, 0.0)[0] / nats, stage["top"])
        stage["thrifty"], stage["floor"] = rate, (noise * _growth(nats * rate) + circuit) / rate


@scalar
def is_present(stage: Record) -> bool:
    return stage["cost"] > 0


@scalar
def power_at(stage: Record, rate: float) -> tuple[float, float, float]:
    """The mean watts at a rate, with their first and second derivatives."""
    cost, nats = stage["cost"], stage["nats"]
    if nats == 0:
        return cost * rate * rate * rate, 3 * cost * rate * rate, 6 * cost * rate
    if rate <= stage["thrifty"]:
        return stage["floor"] * rate, stage["floor"], 0.0
    growth = _growth(nats * rate)
    slope = cost * nats * (1 + growth)
    # Where the cap sets the thrifty rate, the curve is flatter than the line that leads up to it.
    return cost * growth + stage["circuit"], max(slope, stage["floor"]), slope * nats


@scalar
def energy(stage: Record, bits: float, seconds: float) -> float:
    """No bits cost nothing, even in no time."""
    if not (bits > 0 and is_present(stage)):
        return 0.0
    return seconds * power_at(stage, bits / seconds)[0] if seconds > 0 else math.inf


@scalar
def busy_seconds(stage: Record, bits: float, seconds: float) -> float:
    """How much of its slot a stage is switched on for."""
    if not (bits > 0 and is_present(stage)):
        return 0.0
    return bits / stage["thrifty"] if bits < seconds * stage["thrifty"] else seconds


@scalar
def radiated(stage: Record, rate: float) -> float:
    """A radio's watts on the air while it sends at a rate."""
    return stage["cost"] * _growth(stage["nats"] * rate)


@scalar
def most_bits(stage: Record, joules: float, seconds: float) -> float:
    """The inverse of `energy`, within the top rate."""
    if not is_present(stage):
        return math.inf
    if not (joules > 0 and seconds > 0 and stage["top"] > 0):
        return 0.0
    watts = joules / seconds
    if watts >= stage["top_power"] and stage["top"] < math.inf:
        return seconds * stage["top"]
    if stage["nats"] == 0:
        return seconds * cbrt(watts / stage["cost"])
    if watts <= stage["floor"] * stage["thrifty"]:
        return joules / stage["floor"]
    signal = min((watts - stage["circuit"]) / stage["cost"], 1e300)
    return seconds * min(max(log1p(signal) / stage["nats"], stage["thrifty"]), stage["top"])


@scalar
def rate_at_slope(stage: Record, rise: float) -> float:
    """The rate, up to the top, at which one more bit takes `rise` joules above the floor."""
    if stage["nats"] == 0:
        return min(sqrt(rise / (3 * stage["cost"])), stage["top"])
    return min(stage["thrifty"] + log1p(rise / stage["floor"]) / stage["nats"], stage["top"])


@inlined
def cheapest_bit(
    stage: Record, price: float, rent: float, guess: float
) -> tuple[float, float, float]:
    """A bit at its cheapest rate, given a price for each joule and a rent for each second.

    Returns its priced energy, its seconds, and how fast those fall with log(rent). `guess` is
    the seconds at nearby prices, or 0.
    """
    weight, nats, top = price * stage["cost"], stage["nats"], stage["top"]
    if not weight > _NEGLIGIBLE * rent:
        return 0.0, 1 / top, 0.0
    if rent == 0:
        return price * stage["floor"], 1 / stage["thrifty"], 0.0
    if nats == 0:
        if rent < 2 * price * stage["top_power"]:
            seconds = cbrt(2 * weight / rent)
            return rent * seconds / 2, seconds, seconds / 3
    elif stage["thrifty"] < top:
        z, circuit = rent / weight, price * stage["circuit"]
        x, growth = _exponent(z + circuit / weight, nats / guess if guess > 0 else 0.0)
        if x < nats * top:
            seconds = nats / x
            fall = seconds * z / (x * x * (1 + growth))
            return (weight * growth + circuit) * seconds, seconds, fall
    return price * stage["top_power"] / top, 1 / top, 0.0


@scalar
def _growth(x: float) -> float:
    """eˣ − 1. The C library's exp is much the faster where it has the digits."""
    return exp(x) - 1 if x > 0.25 else expm1(x)


@scalar
def _small_growth(x: float) -> float:
    """The same to the last digit, for |x| up to 0.015."""
    square = x * x
    tail = 1 / 24 + x * (1 / 120) + square * (1 / 720 + x * (1 / 5040))
    return x + square * (1 / 2 + x * (1 / 6) + square * tail)


@inlined
def _exponent(z: float, x: float) -> tuple[float, float]:
    """The root of (x − 1)eˣ + 1 = z, and eˣ − 1 there, by Halley's method from a guess or 0.

    A guess that is too far off gives way to an approximation within the cubic range. Lambert's
    W would lose half its digits near z = 0, where a series has them all.
    """
    if z < 1e-4:
        p = sqrt(2 * z)
        x = p * (1 + p * (-1 / 3 + p * (11 / 72 + p * (-43 / 540 + p * (769 / 17280)))))
        return x, _small_growth(x)
    growth = _growth(x) if x > 0 else 0.0
    if not abs((x - 1) * growth + x - z) < 0.5 * min(x, 1.0) * x * (growth + 1):
        if z < 3:
            p = sqrt(2 * z)
            x = p / (1 + p * (1 / 3 - p / 40))
        else:
            size = log(1 + (z - 1) / math.e)
            x = 1 + size * (1 - log(1 + size) / (2 + size))
        growth = _growth(x)
    for _ in range(20):
        excess = (x - 1) * growth + x - z
        step = x * excess / (x * x * (growth + 1) - excess * (1 + x) / 2)
        x -= step
        # The error left is this step's cube, and a bit's cost feels only its square.
        if abs(step) < 1e-2 * min(x, 1.0):
            return x, growth + (growth + 1) * _small_growth(-step)
        growth = _growth(x)
    return x, growth
