"""How the nodes respond to energy prices: their best profit, rounded off, and its derivatives.

A load ℓ earns an extra τ·log ℓ, and so does the room that it leaves under a cap or in the
block. That rounds off the kinks where a helper starts to work or fills its time, on which
Newton's method would stall. Everything is for one second, and derivatives are taken with respect
to relative changes of the prices.
"""

import math

from wpmec_pyomo.physics import _stages as st
from wpmec_pyomo.physics._problem import Problem, works
from wpmec_pyomo.physics._scalar import EPSILON, Record, exp, inlined, log, records, scalar
from wpmec_pyomo.physics._stages import COMPUTE, DOWNLOAD, OFFLOAD
from wpmec_pyomo.scenario._values import Array

RESPONSE = records(
    "price",  # the input
    "root",  # where the last search ended, and so the next one starts
    "offload",  # the seconds of a bit in each slot
    "compute",
    "download",
    "load",
    "last_price",
    "last_user_price",
    "user_pull",  # how log(root) then moved with the logs of those two prices,
    "own_pull",
    "offload_fall",  # and the radios' seconds with log(root)
    "download_fall",
    "spent",  # price × watts spent, which is minus the gradient
    "drift",  # its derivative with respect to τ
    "curvature",  # the Hessian is an arrow: this diagonal,
    "coupling",  # and this row for the user
)


@scalar
def start_responses(problem: Problem, responses: Array) -> None:
    for k in range(len(responses)):
        response = responses[k]
        response["root"] = problem.nodes[k]["most_bits"] / (3 * problem.duration)
        response["offload"] = response["compute"] = response["download"] = response["load"] = 0.0


@scalar
def respond(problem: Problem, responses: Array, barrier: float) -> float:
    """Fill in the table at its prices, and return about the nodes' total profit."""
    profit, user = 0.0, responses[0]
    for k in range(len(responses)):
        own = responses[k]
        own["spent"] = own["drift"] = own["curvature"] = own["coupling"] = 0.0
        if not works(problem, k):
            continue
        if problem.nodes[k]["fixed_slots"]:
            profit += _with_fixed_slots(problem.stages[k], user, own, barrier)
        else:
            profit += _with_shared_time(problem.stages[k], user, own, barrier)
    return profit


@scalar
def _root_step(rising: float, rising_slope: float, falling: float, falling_slope: float) -> float:
    """Newton's relative change towards rising = falling, taken between logarithms."""
    if abs(falling - rising) <= 2 * EPSILON:
        return 0.0
    slope = rising_slope / rising + falling_slope / falling
    mismatch = 2 * (falling - rising) / (falling + rising)
    if abs(mismatch) < 0.5 * min(slope, 1.0):  # Rational forms of the logarithm and exponential
        step = mismatch * (1 + mismatch * mismatch / 12)
        return 2 * step / (2 * slope - step)
    step = log(falling / rising) / slope
    return exp(min(step, 8.0) if step > -8 else -8.0) - 1


@scalar
def _within_bracket(
    root: float, change: float, low: float, high: float
) -> tuple[float, float, float]:
    """The next root and bracket. Halving a bracket that Newton's step leaves makes it converge."""
    low, high = (root, high) if change > 0 else (low, root)
    root *= 1 + change
    return root if low < root < high else exp((log(low) + log(high)) / 2), low, high


@scalar
def _is_close_enough(change: float, load: float, barrier: float) -> bool:
    """The last change is applied to first order, so the error that remains is its square."""
    return not change * change * (load + 3 * barrier) > 3e-3 * barrier


@scalar
def _predicted(own: Record, user_price: float) -> tuple[float, float, float, float]:
    """The root and a bit's seconds, to first order from the last prices. It saves iterations."""
    if not own["load"] > 0:
        return own["root"], 0.0, 0.0, 0.0
    theirs = 2 * (user_price - own["last_user_price"]) / (user_price + own["last_user_price"])
    ours = 2 * (own["price"] - own["last_price"]) / (own["price"] + own["last_price"])
    shift = max(-1.0, min(1.0, own["user_pull"] * theirs + own["own_pull"] * ours))
    return (
        own["root"] * (2 + shift) / (2 - shift),
        own["offload"] + (theirs - shift) * own["offload_fall"],
        own["compute"],
        own["download"] + (ours - shift) * own["download_fall"],
    )


@inlined
def _with_shared_time(chain: Array, user: Record, own: Record, barrier: float) -> float:
    """The unknown is the rent μ, less the τ that pays for the time left over."""
    user_price, price = user["price"], own["price"]
    floor = user_price * chain[OFFLOAD]["floor"] + price * chain[DOWNLOAD]["floor"]
    root, t1, t2, t3 = _predicted(own, user_price)
    low, high = 0.0, math.inf
    for _ in range(100):
        rent = root + barrier
        e1, t1, fall1 = st.cheapest_bit(chain[OFFLOAD], user_price, rent, t1)
        e2, t2, fall2 = st.cheapest_bit(chain[COMPUTE], price, rent, t2)
        e3, t3, fall3 = st.cheapest_bit(chain[DOWNLOAD], price, rent, t3)
        seconds, fall, fill = t1 + t2 + t3, fall1 + fall2 + fall3, root / rent
        load, slowing = fill / seconds, fall / seconds
        load_slope, bonus = 1 - fill + fill * slowing, barrier / load
        change = _root_step(
            rent * seconds + max(e1 + e2 + e3 - floor, 0.0) + max(floor - 1, 0.0),
            root * seconds,
            bonus + max(1 - floor, 0.0),
            bonus * load_slope,
        )
        if _is_close_enough(change, load, barrier):
            break
        root, low, high = _within_bracket(root, change, low, high)
        shift = max(-1.0, min(1.0, 2 * change / (2 + change) * fill))
        t1, t3 = t1 - shift * fall1, t3 - shift * fall3
    shift, growth = change * fill, change * load_slope
    own["root"], own["load"] = root * (1 + change), load * (1 + growth)
    own["offload"], own["compute"] = t1 - shift * fall1, t2 - shift * fall2
    own["download"] = t3 - shift * fall3

    # The Hessian in (log λ_0, log λ_k, log μ) is a sum of four squares, and μ is eliminated.
    a, b, c = load * rent * fall1, load * rent * (fall2 + fall3), 1 / barrier
    u, v = load * e1, load * (e2 + e3)
    total = 1 / (a + b + c * root * root + barrier)
    ab, ac, bc = a * b * total, a * c * total, b * c * total
    user["curvature"] += (
        ab + ac * (root + u) * (root + u) + (bc + total) * u * u + a * barrier * total
    )
    own["curvature"] = (
        ab + bc * (root + v) * (root + v) + (ac + total) * v * v + b * barrier * total
    )
    own["coupling"] = -ab + ac * (root + u) * v + bc * u * (root + v) + total * u * v
    user["spent"] += u * (1 + growth) + a * shift
    own["spent"] = v * (1 + growth) + b * shift
    own["last_price"], own["last_user_price"] = price, user_price
    own["user_pull"], own["own_pull"] = (a - c * root * u) * total, (b - c * root * v) * total
    own["offload_fall"], own["download_fall"] = fall1, fall3
    spread = a + b + barrier - root
    user["drift"] += (u * spread + a * rent) * c * total
    own["drift"] = (v * spread + b * rent) * c * total
    return rent + root * change


@inlined
def _with_fixed_slots(chain: Array, user: Record, own: Record, barrier: float) -> float:
    """The unknown is the load, divided by the share of its cap that it leaves."""
    top, margin = math.inf, 1.0
    for i in range(3):
        if st.is_present(chain[i]):
            top = min(top, chain[i]["top"] * chain[i]["share"])
            margin -= (user["price"] if i == OFFLOAD else own["price"]) * chain[i]["floor"]
    root, low, high = own["root"], 0.0, math.inf
    for _ in range(100):
        left = 1 / (1 + root / top)
        load = root * left
        u, user_rate, user_rise, user_bend = _priced(chain[OFFLOAD], user["price"], load)
        v, rate, rise, bend = _priced(chain[COMPUTE], own["price"], load)
        more = _priced(chain[DOWNLOAD], own["price"], load)
        v, rate, bend = v + more[0], rate + more[1], bend + more[3] + user_bend
        bonus, penalty = barrier / load, barrier / (top * left)
        change = _root_step(
            rise + more[2] + user_rise + penalty + max(-margin, 0.0),
            left * bend + penalty * (1 - left),
            bonus + max(margin, 0.0),
            left * bonus,
        )
        if _is_close_enough(change, load, barrier) and _stays_curved(chain, load, change * left):
            break
        root, low, high = _within_bracket(root, change, low, high)
    growth, odds = change * left, root / top
    own["root"], own["load"] = root * (1 + change), load * (1 + growth)
    softness = 1 / (load * bend + barrier * (1 + odds * odds))
    user["curvature"] += softness * user_rate * user_rate
    own["curvature"] += softness * rate * rate
    own["coupling"] = softness * rate * user_rate
    user["spent"] += u + growth * user_rate
    own["spent"] += v + growth * rate
    user["drift"] += softness * user_rate * (1 - odds)
    own["drift"] += softness * rate * (1 - odds)
    return load - u - v + barrier


@scalar
def _stays_curved(chain: Array, load: float, growth: float) -> bool:
    """Below a radio's thrifty rate its cost is linear, so a step to there can be far too short."""
    for i in range(3):
        if load * (1 + growth) < chain[i]["thrifty"] * chain[i]["share"] < load:
            return False
    return True


@inlined
def _priced(stage: Record, price: float, load: float) -> tuple[float, float, float, float]:
    """A stage's cost and its slope in log ℓ; its marginal cost above the floor, and that slope."""
    if not st.is_present(stage):
        return 0.0, 0.0, 0.0, 0.0
    share = stage["share"]
    watts, slope, bend = st.power_at(stage, load / share)
    rise = max(slope - stage["floor"], 0.0)
    return price * share * watts, price * slope * load, price * rise, price * bend * load / share
