"""The responses and the smooth dual problem against finite differences."""

import numpy as np
import pytest
from support import networks

import wpmec_pyomo as wp
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.proof import _responses as responses
from wpmec_pyomo.proof import _smooth_dual as smooth
from wpmec_pyomo.proof._dual_layout import new_smooth_dual, set_up

STEP = 1e-5
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def converged(route, prices, barrier, duration):
    """The smoothed profit at the user's, the worker's and the bit's price, with its derivatives."""
    (found,) = np.zeros(1, responses.RESPONSE)
    responses.reset_response(route, found, duration)
    fixed, (user, worker, value) = route["fixed_slots"], prices
    respond = responses.respond_in_fixed_slots if fixed else responses.respond_in_free_slots
    for _ in range(4):  # Each call goes on from the last.
        respond(route, found, user / value, worker / value, barrier / value)
    logarithm = np.log(found["log_argument"] / (1 if fixed else value))
    hessian = found["hessian"] + np.tril(found["hessian"], -1).T
    profit = value * found["profit"] + barrier * logarithm
    return profit, value * found["gradient"], value * hessian, found["drift"].copy()


@pytest.mark.parametrize("scheme", ["joint", "equal-time"])
@pytest.mark.parametrize("scenario", networks(6, most_users=2, most_helpers=2))
def test_a_responses_derivatives(scenario, scheme):
    best, network = wp.solve(scenario, scheme=scheme), Batch.of(scenario, scheme=scheme).network
    for route in network.routes[network.routes["max_bits"] > 0]:
        user, worker = route["user"], route["worker"]
        prices = np.array([*best.energy_prices[[user, worker]], best.bit_prices[user]])
        barrier = 0.01 * prices[2] * route["max_bits"] / network.duration
        _, gradient, hessian, drift = converged(route, prices, barrier, network.duration)
        size = np.abs(gradient).max()
        for i, change in enumerate(STEP * np.eye(3)):
            up, down = (
                converged(route, prices * (1 + s * change), barrier, network.duration)
                for s in (1, -1)
            )
            assert (up[0] - down[0]) / (2 * STEP) == pytest.approx(gradient[i], abs=1e-4 * size)
            slopes = (up[1] / (1 + change) - down[1] / (1 - change)) / (2 * STEP)
            assert slopes == pytest.approx(hessian[i], rel=1e-3, abs=1e-4 * size)
        up, down = (
            converged(route, prices, barrier * (1 + s * STEP), network.duration) for s in (1, -1)
        )
        slopes = (up[1] - down[1]) / (2 * STEP)
        assert slopes == pytest.approx(barrier * drift, rel=1e-3, abs=1e-4 * size)


@pytest.mark.parametrize("scheme", ["joint", "isotropic+equal-time"])
@pytest.mark.parametrize("scenario", networks(6, seed=1, most_users=3, most_helpers=2))
def test_the_lagrangians_derivatives(scenario, scheme):
    best, batch = (
        wp.solve(scenario, scheme=scheme, tolerance=0.05),
        Batch.of(scenario, scheme=scheme),
    )
    network, rate = batch.network, best.objective / scenario.block_duration
    dual = set_up(network, new_smooth_dual(batch.nodes, batch.routes))
    prices, constraints, size = dual.prices, dual.constraints, len(dual.prices)
    bit = np.append(best.bit_prices, np.zeros(batch.helpers))
    kinds = [best.energy_prices / 2, best.energy_prices / 2, bit, np.full(batch.nodes, rate)]
    values = np.array(kinds)[prices["kind"], prices["node"]]
    constraints["weight"] = constraints["multiplier"] = np.linspace(0.2, 0.4, len(constraints))
    constraints["slack"] = np.inf  # So that the Hessian is the Lagrangian's alone.

    def slopes_at(trial):
        prices["trial"] = trial
        for _ in range(4):
            smooth.respond(network, dual, 0.01 * rate)
        smooth.evaluate(network, dual, 0.01 * rate, 0.0)
        smooth.add_gradients(dual, slopes := np.append(-prices["demand"], 0.0))
        return values * slopes[:size], constraints["value"].copy()

    slopes_at(values)
    smooth.add_hessian(dual, lower := np.zeros((size + 1, size + 1)), 0)
    hessian, jacobian = (
        (lower + np.tril(lower, -1).T)[:size, :size],
        np.zeros((len(constraints), size + 1)),
    )
    for c, row in enumerate(constraints):
        entries = dual.entries[row["first"] : row["end"]]
        jacobian[c, entries["price"]] = entries["relative_slope"]
    for p, change in enumerate(STEP * np.eye(size)):
        up, down = slopes_at(values * (1 + change)), slopes_at(values * (1 - change))
        for exact, above, below in zip((hessian[p], jacobian[:, p]), up, down, strict=True):
            scale = np.abs(exact).max(initial=0.0)
            assert (above - below) / (2 * STEP) == pytest.approx(
                exact, abs=2e-3 * scale + 1e-7 * rate
            )
