"""From a method's raw point to a Solution: repair it, certify it, and name its status."""

from collections.abc import Iterable, Sequence

import numpy as np

from wpmec_pyomo.physics import _energy as energy
from wpmec_pyomo.physics._allocation import Points, trusted_allocation
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.proof._certificate import FEASIBILITY_TOLERANCE, Outcomes, certify_batch
from wpmec_pyomo.proof._repair import repair
from wpmec_pyomo.proof._tightening import tighten_prices
from wpmec_pyomo.results._settings import Settings
from wpmec_pyomo.results._solution import (
    FAILED,
    INACCURATE,
    OPTIMAL,
    RESTRICTED,
    Record,
    Run,
    Solution,
)
from wpmec_pyomo.scenario._scenario import Scenario, frozen
from wpmec_pyomo.scenario._values import Array


def usable_prices(batch: Batch, prices: Array | None = None) -> Array:
    """Prices that prove a finite bound: a rough guess stands in for any that cannot."""
    with np.errstate(all="ignore"):
        guess = np.where(batch.most_energy > 0, energy.bit_scales(batch) / batch.most_energy, 0.0)
    if prices is None:
        prices = guess / 3
    # No optimal price is worth more than all the bits, so larger ones are a solver's debris.
    with np.errstate(all="ignore"):
        ceiling = (guess * batch.most_energy).sum(axis=1, keepdims=True)
        sound = np.abs(prices) * batch.most_energy <= 10 * ceiling
    prices = np.where(sound, np.maximum(prices, 0.0), guess / 3)
    prices[:, 0] = np.where(prices[:, 0] > 0, prices[:, 0], guess[:, 0] / 3)
    prices[:, 1:] *= batch.usable
    return prices * batch.powered


def no_points(batch: Batch) -> Points:
    count, nodes, antennas = batch.channels.shape
    factor = np.zeros((count, antennas, 1), complex)
    return Points(np.zeros((count, nodes)), np.zeros((count, nodes - 1, 3)), factor)


def settle(
    batch: Batch, points: Points, prices: Array | None, settings: Settings, *, top_up: bool = True
) -> Outcomes:
    """Repair and certify one scenario's point, improving its prices if they fall short."""
    points = repair(batch, points, settings.scheme, top_up=top_up)
    outcome = certify_batch(batch, points, usable_prices(batch, prices), settings.scheme)
    return tightened(batch, outcome, settings)


def tightened(batch: Batch, outcome: Outcomes, settings: Settings) -> Outcomes:
    if outcome.gap[0] <= settings.tolerance or outcome.total_bits[0] == 0:
        return outcome
    prices = tighten_prices(batch, outcome, settings.scheme, settings.tolerance)
    return certify_batch(batch, Points(*outcome[:3]), prices, settings.scheme)


def statuses(outcomes: Outcomes, tolerance: float, shortfall: str = INACCURATE) -> Array:
    """The certificate decides. `shortfall` names a feasible point that it does not prove."""
    useful = (outcomes.violation <= FEASIBILITY_TOLERANCE) & (
        (outcomes.total_bits > 0) | (shortfall == RESTRICTED)
    )
    return np.where(outcomes.certified(tolerance), OPTIMAL, np.where(useful, shortfall, FAILED))


def solutions(
    scenarios: Sequence[Scenario],
    outcomes: Outcomes,
    settings: Settings,
    runs: Iterable[Run],
    shortfall: str = INACCURATE,
) -> list[Solution]:
    scheme, tolerance = settings.scheme, settings.tolerance
    rows = zip(
        scenarios,
        statuses(outcomes, tolerance, shortfall).tolist(),
        map(trusted_allocation, *map(frozen, outcomes[:3])),
        frozen(outcomes.energy_prices),
        outcomes.violation.tolist(),
        outcomes.total_bits.tolist(),
        outcomes.upper_bound.tolist(),
        outcomes.gap.tolist(),
        outcomes.power_price.tolist(),
        frozen(outcomes.time_prices),
        runs,
        strict=True,
    )
    records = (Record(row[0], scheme, tolerance, *row[1:]) for row in rows)
    return [
        Solution(r if r.status == OPTIMAL else r._replace(advice=_advice(r, settings)))
        for r in records
    ]


def failure(scenario: Scenario, settings: Settings, advice: str) -> Solution:
    """The empty allocation, which is optimal only where nothing can be computed."""
    batch, run = Batch.of(scenario), Run(settings.method, settings.solver)
    nothing = settle(batch, no_points(batch), None, settings)
    (solution,) = solutions([scenario], nothing, settings, [run])
    return solution if solution.status == OPTIMAL else overruled(solution, advice)


def overruled(solution: Solution, advice: str) -> Solution:
    """The same solution, which for the given reason is neither optimal nor restricted."""
    status = INACCURATE if solution.total_bits > 0 and solution.certificate.feasible else FAILED
    return Solution(solution._record._replace(status=status, advice=advice))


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
