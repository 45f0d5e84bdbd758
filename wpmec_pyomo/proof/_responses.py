"""A route's best response to prices: its profit, smoothed by a log barrier, and the derivatives.

The barrier adds τ·log of the load, and of the room that the load leaves under a cap or in its time
budget. That smooths the kinks where a route starts to carry bits or fills its time, on which
Newton's method would stall. Everything is for one second, and for bits of value 1. Derivatives are
for relative changes of three prices: the user's energy, the worker's energy, and the bit.
"""

import math

from wpmec_pyomo.numerics._jit import EPSILON, Record, exp, inlined, jitable, log, record_type, sqrt
from wpmec_pyomo.physics import _laws as laws
from wpmec_pyomo.physics._network import COMPUTE, OFFLOAD, REPLY

USER, WORKER, BIT = range(3)
RESPONSE = record_type(
    "load",
    "unit",  # of the load
    "profit",  # less the barrier's logarithms
    "log_argument",  # the product of what those are taken of, but for a function of τ alone
    # Where the last search ended, from which the next one predicts its start:
    "root",
    "user_price",
    "worker_price",
    "user_elasticity",  # d log(root)/d log(price)
    "worker_elasticity",
    "offload_sensitivity",  # −d(seconds)/d log(time price)
    "reply_sensitivity",
    seconds=(float, (3,)),  # of a bit in each slot
    gradient=(float, (3,)),
    drift=(float, (3,)),  # the gradient's derivative with respect to τ
    hessian=(float, (3, 3)),  # its lower triangle
)


@jitable
def reset_response(route: Record, response: Record, seconds: float) -> None:
    response["unit"], response["load"] = route["max_bits"] / seconds, 0.0
    response["root"] = response["unit"] / 3
    for i in range(3):
        response["seconds"][i] = 0.0


@jitable
def respond_in_free_slots(
    route: Record, response: Record, user_price: float, price: float, barrier: float
) -> None:
    """Solve for the time multiplier μ = root + τ, at which the slots fill the share root/μ.

    A bit's cost rises with μ, and its value with the barrier's bonus falls, so the two meet once.
    """
    stages = route["stages"]
    floor = user_price * stages[OFFLOAD]["min_energy_per_bit"]
    floor += price * stages[REPLY]["min_energy_per_bit"]
    root, t1, t2, t3 = _predicted_start(response, user_price, price)
    low, high = 0.0, math.inf
    for _ in range(100):
        time_price = root + barrier
        e1, t1, s1 = laws.cheapest_rate(stages[OFFLOAD], user_price, time_price, t1)
        e2, t2, s2 = laws.cheapest_rate(stages[COMPUTE], price, time_price, t2)
        e3, t3, s3 = laws.cheapest_rate(stages[REPLY], price, time_price, t3)
        seconds, fill = t1 + t2 + t3, root / time_price
        load = fill / seconds
        load_slope, bonus = 1 - fill + fill * ((s1 + s2 + s3) / seconds), barrier / load
        change = _newton_change(
            time_price * seconds + max(e1 + e2 + e3 - floor, 0.0) + max(floor - 1, 0.0),
            root * seconds,
            bonus + max(1 - floor, 0.0),
            bonus * load_slope,
        )
        if _is_close_enough(change, load, barrier):
            break
        root, low, high = _safeguarded(root, change, low, high)
        shift = max(-1.0, min(1.0, 2 * change / (2 + change) * fill))
        t1, t3 = t1 - shift * s1, t3 - shift * s3
    shift, growth = change * fill, change * load_slope
    response["root"], response["load"] = root * (1 + change), load * (1 + growth)
    times, gradient = response["seconds"], response["gradient"]
    drift, hessian = response["drift"], response["hessian"]
    times[OFFLOAD], times[COMPUTE], times[REPLY] = t1 - shift * s1, t2 - shift * s2, t3 - shift * s3
    response["profit"] = profit = time_price + root * change
    response["log_argument"] = response["load"] / profit

    # In (x, y, z, m), the logarithms of the three prices and of μ, the Hessian is the sum of
    # squares a(x − m)² + b(y − m)² + c(ux + vy − load·z + root·m)² + τm². Eliminating m leaves
    # another such sum.
    a, b, c = load * time_price * s1, load * time_price * (s2 + s3), 1 / barrier
    u, v = load * e1, load * (e2 + e3)
    total = 1 / (a + b + c * root * root + barrier)
    ab, ac, bc = a * b * total, a * c * total, b * c * total
    whole = ac + bc + total
    by_user, by_worker = whole * u + ac * root, whole * v + bc * root
    hessian[USER, USER] = ab + (by_user + ac * root) * u + a * (c * root * root + barrier) * total
    hessian[WORKER, WORKER] = (
        ab + (by_worker + bc * root) * v + b * (c * root * root + barrier) * total
    )
    hessian[WORKER, USER] = -ab + by_user * v + bc * root * u
    hessian[BIT, USER], hessian[BIT, WORKER] = -load * by_user, -load * by_worker
    hessian[BIT, BIT] = load * load * whole
    gradient[USER], gradient[WORKER] = -u * (1 + growth) - a * shift, -v * (1 + growth) - b * shift
    spread = a + b + barrier - root
    drift[USER] = -(u * spread + a * time_price) * c * total
    drift[WORKER] = -(v * spread + b * time_price) * c * total
    gradient[BIT], drift[BIT] = response["load"], load * spread * c * total
    response["user_price"], response["worker_price"] = user_price, price
    response["user_elasticity"] = (a - c * root * u) * total
    response["worker_elasticity"] = (b - c * root * v) * total
    response["offload_sensitivity"], response["reply_sensitivity"] = s1, s3


@jitable
def respond_in_fixed_slots(
    route: Record, response: Record, user_price: float, price: float, barrier: float
) -> None:
    """Solve for root = load/(1 − load/cap), at which a bit's marginal cost meets its value.

    The first rises with the load and the second, with the barrier's bonus, falls, so they meet
    once.
    """
    stages, cap, margin = route["stages"], math.inf, 1.0
    for i in range(3):
        if laws.is_present(stages[i]):
            cap = min(cap, stages[i]["max_rate"] * stages[i]["share"])
            margin -= (user_price if i == OFFLOAD else price) * stages[i]["min_energy_per_bit"]
    # With no CPU to pay for, the excess is 0 up to the efficient rate, and has no logarithm.
    shift = 1 - margin if price == 0 and stages[OFFLOAD]["efficient_rate"] > 0 else 0.0
    root, low, high = _predicted_start(response, user_price, price)[0], 0.0, math.inf
    for _ in range(100):
        room = 1 / (1 + root / cap)
        load = root * room
        u, du, excess, slope = _priced_power(stages[OFFLOAD], user_price, load)
        v, dv = 0.0, 0.0
        for i in range(COMPUTE, REPLY + 1):
            more = _priced_power(stages[i], price, load)
            v, dv, excess, slope = v + more[0], dv + more[1], excess + more[2], slope + more[3]
        bonus, penalty = barrier / load, barrier / (cap * room)
        change = _newton_change(
            excess + penalty + max(-margin, 0.0) + shift,
            room * slope + penalty * (1 - room),
            bonus + max(margin, 0.0) + shift,
            room * bonus,
        )
        if _is_close_enough(change, load, barrier) and _stays_curved(route, load, change * room):
            break
        root, low, high = _safeguarded(root, change, low, high)
    growth, odds = change * room, root / cap
    response["root"], response["load"] = root * (1 + change), load * (1 + growth)
    inverse = 1 / (load * slope + barrier * (1 + odds * odds))
    gradient, slopes = response["gradient"], (-du, -dv, load)
    gradient[USER], gradient[WORKER], gradient[BIT] = -u, -v, load
    for i in range(3):
        gradient[i] += growth * slopes[i]
        response["drift"][i] = inverse * slopes[i] * (1 - odds)
        for j in range(i + 1):
            response["hessian"][i, j] = inverse * slopes[i] * slopes[j]
    response["user_price"], response["worker_price"] = user_price, price
    response["user_elasticity"], response["worker_elasticity"] = -du * inverse, -dv * inverse
    # The change gains half of itself times the slope, which it has brought to 0.
    response["profit"] = load - u - v + barrier + growth * growth / (2 * inverse)
    response["log_argument"] = load * room / response["unit"]


@jitable
def _newton_change(
    rising: float, rising_slope: float, falling: float, falling_slope: float
) -> float:
    """Newton's relative change towards rising = falling, taken between logarithms."""
    if abs(falling - rising) <= 2 * EPSILON:
        return 0.0
    slope = rising_slope / rising + falling_slope / falling
    mismatch = 2 * (falling - rising) / (falling + rising)
    if abs(mismatch) < 0.5 * min(slope, 1.0):  # Rational forms of the logarithm and exponential
        step = mismatch * (1 + mismatch * mismatch / 12)
        return 2 * step / (2 * slope - step)
    step = log(falling / rising) / slope
    return exp(min(step, 8.0) if step > -8 and slope < math.inf else -8.0) - 1


@jitable
def _safeguarded(root: float, change: float, low: float, high: float) -> tuple[float, float, float]:
    """The next root and bracket. No step passes the bracket's middle, so none can cycle."""
    if change > 0:
        return min(root * (1 + change), sqrt(root) * sqrt(high)), root, high
    return max(root * (1 + change), sqrt(low) * sqrt(root)), low, root


@jitable
def _is_close_enough(change: float, load: float, barrier: float) -> bool:
    """The last change is applied to first order, so the error that remains is its square."""
    return not change * change * (load + 3 * barrier) > 3e-3 * barrier


@jitable
def _predicted_start(
    last: Record, user_price: float, price: float
) -> tuple[float, float, float, float]:
    """The root and a bit's seconds, to first order from the last prices. It saves iterations."""
    if not last["load"] > 0:
        return last["root"], 0.0, 0.0, 0.0
    x = 2 * (user_price - last["user_price"]) / (user_price + last["user_price"])
    y = 2 * (price - last["worker_price"]) / (price + last["worker_price"]) if price > 0 else 0.0
    shift = max(-1.0, min(1.0, last["user_elasticity"] * x + last["worker_elasticity"] * y))
    return (
        last["root"] * (2 + shift) / (2 - shift),
        last["seconds"][OFFLOAD] + (x - shift) * last["offload_sensitivity"],
        last["seconds"][COMPUTE],
        last["seconds"][REPLY] + (y - shift) * last["reply_sensitivity"],
    )


@jitable
def _stays_curved(route: Record, load: float, growth: float) -> bool:
    """Below a radio's efficient rate its cost is linear, so a step there can be far too short."""
    for i in range(3):
        stage = route["stages"][i]
        if load * (1 + growth) < stage["efficient_rate"] * stage["share"] < load:
            return False
    return True


@inlined
def _priced_power(stage: Record, price: float, load: float) -> tuple[float, float, float, float]:
    """A stage's cost, and its marginal cost above the least, each with its slope in log(load)."""
    if not laws.is_present(stage):
        return 0.0, 0.0, 0.0, 0.0
    share = stage["share"]
    watts, slope, second = laws.power_at(stage, load / share)
    excess = max(slope - stage["min_energy_per_bit"], 0.0)
    return (
        price * share * watts,
        price * slope * load,
        price * excess,
        price * second * load / share,
    )
