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

from wpmec_pyomo.physics import _stages as st
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.physics._problem import Problem, payer
from wpmec_pyomo.primal.model._data import COMPUTE_SLOT, ModelStructure
from wpmec_pyomo.proof._outcomes import Outcomes, received_power
from wpmec_pyomo.scenario._values import Array

Factors = dict[str, Any]
# Loads and rates start this far below their typical sizes. From outside the energy budgets,
# Ipopt can end at a point that it calls locally infeasible.
_START_SHARE = 0.3


@dataclass(frozen=True, eq=False)
class TypicalSizes:
    """Estimates of a scenario's quantities at the optimum, all positive and in SI units.

    A table has a row for each node, and column i for slot i.
    """

    batch: Batch
    bits: Array
    slots: Array
    """A row for each helper."""
    energy: Array
    received: Array
    total_bits: float

    @classmethod
    def estimate(cls, batch: Batch, shortest: float = 1e-9) -> "TypicalSizes":
        """From the scenario and scheme alone. A slot has at least `shortest` of the block."""
        problem = batch.problem
        nodes, duration = problem.nodes, problem.duration
        spare = np.where(nodes["fixed_slots"], 1.0, 0.5)
        spare[0] = 0.5
        bits, energy = _positive(nodes["most_bits"] * spare), _positive(nodes["most_energy"] / 2)
        total = float(nodes["most_bits"] @ spare) or 1.0
        if batch.scheme.slots is None:
            slots = _balanced_slots(problem, bits, energy)
        else:
            slots = problem.stages["share"][1:]
        received = _positive(problem.power * nodes["reach"] / 2)
        return cls(batch, bits, duration * np.maximum(slots, shortest), energy, received, total)

    def around(self, outcome: Outcomes) -> "TypicalSizes":
        """The sizes in an earlier answer, for the nodes that it uses."""
        bits, slots, total = outcome.bits[0], outcome.slots[0], float(outcome.total_bits[0])
        used, available = bits > 1e-9 * total, outcome.harvested_energy[0] + self.nodes["stored"]
        return replace(
            self,
            bits=np.where(used, bits, self.bits),
            slots=np.where(used[1:, None] & (slots > 0), slots, self.slots),
            energy=np.maximum(available, 1e-3 * self.energy),
            received=np.maximum(
                received_power(self.batch, outcome.factor[0]), 1e-3 * self.received
            ),
            total_bits=total or self.total_bits,
        )

    @property
    def problem(self) -> Problem:
        return self.batch.problem

    @property
    def nodes(self) -> Array:
        return self.problem.nodes

    @cached_property
    def stages(self) -> Array:
        """The table of stages. Column 0 is only there to number the others from 1."""
        return self.problem.stages[:, [0, 0, 1, 2]]

    @cached_property
    def slot_table(self) -> Array:
        table = np.full(self.stages.shape, self.problem.duration)
        table[1:, 1:] = self.slots
        return table

    @cached_property
    def cycles(self) -> Array:
        return self.batch.numbers["cycles_per_bit"][0] * self.bits

    @cached_property
    def nats(self) -> Array:
        return self.stages["nats"] * self.bits[:, None]

    @cached_property
    def harvests(self) -> tuple[Array, Array, Array]:
        """The watts of a linear harvester, those at saturation, and the lesser of the two."""
        ideal, most = self.nodes["efficiency"] * self.received, self.nodes["saturation"]
        return ideal, np.where(most > 0, most, ideal), np.minimum(ideal, _positive(most))

    @cached_property
    @np.errstate(all="ignore")
    def busy_seconds(self) -> Array:
        """A radio with circuit power sends no slower than its most energy-efficient rate."""
        return np.minimum(self.slot_table, self.bits[:, None] / self.stages["thrifty"])

    @cached_property
    @np.errstate(all="ignore")
    def exponents(self) -> Array:
        """Each link's x, but no more than its sender could afford."""
        most, seconds = self.nodes["most_energy"], self.busy_seconds
        joules = np.where(np.arange(4) == 1, most[0], most[:, None])
        affordable = np.log1p(joules / (self.stages["cost"] * seconds))
        return np.minimum(self.nats / seconds, affordable)

    @cached_property
    def bit_shares(self) -> Array:
        """Each node's share of the objective. The other shares split these further."""
        return np.minimum(self.bits / self.total_bits, 1.0)

    @cached_property
    def slot_shares(self) -> Array:
        table = np.full(self.stages.shape, 1.0)
        table[1:, 1:] = self.slots / self.slots.sum(axis=1, keepdims=True)
        return self.bit_shares[:, None] * table

    @cached_property
    def energy_shares(self) -> Array:
        """The user's energy serves all bits; a helper's, only the slots that it pays for."""
        return np.append(1.0, self.slot_shares[1:, 2:].sum(axis=1))

    @cached_property
    def joule_shares(self) -> Array:
        """A table of rough energy prices, in shares of the bits, of the node that pays."""
        own = np.append(0.5, self.energy_shares[1:]) / (3 * self.energy)
        return np.where(np.arange(4) == 1, own[0], own[:, None])


def _positive(values: Array) -> Array:
    return np.where(values > 0, values, 1.0)


@np.errstate(all="ignore")
def _balanced_slots(problem: Problem, bits: Array, energy: Array) -> Array:
    """Shares of the block at rough prices, which credit energy with a third of the bits."""
    prices, duration = bits / (3 * energy), problem.duration
    working = (np.flatnonzero(problem.nodes["most_bits"][1:]) + 1).tolist()
    if problem.nodes[0]["idle"]:
        prices[0] = bits[working].sum() / (3 * energy[0])
    slots = np.ones((len(bits) - 1, 3))
    for k in working:
        chain, time_price = problem.stages[k], bits[k] / (1.5 * duration)
        # A helper that could compute its load in a moment has energy to spare.
        busy_share = np.sqrt(chain[st.COMPUTE]["cost"] * bits[k] ** 3 / energy[k]) / duration
        prices[k] *= min(max(busy_share, 1e-12), 1.0)
        slots[k - 1] = [
            st.cheapest_bit(chain[i], prices[payer(k, i)], time_price, 0)[1] for i in range(3)
        ]
    return slots / slots.sum(axis=1, keepdims=True)


def scaled_size(share: Array | float) -> Array:
    """The size that a solver should see for a quantity with this share of the objective.

    If all were 1, a minor quantity's dual would be tiny, and a first-order solver would take
    ages over it. Splitting the share between primal and dual takes a root; the cube root
    measured best with SCS.
    """
    return np.cbrt(np.minimum(np.maximum(share, 1e-8), 1e4))


def set_scaling(parts: Mapping[str, Any], sizes: TypicalSizes, weak: Array | None = None) -> None:
    """Fill the suffixes. `parts` are the components by name; `weak` marks links with the series.

    A factor is scaled size ÷ typical size: a number, or an array that is indexed like its
    component. A cone has a typical point, and then its scaled size.
    """
    scaling_factor, typical_point = parts["scaling_factor"], parts.get("typical_point")
    with np.errstate(all="ignore"):  # The tables have entries that no component reads.
        laws = _smooth_laws(sizes) if typical_point is None else _cones(sizes, weak)
        factors = _shared(sizes) | laws
    for name, factor in factors.items():
        if name not in parts or parts[name].ctype is Expression:
            continue
        *point, factor = factor if type(factor) is tuple else (factor,)
        for index, member in parts[name].items():
            scaling_factor[member] = factor if type(factor) is float else factor.item(index)
            if point and typical_point is not None:
                typical_point[member] = tuple([argument.item(index) for argument in point])


def _shared(sizes: TypicalSizes) -> Factors:
    per_watt = 1 / (float(sizes.problem.power) or 1.0)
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
        "bits": load / sizes.bits,
        "slot": stage / sizes.slot_table,
        "airtime": stage / sizes.busy_seconds,
        "within_slot": stage / sizes.slot_table,
        "frequency_cap": load / sizes.cycles,
        "power_cap": load[:, None] / sizes.nats,
        "total_bits": 1 / sizes.total_bits,
        "energy_budget": energy / sizes.energy,
        "time_budget": load / sizes.problem.duration,
    }


def _smooth_laws(sizes: TypicalSizes) -> Factors:
    return {
        "saturation": scaled_size(sizes.energy_shares) / sizes.harvests[2],
        "frequency": sizes.slot_table[:, COMPUTE_SLOT] / sizes.cycles,
        "cycles": 1 / sizes.cycles,
        "efficiency": sizes.busy_seconds / sizes.nats,
        "capacity": 1 / sizes.nats,
    }


def _cones(sizes: TypicalSizes, weak: Array | None) -> Factors:
    stage, t, x = scaled_size(sizes.slot_shares), sizes.busy_seconds, sizes.exponents
    cube, growth = sizes.bits**3 / t[:, COMPUTE_SLOT] ** 2, np.exp(x)
    joules = sizes.stages["cost"] * t * (growth if weak is None else np.where(weak, x, growth))
    radio = scaled_size(sizes.joule_shares * joules)
    factors: Factors = {
        "saturation": (*sizes.harvests, scaled_size(sizes.energy_shares)),
        "cpu_energy": stage[:, COMPUTE_SLOT] / (sizes.stages["cost"][:, COMPUTE_SLOT] * cube),
        "computing": (cube, t[:, COMPUTE_SLOT], sizes.bits, stage[:, COMPUTE_SLOT]),
        "radio_energy": radio / joules,
        "sending": (x * t, t, t * growth, radio),
    }
    if weak is None:
        return factors
    by_degree = (table[..., None].repeat(4, axis=2) for table in (t, sizes.nats, stage))
    t, nats, stage = by_degree
    term = t * (nats / t) ** np.arange(4)
    series = {"term": stage / term, "term_size": (term, t, nats, stage)}
    return factors | series | {"weak_sending": radio / joules}


def set_start(
    parts: Mapping[str, Any], structure: ModelStructure, sizes: TypicalSizes, shrink: float = 1.0
) -> None:
    """Set an NLP's starting point in the free variables. `shrink` scales loads and times."""
    values = {
        "bits": _START_SHARE / 2 * sizes.bits * (sizes.nodes["most_bits"] > 0),
        "slot": 0.9 * sizes.slot_table,
        "airtime": 0.8 * sizes.busy_seconds,
        "frequency": _START_SHARE * sizes.cycles / sizes.slot_table[:, COMPUTE_SLOT],
        "efficiency": _START_SHARE * sizes.exponents,
    }
    values = {name: shrink * table for name, table in values.items()}
    if "v_real" in parts:
        channels = structure.channels(sizes.batch)
        factor = starting_factor(channels, sizes, max(c for _, c in parts["v_real"]), structure)
        received = np.linalg.norm(channels.conj() @ factor, axis=1) ** 2
        if sizes.problem.fixed_beams:
            received = sizes.problem.power * sizes.nodes["reach"]
        padded = np.pad(factor, (1, 0))
        harvest = 0.4 * np.minimum(sizes.nodes["efficiency"] * received, sizes.nodes["saturation"])
        values |= {"v_real": padded.real, "v_imag": padded.imag}
        values |= {"received": received, "harvest": harvest}
    for name, table in values.items():
        for index, variable in parts[name].items() if name in parts else ():
            if not variable.fixed:
                variable.set_value(table.item(index), skip_validation=True)


def starting_factor(
    channels: Array, sizes: TypicalSizes, columns: int, structure: ModelStructure
) -> Array:
    """The strongest beams for rough prices, with a random part that no channel is orthogonal to."""
    rows, lengths = structure.rows, np.linalg.norm(channels, axis=1)
    weighted = channels.T * np.sqrt(sizes.bit_shares) / np.where(lengths > 0, lengths, 1.0)
    vectors, strengths, _ = np.linalg.svd(weighted)
    strengths = np.append(strengths / (strengths[0] or 1.0), np.zeros(rows))[:columns]
    noise = np.random.default_rng(structure.extra_columns).normal(size=(rows, columns, 2)) @ [1, 1j]
    noise *= (0.5 if structure.extra_columns else 0.05) / math.sqrt(rows)
    lower = np.linalg.qr((vectors[:, :columns] * strengths**2 + noise).conj().T).R.conj().T
    return lower * math.sqrt(0.9 * sizes.problem.power) / np.linalg.norm(lower)
