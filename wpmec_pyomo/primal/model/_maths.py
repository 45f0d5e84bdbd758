"""The problem, in the order of the maths and in SI units.

A formulation supplies Q and the nonlinear laws. Nothing here knows about scaling.
"""

from typing import Any

from pyomo.core import Block, NonNegativeReals, RangeSet, Var, log, maximize, quicksum
from pyomo.core.base.range import NumericRange

from wpmec_pyomo.numerics._jit import Array
from wpmec_pyomo.primal.model._data import FixedSet, ModelStructure
from wpmec_pyomo.primal.model._routes import SLOTS, Index, route_sets
from wpmec_pyomo.primal.model._terms import (
    cpu_time,
    cycles_needed,
    has,
    ideal_harvest,
    nats,
    noise,
    routes_to,
    send_time,
    sender,
    worker,
)
from wpmec_pyomo.scenario._keys import CLIPPED, RATIONAL


def declare_problem(m: Any, structure: ModelStructure, formulation: Any, channels: Array) -> None:
    m.laws = Block(concrete=True, doc="How each device turns energy into bits")
    declare_transmitter(m, structure, formulation, channels)
    declare_harvesters(m, structure, formulation)
    declare_work(m, structure, formulation)


def declare_transmitter(
    m: Any, structure: ModelStructure, formulation: Any, channels: Array
) -> None:
    formulation.declare_covariance(m, structure)
    m.received = Var(m.nodes, initialize=0.0, doc="Watts of radio power that arrive at a node")
    beamed = formulation.beamed_at(m, channels)

    @m.Constraint(m.nodes, doc="A node receives g^H Q g")
    def reception(m: Any, k: int) -> Any:
        return m.received[k] == beamed[k]

    @m.Constraint(doc="tr Q <= P")
    def power_budget(m: Any) -> Any:
        return m.sent_power <= m.max_power


def declare_harvesters(m: Any, structure: ModelStructure, formulation: Any) -> None:
    laws = m.laws
    if saturating := structure.harvesting(CLIPPED, RATIONAL):
        laws.harvest = Var(saturating, domain=NonNegativeReals, initialize=0.0, doc="Watts, H")
    if clipped := structure.harvesting(CLIPPED):

        @laws.Constraint(clipped, doc="H <= zeta x")
        def conversion(_: Any, k: int) -> Any:
            return laws.harvest[k] <= ideal_harvest(m, k)

        @laws.Constraint(clipped, doc="H <= M")
        def clipping(_: Any, k: int) -> Any:
            return laws.harvest[k] <= m.saturation_power[k]

    if rational := structure.harvesting(RATIONAL):
        formulation.declare_saturation(m, rational)

    @m.Expression(m.nodes, doc="Joules harvested in the block")
    def harvested(m: Any, k: int) -> Any:
        return m.block_duration * (laws.harvest[k] if k in saturating else ideal_harvest(m, k))


def declare_work(m: Any, structure: ModelStructure, formulation: Any) -> None:
    """What the nodes do with `harvested`."""
    laws, table, (routes, to_helpers) = m.laws, structure.routes, route_sets(m)
    laws.cpus = FixedSet(table.cpus, table.dimension, doc="The nodes that can compute")
    laws.links = FixedSet(table.links, table.dimension + 1)
    m.bits = Var(routes, domain=NonNegativeReals, doc="The load of a node")
    m.slot = Var(to_helpers, SLOTS, domain=NonNegativeReals, doc="Seconds: offload, compute, reply")
    if unable := table.unable:
        laws.nothing = RangeSet(ranges=[NumericRange(0, 0, 0)], doc="The load of the other nodes")
        for r in unable:
            m.bits[r].domain = laws.nothing

    _declare_airtimes(m)
    formulation.declare_computing(m)
    formulation.declare_sending(m)
    _declare_caps(m, table.cpus)

    paid: dict[int, list[Any]] = {k: [] for k in m.nodes}
    for r in table.cpus:
        paid[worker(m, r)].append(laws.cpu_energy[r])
    for link in laws.links:
        paid[sender(m, link)].append(laws.radio_energy[link])
    for link in _links_from(m, "circuit_power"):
        paid[sender(m, link)].append(m.circuit_power[sender(m, link)] * m.airtime[link])

    @m.Expression(m.nodes, doc="Joules spent in the block")
    def spent(m: Any, k: int) -> Any:
        return sum(paid[k])

    @m.Objective(sense=maximize)
    def total_bits(m: Any) -> Any:
        return quicksum(m.bits.values())

    @m.Constraint(m.nodes, doc="Its dual is lambda")
    def energy_budget(m: Any, k: int) -> Any:
        stored = m.stored_energy[k] if has(m, "stored_energy", k) else 0
        return m.spent[k] - m.harvested[k] <= stored

    @m.Constraint(m.helpers, doc="Its dual is mu")
    def time_budget(m: Any, k: int) -> Any:
        return quicksum(m.slot[*r, i] for r in routes_to(m, k) for i in SLOTS) <= m.block_duration


def _declare_airtimes(m: Any) -> None:
    if links := _links_from(m, "circuit_power"):
        m.airtime = Var(links, domain=NonNegativeReals, doc="Seconds that a radio is on")

        @m.laws.Constraint(links, doc="A radio may switch off before its slot ends")
        def within_slot(_: Any, *link: int) -> Any:
            return m.airtime[link] <= m.slot[link]


def _declare_caps(m: Any, cpus: list[Index]) -> None:
    if capped := [r for r in cpus if has(m, "max_cpu_frequency", worker(m, r))]:

        @m.laws.Constraint(capped, doc="C l/t <= f")
        def frequency_cap(_: Any, *r: int) -> Any:
            return cycles_needed(m, r) <= m.max_cpu_frequency[worker(m, r)] * cpu_time(m, r)

    if links := _links_from(m, "max_transmit_power"):

        @m.laws.Constraint(links, doc="l/t <= B log2(1 + p/n)")
        def power_cap(_: Any, *link: int) -> Any:
            best_snr = m.max_transmit_power[sender(m, link)] / noise(m, link)
            return nats(m, link) <= log(1 + best_snr) * send_time(m, link)


def _links_from(m: Any, limit: str) -> list[Index]:
    """The links whose sender has a limit."""
    return [link for link in m.laws.links if has(m, limit, sender(m, link))]
