"""From a method's raw point to a Solution: repair it, certify it, and name its status."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from wpmec_pyomo.physics._allocation import Points, trusted_allocation
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.physics._harvesters import linear_price, saturates
from wpmec_pyomo.proof._feasibility import FEASIBILITY_TOLERANCE
from wpmec_pyomo.proof._outcomes import Outcomes, Prices, certify_point, repair
from wpmec_pyomo.proof._tightening import tighten_prices
from wpmec_pyomo.results._record import (
    FAILED,
    INACCURATE,
    OPTIMAL,
    RESTRICTED,
    Marginals,
    Record,
    Run,
)
from wpmec_pyomo.results._settings import Settings
from wpmec_pyomo.results._solution import Solution
from wpmec_pyomo.scenario._scenario import Scenario, frozen
from wpmec_pyomo.scenario._values import Array


def usable_prices(batch: Batch, prices: Prices | None = None) -> Prices:
    """Prices that prove a finite bound: a rough guess stands in for any that cannot."""
    nodes, power = batch.problem.nodes, batch.problem.power
    worth, most = nodes["most_bits"].copy(), nodes["most_energy"]
    worth[0] = worth[0] or worth.sum()
    with np.errstate(all="ignore"):
        guess = np.where(worth > 0, worth / (3 * most), 0.0)
        energy, received = (part[0] for part in prices or Prices.of(guess))
        # No optimal price is worth more than all the bits, so larger ones are a solver's debris.
        sound = np.abs(energy) * most <= 10 * worth.sum()
        energy = np.where(sound, np.maximum(energy, 1e-16 * guess), guess) * (worth > 0)
        ceilings = np.array([linear_price(*pair) for pair in zip(nodes, energy, strict=True)])
        bends = [saturates(node, power * node["reach"]) for node in nodes]
        return Prices.of(energy, np.where(bends, np.fmin(np.abs(received), ceilings), ceilings))


def no_points(batch: Batch) -> Points:
    count, nodes, antennas = batch.channels.shape
    factor = np.zeros((count, antennas, 1), complex)
    return Points(np.zeros((count, nodes)), np.zeros((count, nodes - 1, 3)), factor)


def settle(
    batch: Batch, points: Points, prices: Prices | None, settings: Settings, *, top_up: bool = True
) -> Outcomes:
    """Repair and certify one scenario's point, improving its prices if they fall short."""
    points = repair(batch, points, top_up=top_up)
    return tightened(batch, certify_point(batch, points, usable_prices(batch, prices)), settings)


def tightened(batch: Batch, outcome: Outcomes, settings: Settings) -> Outcomes:
    if outcome.gap[0] <= settings.tolerance or outcome.total_bits[0] == 0:
        return outcome
    return tighten_prices(batch, outcome, settings.tolerance)


def status_of(violation: float, gap: float, bits: float, tolerance: float, shortfall: str) -> str:
    """The certificate decides. `shortfall` names a feasible point that it does not prove."""
    if not violation <= FEASIBILITY_TOLERANCE:
        return FAILED
    if gap <= tolerance:
        return OPTIMAL
    return shortfall if bits > 0 or shortfall == RESTRICTED else FAILED


def statuses(outcomes: Outcomes, tolerance: float) -> Array:
    found = np.full(len(outcomes.gap), OPTIMAL, f"U{len(INACCURATE)}")
    for b in np.flatnonzero(~outcomes.certified(tolerance)):
        numbers = outcomes.violation[b], outcomes.gap[b], outcomes.total_bits[b]
        found[b] = status_of(*numbers, tolerance, INACCURATE)
    return found


def solutions(
    scenarios: Sequence[Scenario],
    outcomes: Outcomes,
    settings: Settings,
    runs: Iterable[Run],
    shortfall: str = INACCURATE,
) -> list[Solution]:
    scheme, tolerance, found = settings.scheme, settings.tolerance, []
    loads, slots, factors, energy, received, time = map(frozen, outcomes[:6])
    numbers = zip(scenarios, runs, *[column.tolist() for column in outcomes[-5:]], strict=True)
    for b, (scenario, run, power, violation, bits, bound, gap) in enumerate(numbers):
        status = status_of(violation, gap, bits, tolerance, shortfall)
        point = trusted_allocation(loads[b], slots[b], factors[b])
        prices = Marginals(energy[b], received[b], time[b], power)
        record = Record(
            scenario, scheme, tolerance, status, point, violation, bits, bound, gap, prices, run
        )
        if status != OPTIMAL:
            record = record._replace(advice=_advice(record, settings))
        found.append(Solution(record))
    return found


def failure(scenario: Scenario, settings: Settings, advice: str) -> Solution:
    """The empty allocation, which is optimal only where nothing can be computed."""
    batch, run = Batch.of(scenario, scheme=settings.scheme), Run(settings.method, settings.solver)
    nothing = settle(batch, no_points(batch), None, settings)
    (solution,) = solutions([scenario], nothing, settings, [run])
    return solution if solution.status == OPTIMAL else overruled(solution, advice)


def overruled(solution: Solution, advice: str) -> Solution:
    """The same solution, which for the given reason is neither optimal nor restricted."""
    status = INACCURATE if solution.total_bits > 0 and solution.certificate.feasible else FAILED
    return Solution(solution._record._replace(status=status, advice=advice))


def amended(solution: Solution, **fields: Any) -> Solution:
    """The same solution with other fields of its record, such as `model_certificate`."""
    return Solution(solution._record._replace(**fields))


def _advice(record: Record, settings: Settings) -> str:
    if record.status == RESTRICTED:
        return (
            f"The model's own changes hold it {record.gap:.2%} below the bound of the unchanged "
            "problem, so optimality rests on the solver's word. Try another solver to confirm it."
        )
    word = f" The solver said: {record.run.solver_status}." if record.run.solver_status else ""
    found = (
        "No useful allocation was found."
        if record.status == FAILED
        else f"The allocation is feasible, but its proved gap of {record.gap:.1e} "
        f"is above the tolerance of {settings.tolerance:g}."
    )
    steps = []
    if settings.time_limit or settings.max_iterations:
        steps.append("a higher time or iteration limit")
    if settings.solver_options:
        steps.append("the default solver options")
    if record.run.solver == "scs":
        steps.append("the solver clarabel")
    steps.append("the method conic" if settings.method == "dual" else "the method dual")
    if record.status != FAILED:
        steps.append("a looser tolerance")
    return f"{found}{word} Try {', or '.join(steps)}."
