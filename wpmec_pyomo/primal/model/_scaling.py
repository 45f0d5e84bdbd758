"""Typical sizes of a scenario's quantities, and the scaling and starting point that they give.

In plain SI units no solver gets this problem right. The sizes go into the suffixes
`scaling_factor` and `typical_point`, which the solver plugins apply and undo, so that no law has
to mention them.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core import Expression

from wpmec_pyomo.numerics._jit import Array
from wpmec_pyomo.physics import _laws as laws
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.physics._network import COMPUTE, Network, objective_value
from wpmec_pyomo.primal.model._conic import DEGREES
from wpmec_pyomo.primal.model._data import ModelStructure
from wpmec_pyomo.primal.model._restrictions import FIXED_BEAMS, FIXED_SLOTS
from wpmec_pyomo.primal.model._routes import RouteTable, entry_of
from wpmec_pyomo.proof._results import Results

Factors = dict[str, Any]
# Loads and rates start this far below their typical sizes. From outside the energy budgets,
# Ipopt can end at a point that it calls locally infeasible.
_START_SHARE = 0.3


@dataclass(frozen=True, eq=False)
class TypicalSizes:
    """Estimates of a scenario's quantities at the optimum, all positive and in SI units.

    Loads are by route, and energies by node. What belongs to a stage is routes × stages.
    """

    batch: Batch
    bits: Array
    slots: Array
    energy: Array
    received: Array
    """Watts, as a mean over the block."""
    charging_share: float
    """t_c/T."""
    user_bits: Array
    """Each user's bits, which are 0 if it can compute none."""

    @classmethod
    def estimate(cls, batch: Batch, shortest: float = 1e-9) -> "TypicalSizes":
        """From the scenario and scheme alone. A slot has at least `shortest` of the block."""
        network = batch.network
        nodes, routes, is_local = network.nodes, network.routes, network.routes["link"] < 0
        charging, rest = (0.5, 0.5) if network.time_shared else (1.0, 1.0)
        loads = (
            _shared_loads(network) * np.where(routes["fixed_slots"] & ~is_local, 1.0, 0.5) * rest
        )
        bits, energy = _positive(loads), _positive(nodes["max_energy"] / 2)
        user_bits = loads.reshape(network.users, -1).sum(axis=1)
        if batch.scheme.slots is None:
            shares = _balanced_slots(network, bits, _bit_values(network, user_bits), energy)
        else:
            shares = routes["stages"]["share"]
        shares = np.where(is_local[:, None], 1.0, np.maximum(rest * shares, shortest))
        received = _positive(charging * network.power * nodes["beam_gain"] / 2)
        return cls(batch, bits, network.duration * shares, energy, received, charging, user_bits)

    def around(self, results: Results) -> "TypicalSizes":
        """The sizes in an earlier answer, for the routes that it uses."""
        network, bits, slots = self.network, results.bits[0], results.slots[0]
        user_bits = bits.reshape(network.users, -1).sum(axis=1)
        user_bits = user_bits if results.objective[0] > 0 else self.user_bits
        values = _bit_values(network, user_bits)[self.routes["user"]]
        used = values * bits > 1e-9 * results.objective[0]
        available = results.harvested_energy[0] + self.nodes["stored"]
        charging = float(results.charging_time[0] / network.duration)
        return replace(
            self,
            bits=np.where(used, bits, self.bits),
            slots=np.where(used[:, None] & (slots > 0), slots, self.slots),
            energy=np.maximum(available, 1e-3 * self.energy),
            received=np.maximum(charging * results.received_power[0], 1e-3 * self.received),
            charging_share=max(charging, 1e-3),
            user_bits=user_bits,
        )

    @cached_property
    def objective(self) -> float:
        return objective_value(self.network, self.user_bits) or 1.0

    @property
    def network(self) -> Network:
        return self.batch.network

    @property
    def nodes(self) -> Array:
        return self.network.nodes

    @property
    def routes(self) -> Array:
        return self.network.routes

    @cached_property
    def stages(self) -> Array:
        return self.routes["stages"]

    @cached_property
    def cycles(self) -> Array:
        return self.batch.numbers["cycles_per_bit"][0, self.routes["worker"]] * self.bits

    @cached_property
    def nats(self) -> Array:
        return self.stages["nats_per_bit"] * self.bits[:, None]

    @cached_property
    def harvests(self) -> tuple[Array, Array, Array]:
        """The watts of a linear harvester, those at saturation, and the lesser of the two."""
        ideal = self.nodes["efficiency"] * self.received
        most = self.nodes["saturation"] * self.charging_share
        return ideal, np.where(most > 0, most, ideal), np.minimum(ideal, _positive(most))

    @cached_property
    @np.errstate(all="ignore")
    def active_seconds(self) -> Array:
        """A radio with circuit power sends no slower than its most energy-efficient rate."""
        return np.minimum(self.slots, self.bits[:, None] / self.stages["efficient_rate"])

    @cached_property
    @np.errstate(all="ignore")
    def exponents(self) -> Array:
        """Each link's x, but no more than its sender could afford."""
        joules, seconds = self.nodes["max_energy"][self.stages["payer"]], self.active_seconds
        affordable = np.log1p(joules / (self.stages["coefficient"] * seconds))
        return np.minimum(self.nats / seconds, affordable)

    @cached_property
    def bit_shares(self) -> Array:
        """Each route's share of the objective. The other shares split or add up these."""
        values = _bit_values(self.network, self.user_bits)[self.routes["user"]]
        return np.minimum(values * self.bits / self.objective, 1.0)

    @cached_property
    def worker_shares(self) -> Array:
        """The share that each node computes."""
        return np.bincount(self.routes["worker"], self.bit_shares)

    @cached_property
    def slot_shares(self) -> Array:
        parts = self.slots / self.slots.sum(axis=1, keepdims=True)
        return self.bit_shares[:, None] * np.where(self.routes["link"][:, None] < 0, 1.0, parts)

    @cached_property
    def energy_shares(self) -> Array:
        """A user's energy serves all its bits; a helper's, only the slots that it pays for."""
        shares = np.bincount(self.stages["payer"].ravel(), self.slot_shares.ravel())
        of_users = np.bincount(self.routes["user"], self.bit_shares)
        shares[: self.network.users] = np.minimum(of_users, 1.0)
        return shares

    @cached_property
    def joule_shares(self) -> Array:
        """For each stage, a rough price of its payer's energy, in shares of the objective."""
        prices = self.energy_shares / (3 * self.energy)
        prices[: self.network.users] /= 2
        return prices[self.stages["payer"]]


def _positive(values: Array) -> Array:
    return np.where(values > 0, values, 1.0)


def _bit_values(network: Network, user_bits: Array) -> Array:
    """A rough v. Under max-min, each user's bits are credited with the same share."""
    if network.max_min:
        objective = objective_value(network, user_bits) or 1.0
        return objective / (network.users * _positive(user_bits))
    return network.nodes["weight"][: network.users]


@np.errstate(all="ignore")
def _shared_loads(network: Network) -> Array:
    """The most bits on each route, if a helper gives all its users the same time and energy."""
    routes, loads = network.routes, network.routes["max_bits"].copy()
    counts = network.budgets["routes"][routes["budget"]]
    joules = np.where(network.nodes["mains_powered"], np.inf, network.nodes["max_energy"])
    for r in np.flatnonzero((counts > 1) & (loads > 0)).tolist():
        for stage in routes[r]["stages"]:
            payer = stage["payer"]
            own = joules[payer] / (counts[r] if payer >= network.users else 1)
            loads[r] = min(loads[r], laws.max_bits(stage, own, network.duration / counts[r]))
    return loads


@np.errstate(all="ignore")
def _balanced_slots(network: Network, bits: Array, values: Array, energy: Array) -> Array:
    """Shares of the time at rough prices, which credit energy with a third of the bits' value."""
    routes, stages, duration = network.routes, network.routes["stages"], network.duration
    workers, is_local, is_able = routes["worker"], routes["link"] < 0, routes["max_bits"] > 0
    valued = values[routes["user"]] * bits * is_able
    computed, earned = np.bincount(workers, bits * is_able), np.bincount(workers, valued)
    prices = np.where(network.nodes["mains_powered"], 0.0, earned / (3 * energy))
    for user in workers[is_local & ~is_able]:
        prices[user] = valued[routes["user"] == user].sum() / (3 * energy[user])
    seconds = np.ones(stages.shape)
    for r in np.flatnonzero(is_able & ~is_local).tolist():
        chain, k = stages[r], workers[r]
        # A helper that could compute its load in a moment has energy to spare.
        busy = np.sqrt(chain[COMPUTE]["coefficient"] * computed[k] ** 3 / energy[k]) / duration
        scarcity, time_price = min(max(busy, 1e-12), 1.0), earned[k] / (1.5 * duration)
        for i, payer in enumerate(chain["payer"].tolist()):
            price = prices[payer] * (scarcity if payer == k else 1.0)
            seconds[r, i] = laws.cheapest_rate(chain[i], price, time_price, 0)[1]
    # The routes that share a time budget split it equally, as `_shared_loads` takes them to.
    counts = np.maximum(network.budgets["routes"][routes["budget"]], 1)
    parts = np.where(is_able | (network.users == 1), 1 / counts, 0.0)
    return seconds / seconds.sum(axis=1, keepdims=True) * parts[:, None]


def scaled_size(share: Array | float) -> Array:
    """The size that a solver should see for a quantity with this share of the objective.

    If all were 1, a minor quantity's dual would be tiny, and a first-order solver would take
    ages over it. Splitting the share between primal and dual takes a root; the cube root
    measured best with SCS.
    """
    return np.cbrt(np.minimum(np.maximum(share, 1e-8), 1e4))


def set_scaling(
    parts: Mapping[str, Any],
    structure: ModelStructure,
    sizes: TypicalSizes,
    weak: Array | None = None,
) -> None:
    """Fill the suffixes. `parts` are the components by name; `weak` marks links with the series.

    A factor is scaled size ÷ typical size: a number, or a table that is indexed like its
    component. A cone has a typical point, and then its scaled size.
    """
    scaling_factor, typical_point = parts["scaling_factor"], parts.get("typical_point")
    table = structure.routes
    with np.errstate(all="ignore"):  # The tables have entries that no component reads.
        own = _smooth_laws(table, sizes) if typical_point is None else _cones(table, sizes, weak)
        factors = _shared(table, sizes) | own
    for name, factor in factors.items():
        if name not in parts or parts[name].ctype is Expression:
            continue
        *point, factor = factor if type(factor) is tuple else (factor,)
        for index, member in parts[name].items():
            scaling_factor[member] = entry_of(factor, index)
            if point and typical_point is not None:
                typical_point[member] = tuple([float(argument[index]) for argument in point])


def _shared(table: RouteTable, sizes: TypicalSizes) -> Factors:
    per_watt = 1 / (float(sizes.network.power * sizes.charging_share) or 1.0)
    duration, users = sizes.network.duration, sizes.network.users
    load, energy, stage = map(
        scaled_size, (sizes.bit_shares, sizes.energy_shares, sizes.slot_shares)
    )
    ideal, most, watts = sizes.harvests
    return {
        **dict.fromkeys(("q_real", "q_imag", "power_budget"), per_watt),
        **dict.fromkeys(("v_real", "v_imag"), per_watt**0.5),
        **dict.fromkeys(("received", "reception", FIXED_BEAMS), energy / sizes.received),
        "harvest": energy / watts,
        "conversion": energy / ideal,
        "clipping": energy / most,
        **dict.fromkeys(("bits", "load_if_used"), table.by_route(load / sizes.bits)),
        **dict.fromkeys(("uses", "one_route", "one_user"), 1.0),
        **dict.fromkeys(("slot", "within_slot", FIXED_SLOTS), table.by_stage(stage / sizes.slots)),
        "airtime": table.by_stage(stage / sizes.active_seconds),
        "frequency_cap": table.by_route(load / sizes.cycles),
        "power_cap": table.by_stage(load[:, None] / sizes.nats),
        **dict.fromkeys(("total_bits", "objective", "fair_bits"), 1 / sizes.objective),
        "fairness": energy[:users] / _positive(sizes.user_bits),
        "charging_time": 1 / (sizes.charging_share * duration),
        "charging_budget": 1 / duration,
        "energy_budget": energy / sizes.energy,
        "time_budget": scaled_size(sizes.worker_shares) / duration,
    }


def _smooth_laws(table: RouteTable, sizes: TypicalSizes) -> Factors:
    return {
        "saturation": scaled_size(sizes.energy_shares) / sizes.harvests[2],
        "frequency": table.by_route(sizes.slots[:, COMPUTE] / sizes.cycles),
        "cycles": table.by_route(1 / sizes.cycles),
        "efficiency": table.by_stage(sizes.active_seconds / sizes.nats),
        "capacity": table.by_stage(1 / sizes.nats),
    }


def _cones(table: RouteTable, sizes: TypicalSizes, weak: Array | None) -> Factors:
    stage, t, x = scaled_size(sizes.slot_shares), sizes.active_seconds, sizes.exponents
    cube, growth = sizes.bits**3 / t[:, COMPUTE] ** 2, np.exp(x)
    coefficients, cpu = sizes.stages["coefficient"], stage[:, COMPUTE]
    joules = coefficients * t * (growth if weak is None else np.where(weak, x, growth))
    radio = scaled_size(sizes.joule_shares * joules)
    factors: Factors = {
        "saturation": (*sizes.harvests, scaled_size(sizes.energy_shares)),
        "cpu_energy": table.by_route(cpu / (coefficients[:, COMPUTE] * cube)),
        "computing": tuple(map(table.by_route, (cube, t[:, COMPUTE], sizes.bits, cpu))),
        **dict.fromkeys(("radio_energy", "weak_sending"), table.by_stage(radio / joules)),
        "sending": tuple(map(table.by_stage, (x * t, t, t * growth, radio))),
    }
    if weak is None:
        return factors
    keys = [(*key, degree) for key in table.stage_keys for degree in DEGREES]
    t, nats, stage = (each.repeat(len(DEGREES)) for each in (t, sizes.nats, stage))
    term = t * (nats / t) ** (DEGREES * len(table.stage_keys))
    tables = (stage / term, term, t, nats, stage)
    factor, *cone = (dict(zip(keys, each.tolist(), strict=True)) for each in tables)
    return factors | {"term": factor, "term_size": tuple(cone)}


def set_start(
    parts: Mapping[str, Any], structure: ModelStructure, sizes: TypicalSizes, shrink: float = 1.0
) -> None:
    """Set an NLP's starting point in the free variables. `shrink` scales loads and times."""
    by_route, by_stage = structure.routes.by_route, structure.routes.by_stage
    share = shrink * _START_SHARE
    values: dict[str, Any] = {
        "bits": by_route(share / 2 * sizes.bits * (sizes.routes["max_bits"] > 0)),
        "slot": by_stage(shrink * 0.9 * sizes.slots),
        "airtime": by_stage(shrink * 0.8 * sizes.active_seconds),
        "frequency": by_route(share * sizes.cycles / sizes.slots[:, COMPUTE]),
        "efficiency": by_stage(share * sizes.exponents),
        "charging_time": float(min(sizes.charging_share, 0.99) * sizes.network.duration),
        "fair_bits": share / 4 * sizes.objective,
    }
    if "v_real" in parts:
        channels = structure.channels(sizes.batch)
        factor = starting_factor(channels, sizes, max(c for _, c in parts["v_real"]), structure)
        received = np.linalg.norm(channels.conj() @ factor, axis=1) ** 2
        if sizes.network.fixed_beams:
            received = sizes.charging_share * sizes.network.power * sizes.nodes["beam_gain"]
        padded = np.pad(factor, (1, 0))
        most = sizes.charging_share * sizes.nodes["saturation"]
        harvest = 0.4 * np.minimum(sizes.nodes["efficiency"] * received, most)
        values |= {"v_real": padded.real, "v_imag": padded.imag}
        values |= {"received": received, "harvest": harvest}
    for name, table in values.items():
        for index, variable in parts[name].items() if name in parts else ():
            if not variable.fixed:
                variable.set_value(entry_of(table, index), skip_validation=True)


def starting_factor(
    channels: Array, sizes: TypicalSizes, columns: int, structure: ModelStructure
) -> Array:
    """The strongest beams for rough prices, with a random part that no channel is orthogonal to."""
    rows, lengths = structure.rows, np.linalg.norm(channels, axis=1)
    weighted = channels.T * np.sqrt(sizes.worker_shares) / np.where(lengths > 0, lengths, 1.0)
    vectors, strengths, _ = np.linalg.svd(weighted)
    strengths = np.append(strengths / (strengths[0] or 1.0), np.zeros(rows))[:columns]
    noise = np.random.default_rng(structure.extra_columns).normal(size=(rows, columns, 2)) @ [1, 1j]
    noise *= (0.5 if structure.extra_columns else 0.05) / math.sqrt(rows)
    lower = np.linalg.qr((vectors[:, :columns] * strengths**2 + noise).conj().T).R.conj().T
    return (
        lower * math.sqrt(0.9 * sizes.network.power * sizes.charging_share) / np.linalg.norm(lower)
    )
