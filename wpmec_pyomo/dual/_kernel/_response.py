"""How the nodes respond to prices: the smooth part of the dual function and its derivatives.

Each helper's load ℓ earns an extra τ·log ℓ, the barrier for ℓ ≥ 0. That rounds off the kink
where a helper starts to be used, on which Newton's method would otherwise stall. Derivatives
are taken with respect to relative changes of the prices. All quantities are normalised.
"""

import math

from wpmec_pyomo.dual._kernel._compile import compiled
from wpmec_pyomo.scenario._values import Array

# Columns of the table of nodes. The first five are data, and the rest are written here.
(
    CPU_COST,
    OFFLOAD_NOISE,
    REPLY_NOISE,
    OFFLOAD_NATS,
    REPLY_NATS,
    SPEED,  # where the last root search ended, and so the next one starts
    OFFLOAD_EXPONENT,
    REPLY_EXPONENT,
    OFFLOAD_SLOT,
    COMPUTE_SLOT,
    DOWNLOAD_SLOT,
    LOAD,
    SPENT,  # price × energy spent, which is minus the gradient
    SPENT_DRIFT,  # its derivative with respect to τ
    CURVATURE,  # the Hessian is an arrow: this diagonal,
    COUPLING,  # and this row for the user
    COLUMNS,
) = range(17)


@compiled
def respond(nodes: Array, prices: Array, barrier: float, equal_time: bool) -> float:
    """Fill in the table at these prices, and return a bound on the nodes' total profit."""
    local = 1 / math.sqrt(3 * prices[0] * nodes[0, CPU_COST])
    nodes[0, SPENT], nodes[0, SPENT_DRIFT], nodes[0, CURVATURE] = local / 3, 0.0, local / 2
    profit = 2 * local / 3
    for k in range(1, len(nodes)):
        if equal_time:
            profit += _equal_time_helper(nodes, k, prices[0], prices[k], barrier)
        else:
            profit += _joint_helper(nodes, k, prices[0], prices[k], barrier)
    return profit


@compiled
def _expm1(x: float) -> float:
    return math.exp(x) - 1 if x > 0.1 else math.expm1(x)


@compiled
def _link_exponent(z: float, x: float) -> tuple[float, float]:
    """The root of (x − 1)eˣ + 1 = z, from a guess, and eˣ − 1 there."""
    if z < 1e-4:
        p = math.sqrt(2 * z)
        x = p * (1 + p * (-1 / 3 + p * (11 / 72 + p * (-43 / 540 + p * (769 / 17280)))))
        return x, x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120)))))
    for _ in range(50):
        growth = _expm1(x)
        step = ((x - 1) * growth + x - z) / (x * (growth + 1))
        if abs(step) < 0.3 * min(x, 1.0):
            step /= 1 - step * (1 + x) / (2 * x)  # Halley's correction
            x -= step
            if abs(step) < 1e-4 * min(x, 1.0):
                return x, growth - (growth + 1) * step * (1 - step * (1 / 2 - step * (1 / 6)))
        elif z < 3:
            p = math.sqrt(2 * z)
            x = p / (1 + p * (1 / 3 - p / 40))
        else:
            size = math.log(1 + (z - 1) / math.e)
            x = 1 + size * (1 - math.log(1 + size) / (2 + size))
    return x, _expm1(x)


@compiled
def _root_step(rising: float, rising_slope: float, falling: float, falling_slope: float) -> float:
    """Newton's relative change towards rising = falling, taken between logarithms."""
    slope = rising_slope / rising + falling_slope / falling
    mismatch = 2 * (falling - rising) / (falling + rising)
    if abs(mismatch) < 0.1 * min(slope, 1.0):
        return mismatch / slope * (1 + mismatch / slope / 2)
    return math.exp(max(-4.0, min(4.0, math.log(falling / rising) / slope))) - 1


@compiled
def _is_close_enough(change: float, barrier: float) -> bool:
    """The last change is applied to first order, so the error that remains is its square."""
    return not change * change > 1e-3 * barrier


@compiled
def _joint_helper(nodes: Array, k: int, user_price: float, price: float, barrier: float) -> float:
    """The unknown is the CPU's speed in bits per second, which sets μ and with it both links."""
    up, down = user_price * nodes[k, OFFLOAD_NOISE], price * nodes[k, REPLY_NOISE]
    up_nats, down_nats = nodes[k, OFFLOAD_NATS], nodes[k, REPLY_NATS]
    cpu, up_floor, down_floor = price * nodes[k, CPU_COST], up * up_nats, down * down_nats
    margin = 1 - up_floor - down_floor
    speed, x1, x3 = nodes[k, SPEED], nodes[k, OFFLOAD_EXPONENT], nodes[k, REPLY_EXPONENT]
    growth3 = change = 0.0
    for _ in range(100):
        speed *= 1 + change
        cpu_energy = cpu * speed * speed
        time_price = 2 * cpu_energy * speed
        x1, growth1 = _link_exponent(time_price / up, x1)
        if down_nats > 0:
            x3, growth3 = _link_exponent(time_price / down, x3)
        # Seconds for a bit in each slot, and how fast they fall with log μ.
        t1, t2, t3 = up_nats / x1, 1 / speed, down_nats / x3
        fall1 = t1 * time_price / (up * x1 * x1 * (1 + growth1))
        fall3 = t3 * time_price / (down * x3 * x3 * (1 + growth3))
        fall23 = t2 / 3 + fall3
        seconds = t1 + t2 + t3
        excess = up_floor * growth1 + down_floor * growth3 + 3 * cpu_energy
        change = _root_step(
            excess + max(-margin, 0.0),
            3 * time_price * seconds,
            barrier * seconds + max(margin, 0.0),
            3 * barrier * (fall1 + fall23),
        )
        if _is_close_enough(change, barrier):
            break
        x1 *= 1 + max(-0.5, min(0.5, 3 * change * fall1 / t1))
    load = 1 / seconds
    nodes[k, SPEED], nodes[k, OFFLOAD_EXPONENT], nodes[k, REPLY_EXPONENT] = speed, x1, x3
    nodes[k, OFFLOAD_SLOT] = load * (t1 - 3 * change * fall1)
    nodes[k, COMPUTE_SLOT] = load * (t2 - change * t2)
    nodes[k, DOWNLOAD_SLOT] = load * (t3 - 3 * change * fall3)
    nodes[k, LOAD] = load
    user_spent = load * up * growth1 * t1
    spent = load * (down * growth3 * t3 + cpu_energy)

    # The Hessian in (log λ_0, log λ_k, log μ) is a sum of three squares; μ is eliminated.
    a, b = load * time_price * fall1, load * time_price * fall23
    c = time_price * time_price / barrier
    p, q, total = user_spent / time_price, spent / time_price, 1 / (a + b + c)
    ab, ac, bc = a * b * total, a * c * total, b * c * total
    nodes[0, CURVATURE] += ab + ac * (1 + p) ** 2 + bc * p * p
    nodes[k, CURVATURE] = ab + ac * q * q + bc * (1 + q) ** 2
    nodes[k, COUPLING] = -ab + ac * (1 + p) * q + bc * p * (1 + q)
    # What each node spends grows with log μ at these rates.
    user_rate, rate = p * (a + b) + a, q * (a + b) + b
    nodes[0, SPENT] += user_spent + 3 * change * user_rate
    nodes[k, SPENT] = spent + 3 * change * rate
    drift = c * total / time_price
    nodes[0, SPENT_DRIFT] += drift * user_rate
    nodes[k, SPENT_DRIFT] = drift * rate
    return time_price * (1 + 3 * change)


@compiled
def _equal_time_helper(
    nodes: Array, k: int, user_price: float, price: float, barrier: float
) -> float:
    """The unknown is the speed that all three slots share, which is three times the load."""
    up, down = user_price * nodes[k, OFFLOAD_NOISE], price * nodes[k, REPLY_NOISE]
    up_nats, down_nats = nodes[k, OFFLOAD_NATS], nodes[k, REPLY_NATS]
    cpu, up_floor, down_floor = price * nodes[k, CPU_COST], up * up_nats, down * down_nats
    margin = 1 - up_floor - down_floor
    speed, change = nodes[k, SPEED], 0.0
    for _ in range(100):
        speed = min(speed * (1 + change), 600 / max(up_nats, down_nats))
        growth1, growth3 = _expm1(up_nats * speed), _expm1(down_nats * speed)
        cpu_energy, bonus = cpu * speed * speed, 3 * barrier / speed
        up_marginal, down_marginal = up_floor * (1 + growth1), down_floor * (1 + growth3)
        slope = speed * (up_marginal * up_nats + down_marginal * down_nats) + 6 * cpu_energy
        excess = up_floor * growth1 + down_floor * growth3 + 3 * cpu_energy
        change = _root_step(excess + max(-margin, 0.0), slope, bonus + max(margin, 0.0), bonus)
        if _is_close_enough(change, barrier):
            break
    load = speed / 3
    nodes[k, SPEED], nodes[k, LOAD] = speed, load
    user_spent, spent = up * growth1 / 3, down * growth3 / 3 + load * cpu_energy
    user_rate, rate = load * up_marginal, load * (down_marginal + 3 * cpu_energy)
    softness = 1 / (load * (slope + bonus))
    nodes[0, CURVATURE] += softness * user_rate * user_rate
    nodes[k, CURVATURE], nodes[k, COUPLING] = softness * rate * rate, softness * rate * user_rate
    nodes[0, SPENT] += user_spent + change * user_rate
    nodes[k, SPENT] = spent + change * rate
    nodes[0, SPENT_DRIFT] += softness * user_rate
    nodes[k, SPENT_DRIFT] = softness * rate
    return load - user_spent - spent + barrier
