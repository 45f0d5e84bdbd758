"""The problem, in the order of the maths and in SI units.

A formulation supplies Q and the nonlinear laws. Nothing here knows about scaling. Under
time-shared charging the problem is convex in (t_c/T)·Q, so radio powers are means over the block.
"""

from collections.abc import Iterable
from typing import Any

from pyomo.core import (
    Block,
    Expression,
    NonNegativeReals,
    Objective,
    RangeSet,
    Var,
    log,
    maximize,
    quicksum,
)
from pyomo.core.base.range import NumericRange

from wpmec_pyomo.numerics._jit import Array
from wpmec_pyomo.primal.model._data import FixedSet, ModelStructure
from wpmec_pyomo.primal.model._routes import (
    COMPUTE_SLOT,
    SLOTS,
    Index,
    harvesting_nodes,
    route_sets,
)
from wpmec_pyomo.primal.model._terms import (
    cpu_time,
    cycles_needed,
    has,
    ideal_harvest,
    mean_power,
    mean_saturation,
    nats,
    noise,
    routes_from,
    routes_to,
    send_time,
    sender,
    time_for_slots,
    worker,
)
from wpmec_pyomo.scenario._keys import CLIPPED, MAX_MIN, RATIONAL


def declare_problem(m: Any, structure: ModelStructure, formulation: Any, channels: Array) -> None:
    m.laws = Block(concrete=True, doc="How each device turns energy into bits")
    declare_charging(m, structure)
    declare_transmitter(m, structure, formulation, channels)
    declare_harvesters(m, structure, formulation)
    declare_work(m, structure, formulation)


def declare_charging(m: Any, structure: ModelStructure) -> None:
    if structure.time_shared:
        m.charging_time = Var(domain=NonNegativeReals, doc="t_c: seconds before the first slot")

        @m.Constraint(doc="t_c <= T")
        def charging_budget(m: Any) -> Any:
            return m.charging_time <= m.block_duration


def declare_transmitter(
    m: Any, structure: ModelStructure, formulation: Any, channels: Array
) -> None:
    formulation.declare_covariance(m, structure)
    nodes, doc = harvesting_nodes(m), "Watts of radio power that arrive at a node"
    m.received = Var(nodes, initialize=0.0, doc=doc + structure.meaning_of_watts)
    beamed = formulation.beamed_at(m, channels)

    @m.Constraint(nodes, doc="A node receives g^H Q g")
    def reception(m: Any, k: int) -> Any:
        return m.received[k] == beamed[k]

    @m.Constraint(doc="tr Q <= P" + " t_c/T" * structure.time_shared)
    def power_budget(m: Any) -> Any:
        return m.sent_power <= mean_power(m)


def declare_harvesters(m: Any, structure: ModelStructure, formulation: Any) -> None:
    laws = m.laws
    if saturating := structure.harvesting(CLIPPED, RATIONAL):
        doc = f"Watts, H{structure.meaning_of_watts}"
        laws.harvest = Var(saturating, domain=NonNegativeReals, initialize=0.0, doc=doc)
    if clipped := structure.harvesting(CLIPPED):

        @laws.Constraint(clipped, doc="H <= zeta x")
        def conversion(_: Any, k: int) -> Any:
            return laws.harvest[k] <= ideal_harvest(m, k)

        @laws.Constraint(clipped, doc="H <= M" + " t_c/T" * structure.time_shared)
        def clipping(_: Any, k: int) -> Any:
            return laws.harvest[k] <= mean_saturation(m, k)

    if rational := structure.harvesting(RATIONAL):
        formulation.declare_saturation(m, rational)

    @m.Expression(harvesting_nodes(m), doc="Joules harvested in the block")
    def harvested(m: Any, k: int) -> Any:
        return m.block_duration * (laws.harvest[k] if k in saturating else ideal_harvest(m, k))


def declare_work(m: Any, structure: ModelStructure, formulation: Any) -> None:
    """What the nodes do with `harvested`."""
    laws, table, (routes, to_helpers) = m.laws, structure.routes, route_sets(m)
    nodes, cpus = harvesting_nodes(m), [r for r in table.cpus if table.is_paid(r, COMPUTE_SLOT)]
    links = [link for link in table.links if table.is_paid(link[:-1], link[-1])]
    holder = "route" if table.has_users else "node"
    laws.cpus = FixedSet(cpus, table.dimension, doc=f"The {holder}s that can compute")
    laws.links = FixedSet(links, table.dimension + 1)
    m.bits = Var(routes, domain=NonNegativeReals, doc=f"The load of a {holder}")
    m.slot = Var(to_helpers, SLOTS, domain=NonNegativeReals, doc="Seconds: offload, compute, reply")
    if unable := table.unable:
        laws.nothing = RangeSet(
            ranges=[NumericRange(0, 0, 0)], doc=f"The load of the other {holder}s"
        )
        for r in unable:
            m.bits[r].domain = laws.nothing

    _declare_airtimes(m)
    formulation.declare_computing(m)
    formulation.declare_sending(m)
    _declare_caps(m, table.cpus, table.links)

    paid: dict[int, list[Any]] = {k: [] for k in nodes}
    for r in cpus:
        paid[worker(m, r)].append(laws.cpu_energy[r])
    for link in laws.links:
        paid[sender(m, link)].append(laws.radio_energy[link])
    for link in _limited(m, links, "circuit_power"):
        paid[sender(m, link)].append(m.circuit_power[sender(m, link)] * m.airtime[link])

    @m.Expression(nodes, doc="Joules spent in the block")
    def spent(m: Any, k: int) -> Any:
        return sum(paid[k])

    _declare_objective(m, structure)

    @m.Constraint(nodes, doc="Its dual is lambda")
    def energy_budget(m: Any, k: int) -> Any:
        stored = m.stored_energy[k] if has(m, "stored_energy", k) else 0
        return m.spent[k] - m.harvested[k] <= stored

    @m.Constraint(m.helpers, doc="Its dual is mu")
    def time_budget(m: Any, k: int) -> Any:
        return quicksum(m.slot[*r, i] for r in routes_to(m, k) for i in SLOTS) <= time_for_slots(m)


def _declare_objective(m: Any, structure: ModelStructure) -> None:
    if structure.objective is None:
        m.total_bits = Objective(expr=quicksum(m.bits.values()), sense=maximize)
        return

    @m.Expression(m.users, doc="L: the bits on all of a user's routes")
    def bits_per_user(m: Any, u: int) -> Any:
        return quicksum(m.bits[r] for r in routes_from(m, u))

    m.total_bits = Expression(expr=quicksum(m.bits.values()))
    if structure.objective == MAX_MIN:
        m.fair_bits = Var(initialize=0.0, doc="The least L/w of any user")

        @m.Constraint(m.users, doc="Its dual is v")
        def fairness(m: Any, u: int) -> Any:
            return m.weight[u] * m.fair_bits - m.bits_per_user[u] <= 0

        m.objective = Objective(expr=m.fair_bits, sense=maximize)
    else:
        weighted = quicksum(m.weight[u] * m.bits_per_user[u] for u in m.users)
        m.objective = Objective(expr=weighted, sense=maximize)


def _declare_airtimes(m: Any) -> None:
    if links := _limited(m, m.laws.links, "circuit_power"):
        m.airtime = Var(links, domain=NonNegativeReals, doc="Seconds that a radio is on")

        @m.laws.Constraint(links, doc="A radio may switch off before its slot ends")
        def within_slot(_: Any, *link: int) -> Any:
            return m.airtime[link] <= m.slot[link]


def _declare_caps(m: Any, cpus: list[Index], links: list[Index]) -> None:
    if capped := [r for r in cpus if has(m, "max_cpu_frequency", worker(m, r))]:

        @m.laws.Constraint(capped, doc="C l/t <= f")
        def frequency_cap(_: Any, *r: int) -> Any:
            return cycles_needed(m, r) <= m.max_cpu_frequency[worker(m, r)] * cpu_time(m, r)

    if links := _limited(m, links, "max_transmit_power"):

        @m.laws.Constraint(links, doc="l/t <= B log2(1 + p/n)")
        def power_cap(_: Any, *link: int) -> Any:
            best_snr = m.max_transmit_power[sender(m, link)] / noise(m, link)
            return nats(m, link) <= log(1 + best_snr) * send_time(m, link)


def _limited(m: Any, links: Iterable[Index], limit: str) -> list[Index]:
    """The links whose sender has a limit."""
    return [link for link in links if has(m, limit, sender(m, link))]
