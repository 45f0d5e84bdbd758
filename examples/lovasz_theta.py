"""A semidefinite program from graph theory: the Lovász number of the pentagon, which is √5."""

import pyomo.environ as pyo

import wpmec_pyomo.plugins  # noqa: F401
from wpmec_pyomo.cones import PSDCone

vertices = range(5)
model = pyo.ConcreteModel()
model.x = pyo.Var([(i, j) for i in vertices for j in vertices if i <= j])
matrix = [[model.x[min(i, j), max(i, j)] for j in vertices] for i in vertices]

model.semidefinite = PSDCone(matrix)
model.trace = pyo.Constraint(expr=sum(matrix[i][i] for i in vertices) == 1)
model.edges = pyo.Constraint(vertices, rule=lambda _, i: matrix[i][(i + 1) % 5] == 0)
model.theta = pyo.Objective(expr=sum(map(sum, matrix)), sense=pyo.maximize)

for solver in ("scs", "clarabel"):
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(model))
    print(f"{solver:9}{pyo.value(model.theta):.7f}")
