"""The method "split": a cone solver chooses Q, and Ipopt makes the most of what Q delivers.

The most bits v(E) from harvested energies E is concave, so each Ipopt solve gives a cut
θ ≤ v + λ·(E(Q) − E). The cone solver maximises θ under all cuts, and proposes the next Q.
A scheme that fixes the beams leaves it nothing to choose.
"""

import numpy as np

from wpmec_pyomo._interrupts import unlogged_interrupt
from wpmec_pyomo.physics._allocation import psd_factor
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.primal.methods._halves import BeamProblem, LoadProblem
from wpmec_pyomo.primal.methods._runner import Runner
from wpmec_pyomo.primal.model._data import Layout
from wpmec_pyomo.primal.model._sizes import Sizes
from wpmec_pyomo.proof._outcomes import Outcomes, certify_point, repair
from wpmec_pyomo.results._settings import Settings
from wpmec_pyomo.results._solution import Solution
from wpmec_pyomo.results._verdict import no_points, solutions, tightened, usable_prices
from wpmec_pyomo.scenario._scenario import Scenario
from wpmec_pyomo.scenario._values import Array

_MAX_ROUNDS = 300
_PATIENCE = 40
_ROUNDS_WITH_FIXED_BEAMS = 4
History = list[tuple[int, float | None, float]]


@unlogged_interrupt()
def solve(scenario: Scenario, settings: Settings) -> Solution:
    runner, batch = Runner(settings), Batch.of(scenario, scheme=settings.scheme)
    with runner.building():
        layout, sizes = Layout.of(batch), Sizes.estimate(batch)
        loads = LoadProblem(scenario, layout, sizes, runner)
        beams = None if batch.scheme.beams else BeamProblem(scenario, layout, sizes, runner)
    best = certify_point(batch, repair(batch, no_points(batch)), usable_prices(batch))
    history: History = []
    if beams is None:
        best = _with_fixed_beams(loads, best, history)
    else:
        best = tightened(batch, _with_cuts(loads, beams, best, history), settings)
    history[-1] = (len(history), best.total_bits.item(), best.upper_bound.item())
    answers = (loads.answer, *filter(None, [beams.answer] if beams else []))
    run = runner.run(
        loads.answer,
        iterations=len(history),
        history=tuple(history),
        solver_status=", ".join(answer.message for answer in answers),
        solver_bits=loads.best_claim[0],
        solver_violation=loads.best_claim[1],
        variables=sum(len(answer.values) for answer in answers),
        constraints=sum(answer.constraints for answer in answers),
    )
    return solutions([scenario], best, settings, [run])[0]


def _with_cuts(
    loads: LoadProblem, beams: BeamProblem, best: Outcomes, history: History
) -> Outcomes:
    batch, runner, settings = loads.batch, loads.runner, loads.runner.settings
    centre = query = _first_covariance(loads.sizes)
    reach, last_gain, polished = 0.5, 0, False
    for round_number in range(1, (settings.max_iterations or _MAX_ROUNDS) + 1):
        found = loads.solve(batch.basis @ psd_factor(query))
        if improved := found.total_bits[0] > best.total_bits[0]:
            centre, last_gain = query, round_number
        best = _combined(batch, best, found)
        if found.total_bits[0] > 0:
            beams.add_cut(found, loads.energy, improved)
        proposal = None if best.certified(settings.tolerance)[0] else beams.solve(best.gap[0])
        if proposal is not None:
            prices = usable_prices(batch, beams.blended_prices())
            best = _combined(batch, best, certify_point(batch, best.points, prices))
            # The cuts' own bound lags the allocation, so the prices get one push of their own.
            if not polished and best.gap[0] < 100 * settings.tolerance:
                best, polished = tightened(batch, best, settings), True
        history.append((round_number, best.total_bits.item(), best.upper_bound.item()))
        stuck = round_number - last_gain > _PATIENCE
        if proposal is None or best.certified(settings.tolerance)[0] or stuck or runner.out_of_time:
            break
        # v is infinitely steep at E_k = 0, so a query stops short of the proposal.
        reach = min(1.4 * reach, 0.9) if improved else max(reach / 2, 0.2)
        query = centre + reach * (proposal - centre)
    return best


def _with_fixed_beams(loads: LoadProblem, best: Outcomes, history: History) -> Outcomes:
    """One solve should do. Any further one is scaled around the best answer."""
    batch, settings = loads.batch, loads.runner.settings
    for round_number in range(1, _ROUNDS_WITH_FIXED_BEAMS + 1):
        best = tightened(batch, _combined(batch, best, loads.solve(batch.fixed_factor)), settings)
        history.append((round_number, best.total_bits.item(), best.upper_bound.item()))
        is_last = round_number == settings.max_iterations or loads.runner.out_of_time
        if best.certified(settings.tolerance)[0] or is_last:
            break
        loads.sizes = loads.sizes.around(best)
    return best


def _first_covariance(sizes: Sizes) -> Array:
    """A beam at every node, in proportion to the bits that it might compute."""
    directions, shares = sizes.batch.directions_in_span[0], sizes.bit_shares.copy()
    shares[0] = 1.0 if sizes.nodes[0]["idle"] else shares[0]
    covariance = (directions.T * shares) @ directions.conj()
    return covariance * sizes.problem.power / (np.trace(covariance).real or 1.0)


def _combined(batch: Batch, best: Outcomes, found: Outcomes) -> Outcomes:
    """The better allocation of the two, with the better prices of the two."""
    allocation = found if found.total_bits[0] > best.total_bits[0] else best
    proof = found if found.upper_bound[0] < best.upper_bound[0] else best
    if allocation is proof:
        return proof
    return certify_point(batch, allocation.points, proof.prices)
