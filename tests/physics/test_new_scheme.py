"""A scheme is data: one more row serves every method and command."""

from support import python

PROGRAM = """
from wpmec_pyomo.physics import _schemes as s

s.BASELINES = (
    s.Scheme("first-helper", beams=lambda channels, users: channels[:, 1, :, None]),
    *s.BASELINES,
    s.Scheme("long-compute", slots=(0.1, 0.8, 0.1)),
)
s.SCHEME_NAMES += ("first-helper", "long-compute")

import numpy as np
import pyomo.environ as pyo

import wpmec_pyomo as wp
import wpmec_pyomo.plugins
from wpmec_pyomo.cli import main

scenario, name = wp.load_scenario(), "first-helper+long-compute"
routes = [("dual",), ("conic", "clarabel"), ("nlp",), ("split", "clarabel")]
found = [wp.solve(scenario, *route, scheme=name) for route in routes]
model = wp.build_model(scenario)
for part in ("first_helper", "long_compute"):
    pyo.TransformationFactory(f"wpmec.{part}").apply_to(model)
pyo.SolverFactory("clarabel").solve(model)
found.append(wp.Solution.from_dict(wp.read_solution(model).to_dict()))
g = scenario.energy_channels[1]
for solution in found:
    assert (solution.status, solution.scheme) == ("optimal", name)
    assert abs(solution.total_bits / found[0].total_bits - 1) < 1e-6
    assert np.allclose(solution.slots, [0.01, 0.08, 0.01])
    assert np.allclose(solution.covariance, 3 * np.outer(g, g.conj()) / np.vdot(g, g))
assert wp.check(scenario, wp.solve(scenario).allocation, name).status == "infeasible"
assert main(["solve", "--scheme", name]) == 0
"""


def test_a_new_scheme_is_one_row():
    assert "first-helper+long-compute scheme" in python("-c", PROGRAM)
