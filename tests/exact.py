"""The constraints and the dual function in 50 digits, with none of the package's code.

It works from the primal definitions alone: each inner optimum is found by golden-section search,
where the package uses closed forms and Newton's method.
"""

import mpmath
import numpy as np
from mpmath import inf, mpf

DIGITS = 50
_SHRINK = 75  # A bracket of 280 in the logarithm to 1e-13, and so a smooth optimum to 1e-26


def _least(cost, top):
    """The least value, over (0, top], of a function with one dip, and where it is."""
    ratio, low, high = (mpmath.sqrt(5) - 1) / 2, mpf(-140), min(mpmath.log(top), mpf(140))
    edge = cost(mpmath.exp(high)), mpmath.exp(high)
    inner = low + ratio * (high - low)
    at_inner = cost(mpmath.exp(inner))
    for _ in range(_SHRINK):
        other = low + high - inner
        at_other = cost(mpmath.exp(other))
        if at_other < at_inner or (at_other == at_inner and other > inner):
            inner, other, at_inner = other, inner, at_other
        low, high = (other, high) if other < inner else (low, other)
    return min((at_inner, mpmath.exp(inner)), edge)


class Stage:
    def __init__(self, watts, top, switches_off=False):
        self.watts, self.top = watts, top
        self.cheapest, self.thrifty = _least(self.per_bit, top) if switches_off and top else (0, 0)

    def joules(self, bits, seconds):
        """A radio may send faster than its slot needs, and then switch off."""
        rate = bits / seconds
        return seconds * self.watts(rate) if rate >= self.thrifty else bits * self.cheapest

    def per_bit(self, rate):
        return self.watts(rate) / rate


def _cpu(s, k):
    cycles = mpf(s.cycles_per_bit[k])
    return Stage(lambda r: s.capacitance[k] * (cycles * r) ** 3, s.max_cpu_frequency[k] / cycles)


def _radio(s, sender, receiver, gain, traffic):
    noise, circuit = mpf(s.snr_gap) * s.noise_power[receiver] / gain, mpf(s.circuit_power[sender])
    hertz = mpf(s.bandwidth) / traffic
    return Stage(
        lambda r: noise * mpmath.expm1(mpmath.ln2 * min(r / hertz, 10**6)) + circuit,
        hertz * mpmath.log1p(s.max_transmit_power[sender] / noise) / mpmath.ln2,
        circuit > 0,
    )


def _chain(s, k):
    """(payer, stage) for each slot of a helper that has a link."""
    gain = s.link_gains[k - 1]
    reply = [(k, _radio(s, k, 0, gain, s.result_ratio))] if s.result_ratio else []
    return [(0, _radio(s, 0, k, gain, 1)), (k, _cpu(s, k)), *reply]


def _harvested(s, k, received):
    watts, most = s.harvest_efficiency[k] * received, mpf(s.saturation_power[k])
    return watts / (1 + watts / most) if s.harvester[k] == "rational" else min(watts, most)


def _energy(s, k, received):
    return s.stored_energy[k] + s.block_duration * _harvested(s, k, received)


def _channels(s):
    return [mpmath.matrix(row.tolist()) for row in s.energy_channels]


def _fixed_covariance(s, scheme):
    if "isotropic" in scheme:
        return mpmath.eye(s.antennas) * s.max_power / s.antennas
    user = _channels(s)[0]
    return (
        user * user.H * s.max_power / (mpmath.norm(user) ** 2 or 1) if "user-" in scheme else None
    )


def _most_energies(s, scheme):
    q, found = _fixed_covariance(s, scheme), []
    for k, g in enumerate(_channels(s)):
        best = s.max_power * mpmath.norm(g) ** 2
        received = best if q is None else (g.H * q * g)[0].real
        found.append(_energy(s, k, received if received > 1e-24 * best else 0))
    return found


@mpmath.workdps(DIGITS)
def violation(s, scheme, bits, slots, factor):
    """The worst relative excess, for an allocation with no negative entry and Q = V Vᴴ."""
    v, duration = mpmath.matrix(factor.tolist()), mpf(s.block_duration)
    q, fixed, unit = v * v.H, _fixed_covariance(s, scheme), s.max_power or 1
    worst = [0, (sum(q[n, n].real for n in range(s.antennas)) - s.max_power) / unit]
    worst += [] if fixed is None else [max(map(abs, q - fixed)) / unit]
    worst += [mpmath.fsum(row) / duration - 1 for row in slots]
    worst += [abs(t / duration - mpf(1) / 3) for t in slots.ravel() if "equal-time" in scheme]
    idle = [*bits[:1]] * ("offload-only" in scheme)
    idle += [*bits[1:], *slots.ravel()] * ("local-only" in scheme)
    if any(idle) or any(bits[1:][s.link_gains == 0]):
        return np.inf
    spent = [mpf(0)] * len(bits)
    for k in np.flatnonzero(bits):
        work = zip(_chain(s, k), slots[k - 1], strict=False) if k else [((0, _cpu(s, 0)), duration)]
        for (payer, stage), seconds in work:
            if not (seconds and stage.top):
                return np.inf
            spent[payer] += stage.joules(mpf(bits[k]), mpf(seconds))
            worst.append(mpf(bits[k]) / seconds / stage.top - 1)
    for k, (g, most) in enumerate(zip(_channels(s), _most_energies(s, scheme), strict=True)):
        excess = spent[k] - (_energy(s, k, (g.H * q * g)[0].real) if fixed is None else most)
        worst.append(excess / most if most else inf * (excess > 0) if excess else 0)
    return float(max(worst))


def _side_by_side(priced, share):
    """The best profit in a second, when each stage has this share of it."""

    def loss(rate):
        return (
            sum(price * stage.joules(rate * share, share) for price, stage in priced) - rate * share
        )

    return max(-_least(loss, min(stage.top for _, stage in priced))[0], 0)


def _in_turn(priced):
    """The best profit in a second that the stages share, by Dinkelbach's method for a ratio."""

    def choice(price, stage, rent):
        return _least(lambda rate: price * stage.per_bit(rate) + rent / rate, stage.top)

    # From above, it takes one step to get below the root, and then it rises.
    rent, last = mpf(1), 0
    while abs(rent - last) > 1e-14 * rent:
        costs, rates = zip(*(choice(*pair, rent) for pair in priced), strict=True)
        last, rent = rent, rent + (1 - sum(costs)) / sum(1 / rate for rate in rates)
        if rent <= 0:
            if last < 1e-30:
                return 0
            rent = last / 10**8
    return rent


@mpmath.workdps(DIGITS)
def dual_function(s, scheme, prices, received_prices):
    most, prices = _most_energies(s, scheme), list(map(mpf, prices))
    if not most[0]:
        return 0.0
    if _fixed_covariance(s, scheme) is None:
        worth, stored, rate = mpmath.zeros(s.antennas), mpmath.fdot(prices, s.stored_energy), 0
        for k, g in enumerate(_channels(s)):
            paid = prices[k] * s.harvest_efficiency[k]
            if s.harvester[k] != "linear":
                paid = mpf(received_prices[k])
                rate += _surplus(s, k, prices[k], paid)
            worth += g * g.H * paid
        rate += s.max_power * max(mpmath.eigh(worth, eigvals_only=True))
    else:
        stored, rate = mpmath.fdot(prices, most), 0
    if "offload-only" not in scheme and s.max_cpu_frequency[0]:
        rate += _side_by_side([(prices[0], _cpu(s, 0))], mpf(1))
    for k in range(1, len(prices)) if "local-only" not in scheme else ():
        if most[k] and s.link_gains[k - 1] and all(stage.top for _, stage in _chain(s, k)):
            priced = [(prices[payer], stage) for payer, stage in _chain(s, k)]
            rate += _side_by_side(priced, mpf(1) / 3) if "equal" in scheme else _in_turn(priced)
    return float(stored + s.block_duration * rate)


def _surplus(s, k, price, paid):
    knee = s.saturation_power[k] / mpf(s.harvest_efficiency[k])
    top = knee if s.harvester[k] == "clipped" else inf
    return max(-_least(lambda x: paid * x - price * _harvested(s, k, x), top)[0], 0)
