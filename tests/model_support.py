"""What the tests of Pyomo models share."""

import pyomo.environ as pyo
import pytest

import wpmec_pyomo as wp
import wpmec_pyomo.plugins

SOLVERS = {"conic": "clarabel", "nlp": "wpmec.ipopt"}
each_formulation = pytest.mark.parametrize("formulation", SOLVERS)
# On the default draw, each of these costs or adds bits.
LIMITS = {
    "max_cpu_frequency": [7e7, None, 6e7, None],
    "max_transmit_power": [6e-5, 1e-6, None, None],
    "circuit_power": [1e-5, None, 2e-5, None],
    "stored_energy": [None, None, None, 1e-6],
    "harvester": ["rational", "clipped", "linear", "rational"],
    "saturation_power": [2e-4, 1e-5, None, 2e-5],
    "snr_gap": 2.0,
}


def transformation(scheme):
    return pyo.TransformationFactory(f"wpmec.{scheme.replace('-', '_')}", exception=True)


def aim(m, expression, sense=pyo.maximize):
    m.total_bits.deactivate()
    m.aim = pyo.Objective(expr=expression, sense=sense)


def limit(m, expression):
    m.mine = pyo.Constraint(expr=expression)


def solved(model, **keywords):
    solver = SOLVERS["nlp" if hasattr(model, "v_real") else "conic"]
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(model, **keywords))
    return wp.read_solution(model)
