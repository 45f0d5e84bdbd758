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
from wpmec_pyomo.physics._network import COMPUTE, Network
from wpmec_pyomo.primal.model._conic import DEGREES
from wpmec_pyomo.primal.model._data import ModelStructure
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
    total_bits: float

    @classmethod
    def estimate(cls, batch: Batch, shortest: float = 1e-9) -> "TypicalSizes":
        """From the scenario and scheme alone. A slot has at least `shortest` of the block."""
        network = batch.network
        nodes, routes, is_local = network.nodes, network.routes, network.routes["link"] < 0
        loads = routes["max_bits"] * np.where(routes["fixed_slots"] & ~is_local, 1.0, 0.5)
        bits, energy = _positive(loads), _positive(nodes["max_energy"] / 2)
        if batch.scheme.slots is None:
            shares = _balanced_slots(network, bits, energy)
        else:
            shares = routes["stages"]["share"]
        slots = network.duration * np.where(is_local[:, None], 1.0, np.maximum(shares, shortest))
        received = _positive(network.power * nodes["beam_gain"] / 2)
        return cls(batch, bits, slots, energy, received, float(loads.sum()) or 1.0)

    def around(self, results: Results) -> "TypicalSizes":
        """The sizes in an earlier answer, for the routes that it uses."""
        bits, slots, total = results.bits[0], results.slots[0], float(results.total_bits[0])
        used, available = bits > 1e-9 * total, results.harvested_energy[0] + self.nodes["stored"]
        return replace(
            self,
            bits=np.where(used, bits, self.bits),
            slots=np.where(used[:, None] & (slots > 0), slots, self.slots),
            energy=np.maximum(available, 1e-3 * self.energy),
            received=np.maximum(results.received_power[0], 1e-3 * self.received),
            total_bits=total or self.total_bits,
        )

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
        ideal, most = self.nodes["efficiency"] * self.received, self.nodes["saturation"]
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
        return np.minimum(self.bits / self.total_bits, 1.0)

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


@np.errstate(all="ignore")
def _balanced_slots(network: Network, bits: Array, energy: Array) -> Array:
    """Shares of the block at rough prices, which credit energy with a third of the bits."""
    routes, stages, duration = network.routes, network.routes["stages"], network.duration
    workers, is_local = routes["worker"], routes["link"] < 0
    is_offloading = (routes["max_bits"] > 0) & ~is_local
    computed, offloaded = np.bincount(workers, bits), bits * is_offloading
    prices = computed / (3 * energy)
    for user in workers[is_local & routes["closed"]]:
        prices[user] = offloaded[routes["user"] == user].sum() / (3 * energy[user])
    seconds = np.ones(stages.shape)
    for r in np.flatnonzero(is_offloading).tolist():
        chain, k = stages[r], workers[r]
        # A helper that could compute its load in a moment has energy to spare.
        busy = np.sqrt(chain[COMPUTE]["coefficient"] * computed[k] ** 3 / energy[k]) / duration
        scarcity, time_price = min(max(busy, 1e-12), 1.0), computed[k] / (1.5 * duration)
        for i, payer in enumerate(chain["payer"].tolist()):
            price = prices[payer] * (scarcity if payer == k else 1.0)
            seconds[r, i] = laws.cheapest_rate(chain[i], price, time_price, 0)[1]
    # The routes that share a time budget split it as they split its worker's load.
    return seconds / seconds.sum(axis=1, keepdims=True) * (bits / computed[workers])[:, None]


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
    per_watt = 1 / (float(sizes.network.power) or 1.0)
    load, energy, stage = map(
        scaled_size, (sizes.bit_shares, sizes.energy_shares, sizes.slot_shares)
    )
    ideal, most, watts = sizes.harvests
    return {
        **dict.fromkeys(("q_real", "q_imag", "power_budget"), per_watt),
        **dict.fromkeys(("v_real", "v_imag"), per_watt**0.5),
        **dict.fromkeys(("received", "reception"), energy / sizes.received),
        "harvest": energy / watts,
        "conversion": energy / ideal,
        "clipping": energy / most,
        "bits": table.by_route(load / sizes.bits),
        **dict.fromkeys(("slot", "within_slot"), table.by_stage(stage / sizes.slots)),
        "airtime": table.by_stage(stage / sizes.active_seconds),
        "frequency_cap": table.by_route(load / sizes.cycles),
        "power_cap": table.by_stage(load[:, None] / sizes.nats),
        "total_bits": 1 / sizes.total_bits,
        "energy_budget": energy / sizes.energy,
        "time_budget": scaled_size(sizes.worker_shares) / sizes.network.duration,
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
    }
    if "v_real" in parts:
        channels = structure.channels(sizes.batch)
        factor = starting_factor(channels, sizes, max(c for _, c in parts["v_real"]), structure)
        received = np.linalg.norm(channels.conj() @ factor, axis=1) ** 2
        if sizes.network.fixed_beams:
            received = sizes.network.power * sizes.nodes["beam_gain"]
        padded = np.pad(factor, (1, 0))
        harvest = 0.4 * np.minimum(sizes.nodes["efficiency"] * received, sizes.nodes["saturation"])
        values |= {"v_real": padded.real, "v_imag": padded.imag}
        values |= {"received": received, "harvest": harvest}
    for name, table in values.items():
        for index, variable in parts[name].items() if name in parts else ():
            if not variable.fixed:
                variable.set_value(float(table[index]), skip_validation=True)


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
    return lower * math.sqrt(0.9 * sizes.network.power) / np.linalg.norm(lower)
