"""The joint problem in CVXPY, scaled with care, as a fair peer."""

import clarabel
import cvxpy as cp
import numpy as np
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones
from scipy.sparse import csc_matrix

import wpmec_pyomo as wp


def scaled_data(scenario: wp.Scenario) -> dict[str, np.ndarray]:
    """Energy in the most a node could harvest, Q in P, time in T, bits in each node's ceiling."""
    s, duration = scenario, scenario.block_duration
    gains = (abs(s.energy_channels) ** 2).sum(axis=1)
    most = duration * s.max_power * s.harvest_efficiency * gains
    cpu_cost, nats = s.capacitance * s.cycles_per_bit**3, np.log(2) / (s.bandwidth * duration)
    up = duration * s.noise_power[1:] / s.link_gains / most[0]
    down = duration * s.noise_power[0] / s.link_gains / most[1:]
    unit = np.cbrt(most * duration**2 / cpu_cost)
    links = np.minimum(np.log1p(1 / up), np.log1p(1 / down) / s.result_ratio) / nats
    unit[1:] = np.minimum(unit[1:], links)
    g = s.energy_channels / np.sqrt(gains)[:, None]
    outer = (g.conj()[:, :, None] * g[:, None, :]).reshape(len(g), -1)
    return {
        "worth": unit / unit.sum(),
        "cpu": cpu_cost * unit**3 / duration**2 / most,
        "up": up,
        "down": down,
        "up_nats": nats * unit[1:],
        "down_nats": nats * unit[1:] * s.result_ratio,
        "real": outer.real,
        "imag": outer.imag,
        "total": np.array(unit.sum()),
    }


def problem(data: dict, antennas: int) -> cp.Problem:
    """`data` holds arrays, or parameters of the same shapes. All constraints are vectorised."""
    nodes = data["worth"].shape[0]
    block = cp.Variable((2 * antennas, 2 * antennas), PSD=True)
    # Any real PSD matrix of twice the size gives a Hermitian PSD Q in this way.
    x = block[:antennas, :antennas] + block[antennas:, antennas:]
    y = block[antennas:, :antennas] - block[:antennas, antennas:]
    harvested = data["real"] @ cp.vec(x, order="C") - data["imag"] @ cp.vec(y, order="C")
    bits, slots = cp.Variable(nodes, nonneg=True), cp.Variable((nodes - 1, 3))
    cubic, up, down = cp.Variable(nodes), cp.Variable(nodes - 1), cp.Variable(nodes - 1)
    sending = cp.hstack([data["up"] @ up, cp.multiply(data["down"], down)])
    constraints = [
        cp.PowCone3D(cubic, cp.hstack([1, slots[:, 1]]), bits, 1 / 3),
        cp.ExpCone(cp.multiply(data["up_nats"], bits[1:]), slots[:, 0], up + slots[:, 0]),
        cp.ExpCone(cp.multiply(data["down_nats"], bits[1:]), slots[:, 2], down + slots[:, 2]),
        cp.multiply(data["cpu"], cubic) + sending <= harvested,
        cp.sum(slots, axis=1) <= 1,
        cp.trace(block) <= 1,
    ]
    return cp.Problem(cp.Maximize(data["worth"] @ bits), constraints)


def _solve(model: cp.Problem, data: dict) -> float:
    try:
        model.solve(solver=cp.CLARABEL)
    except cp.SolverError:
        return np.nan
    return model.value * data["total"]


def solve_afresh(scenario: wp.Scenario) -> float:
    data = scaled_data(scenario)
    return _solve(problem(data, scenario.antennas), data)


class Compiled:
    """The same model with parameters, so that CVXPY compiles it once."""

    def __init__(self, scenario: wp.Scenario) -> None:
        self.parameters = {k: cp.Parameter(v.shape) for k, v in scaled_data(scenario).items()}
        self.model = problem(self.parameters, scenario.antennas)

    def solve(self, scenario: wp.Scenario) -> float:
        data = scaled_data(scenario)
        for key, parameter in self.parameters.items():
            parameter.value = data[key]
        return _solve(self.model, data)


class TunedClarabel:
    """Clarabel called directly: matrices ready, set-up left out, 1e-7, no iterative refinement."""

    def __init__(self, scenario: wp.Scenario) -> None:
        data = scaled_data(scenario)
        matrices = problem(data, scenario.antennas).get_problem_data(cp.CLARABEL)[0]
        settings = clarabel.DefaultSettings()
        settings.verbose = settings.iterative_refinement_enable = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-7
        size, cones = len(matrices["c"]), dims_to_solver_cones(matrices["dims"])
        program = (csc_matrix((size, size)), matrices["c"], matrices["A"], matrices["b"], cones)
        self.solver, self.unit = clarabel.DefaultSolver(*program, settings), data["total"]

    def solve(self) -> float:
        return -self.solver.solve().obj_val * self.unit
