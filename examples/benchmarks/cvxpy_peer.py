"""The joint problem in CVXPY, scaled with care, as a fair peer.

It takes ideal devices and a weighted sum. The helpers are all peers, or all edge servers.
"""

import clarabel
import cvxpy as cp
import numpy as np
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones
from scipy.sparse import csc_matrix

import wpmec_pyomo as wp


def scaled_data(scenario: wp.Scenario) -> dict[str, np.ndarray]:
    """Energy in the most a node could harvest, Q in P, time in T, bits in each route's ceiling."""
    s, duration, users = scenario, scenario.block_duration, scenario.users or 1
    served, links = s.mains_powered.any(), np.atleast_2d(s.link_gains)
    channels = s.energy_channels[: users if served else None]
    gains = (abs(channels) ** 2).sum(axis=1)
    most = duration * s.max_power * s.harvest_efficiency[: len(gains)] * gains
    cpu_cost, nats = s.capacitance * s.cycles_per_bit**3, np.log(2) / (s.bandwidth * duration)
    cpu_unit = np.cbrt(most * duration**2 / cpu_cost[: len(gains)])
    up = duration * s.noise_power[users:] / links / most[:users, None]
    unit, data = np.log1p(1 / up) / nats, {}
    if not served:
        down = duration * s.noise_power[:users, None] / links / most[users:]
        unit = np.minimum(
            unit, np.minimum(cpu_unit[users:], np.log1p(1 / down) / s.result_ratio / nats)
        )
        data = {"cpu": (unit / cpu_unit[users:]) ** 3, "down": down}
        data["down_nats"] = nats * unit * s.result_ratio
    worth = s.weight[:, None] * np.column_stack([cpu_unit[:users], unit])
    g = channels / np.sqrt(gains)[:, None]
    outer = (g.conj()[:, :, None] * g[:, None, :]).reshape(len(g), -1)
    return data | {
        "worth": worth / worth.sum(),
        "up": up,
        "up_nats": nats * unit,
        "real": outer.real,
        "imag": outer.imag,
        "total": np.array(worth.sum()),
    }


def problem(data: dict, scenario: wp.Scenario) -> cp.Problem:
    """`data` holds arrays, or parameters of the same shapes. All constraints are vectorised."""
    (users, helpers), antennas = data["up"].shape, scenario.antennas
    if antennas == 1:
        power = cp.Variable(nonneg=True)
        harvested = power * data["real"][:, 0]
    else:
        block = cp.Variable((2 * antennas, 2 * antennas), PSD=True)
        # Any real PSD matrix of twice the size gives a Hermitian PSD Q in this way.
        x = block[:antennas, :antennas] + block[antennas:, antennas:]
        y = block[antennas:, :antennas] - block[:antennas, antennas:]
        harvested = data["real"] @ cp.vec(x, order="C") - data["imag"] @ cp.vec(y, order="C")
        power = cp.trace(block)
    bits, local = cp.Variable((users, helpers + 1), nonneg=True), cp.Variable(users)
    sent, constraints, slots = bits[:, 1:], [], []

    def stage(nats: object = None) -> cp.Variable:
        """The energy of a radio, or else of a CPU, on every link, in a slot of its own."""
        energy, slot = cp.Variable((users, helpers)), cp.Variable((users, helpers))
        slots.append(slot)
        if nats is None:
            constraints.append(cp.PowCone3D(energy, slot, sent, 1 / 3))
        else:
            constraints.append(cp.ExpCone(cp.multiply(nats, sent), slot, energy + slot))
        return energy

    spent = local + cp.sum(cp.multiply(data["up"], stage(data["up_nats"])), axis=1)
    if "down" in data:
        joules = cp.multiply(data["cpu"], stage()) + cp.multiply(
            data["down"], stage(data["down_nats"])
        )
        spent = cp.hstack([spent, cp.sum(joules, axis=0)])
    constraints += [cp.PowCone3D(local, np.ones(users), bits[:, 0], 1 / 3), spent <= harvested]
    busy = cp.sum(sum(slots), axis=0)
    constraints += (
        [busy + power <= 1] if scenario.charging == "time-shared" else [busy <= 1, power <= 1]
    )
    return cp.Problem(cp.Maximize(cp.sum(cp.multiply(data["worth"], bits))), constraints)


def _solve(model: cp.Problem, data: dict) -> float:
    try:
        model.solve(solver=cp.CLARABEL)
    except cp.SolverError:
        return np.nan
    return model.value * data["total"]


def solve_afresh(scenario: wp.Scenario) -> float:
    data = scaled_data(scenario)
    return _solve(problem(data, scenario), data)


class Compiled:
    """The same model with parameters, so that CVXPY compiles it once."""

    def __init__(self, scenario: wp.Scenario) -> None:
        self.parameters = {k: cp.Parameter(v.shape) for k, v in scaled_data(scenario).items()}
        self.model = problem(self.parameters, scenario)

    def solve(self, scenario: wp.Scenario) -> float:
        data = scaled_data(scenario)
        for key, parameter in self.parameters.items():
            parameter.value = data[key]
        return _solve(self.model, data)


class TunedClarabel:
    """Clarabel called directly: matrices ready, set-up left out, 1e-7, no iterative refinement."""

    def __init__(self, scenario: wp.Scenario) -> None:
        data = scaled_data(scenario)
        matrices = problem(data, scenario).get_problem_data(cp.CLARABEL)[0]
        settings = clarabel.DefaultSettings()
        settings.verbose = settings.iterative_refinement_enable = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-7
        size, cones = len(matrices["c"]), dims_to_solver_cones(matrices["dims"])
        program = (csc_matrix((size, size)), matrices["c"], matrices["A"], matrices["b"], cones)
        self.solver, self.unit = clarabel.DefaultSolver(*program, settings), data["total"]

    def solve(self) -> float:
        return -self.solver.solve().obj_val * self.unit
