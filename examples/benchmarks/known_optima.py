"""Right, false and given-up verdicts of each plugin and of CVXPY, on models with known optima.

Usage: known_optima.py [SEEDS [DECADES]]

Each family states its model once, in natural units, through a `Builder`. The builder gives every
variable, row and objective its own random unit, by default from 1e-10 to 1e10.
"""

import contextlib
import io
import math
import sys
import warnings
from collections import Counter
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import numpy as np
import pyomo.environ as pyo

import wpmec_pyomo.plugins  # noqa: F401
from wpmec_pyomo import cones

Truth = float | str
"""The least cost, or "infeasible", "unbounded" or "no optimum"."""


class Builder:
    """Writes a Pyomo model: with cones for the cone solvers, and as algebra for Ipopt."""

    max_iterations: int | None = None

    def __init__(self, solver: str, seed: int, decades: float) -> None:
        self.solver, self.decades = solver, decades
        self.is_smooth = "ipopt" in solver
        self._units = np.random.default_rng([seed, 1])
        self.cost_unit = self.unit()
        self.model = pyo.ConcreteModel()
        self.model.x, self.model.rows = pyo.VarList(), pyo.ConstraintList()

    def unit(self) -> float:
        return float(10 ** self._units.uniform(-self.decades / 2, self.decades / 2))

    def variable(self, lower: float | None = None, upper: float | None = None) -> Any:
        unit, variable = self.unit(), self.model.x.add()
        variable.bounds = [None if end is None else end * unit for end in (lower, upper)]
        return variable / unit

    def variables(self, count: int, lower: float | None = None, upper: float | None = None) -> Any:
        return [self.variable(lower, upper) for _ in range(count)]

    def at_most(self, left: Any, right: Any) -> None:
        unit = self.unit()
        self.constrain(unit * left <= unit * right)

    def equal(self, left: Any, right: Any) -> None:
        unit = self.unit()
        self.constrain(unit * left == unit * right)

    def exponential(self, x: Any, z: Any) -> None:
        """exp(x) ≤ z."""
        if self.is_smooth:
            return self.at_most(pyo.exp(x), z)
        unit = self.unit()
        return self.cone(cones.ExpCone, unit * x, unit, unit * z)

    def cube(self, x: Any, z: Any) -> None:
        """x³ ≤ z, for x ≥ 0."""
        if self.is_smooth:
            return self.at_most(x**3, z)
        unit = self.unit()
        return self.cone(cones.PowerCone, unit**3 * z, 1, unit * x, 1 / 3)

    def product(self, u: Any, v: Any, least: float) -> None:
        """u·v ≥ least, for u, v ≥ 0, as the textbook's norm."""
        if self.is_smooth:
            return self.at_most(least, u * v)
        a, b = self.unit(), self.unit()
        root = 2 * math.sqrt(a * b * least)
        return self.cone(cones.SecondOrderCone, a * u + b * v, [root, a * u - b * v])

    def norm(self, xs: list[Any], t: Any) -> None:
        if self.is_smooth:
            self.at_most(0, t)
            return self.at_most(sum(x**2 for x in xs), t**2)
        unit = self.unit()
        return self.cone(cones.SecondOrderCone, unit * t, [unit * x for x in xs])

    def semidefinite(self, matrix: list[list[Any]]) -> None:
        d = [math.sqrt(self.unit()) for _ in matrix]
        rows = [[d[i] * d[j] * x for j, x in enumerate(row)] for i, row in enumerate(matrix)]
        self.cone(cones.PSDCone, rows)

    def minimise(self, cost: Any) -> None:
        sense = self._units.choice([1, -1]).item()
        self.model.cost = pyo.Objective(expr=sense * self.cost_unit * cost, sense=sense)

    def solve(self) -> Truth:
        """Any ending but the three verdicts is "given up"."""
        results = pyo.SolverFactory(self.solver).solve(
            self.model, max_iterations=self.max_iterations
        )
        word = str(results.solver.termination_condition)
        if word == "optimal":
            return self.model.cost() * int(self.model.cost.sense) / self.cost_unit
        return word if word in ("infeasible", "unbounded") else "given up"

    def constrain(self, relation: Any) -> None:
        self.model.rows.add(relation)

    def cone(self, kind: type, *arguments: Any) -> None:
        self.model.add_component(f"cone{len(self.model.component_map())}", kind(*arguments))


class CvxpyBuilder(Builder):
    """Writes the same model, in the same units, for CVXPY with its default settings."""

    def __init__(self, solver: str, seed: int, decades: float) -> None:
        import cvxpy

        super().__init__(solver, seed, decades)
        self.cp, self.rows = cvxpy, []

    def variable(self, lower: float | None = None, upper: float | None = None) -> Any:
        unit, variable = self.unit(), self.cp.Variable()
        self.rows += [] if lower is None else [variable >= lower * unit]
        self.rows += [] if upper is None else [variable <= upper * unit]
        return variable / unit

    def constrain(self, relation: Any) -> None:
        self.rows.append(relation)

    def cone(self, kind: type, *arguments: Any) -> None:
        cp = self.cp
        makers = {
            cones.ExpCone: cp.ExpCone,
            cones.PowerCone: cp.PowCone3D,
            cones.SecondOrderCone: lambda t, xs: cp.SOC(t, cp.hstack(xs)),
            cones.PSDCone: lambda matrix: cp.bmat(matrix) >> 0,
        }
        self.rows.append(makers[kind](*arguments))

    def minimise(self, cost: Any) -> None:
        self.problem = self.cp.Problem(self.cp.Minimize(self.cost_unit * cost), self.rows)

    def solve(self) -> Truth:
        """An "inaccurate" status counts as given up."""
        quiet = contextlib.redirect_stdout(io.StringIO())
        with contextlib.suppress(self.cp.SolverError), warnings.catch_warnings(), quiet:
            warnings.simplefilter("ignore")
            self.problem.solve(solver=self.solver.upper())
        word = self.problem.status
        if word == "optimal":
            return self.problem.objective.value / self.cost_unit
        return word if word in ("infeasible", "unbounded") else "given up"


def dot(weights: Any, xs: list[Any]) -> Any:
    return sum(float(weight) * x for weight, x in zip(weights, xs, strict=True) if weight)


def _planted(b: Builder, rng: Any, curvature: Any = 0, shift: float = 0) -> Truth:
    """A sparse LP or QP around a point that meets the optimality conditions, some degenerately."""
    a = rng.normal(size=(5, 6)) * (rng.random((5, 6)) < 0.7) + np.eye(5, 6)
    best = rng.uniform(0.5, 2, 6) * (np.arange(6) < 4)
    prices = rng.uniform(0.5, 2, 5) * (np.arange(5) < 3)
    reduced = rng.uniform(0.5, 2, 6) * (best == 0) * (rng.random(6) < 0.8)
    slacks = rng.uniform(0.5, 2, 5) * (prices == 0) * (rng.random(5) < 0.8)
    origin = shift * rng.uniform(0.5, 1, 6)
    xs = [
        b.variable(at, at + 10 ** rng.uniform(1, 9) if rng.random() < 0.3 else None) - at
        for at in origin.tolist()
    ]
    for number, (row, end) in enumerate(zip(a, a @ best - slacks, strict=True)):
        (b.at_most if number else b.equal)(float(end), dot(row, xs))
    costs = prices @ a + reduced
    squares = [(x - at) ** 2 for x, at in zip(xs, best.tolist(), strict=True)]
    constant = 1 + abs(costs @ best) - costs @ best
    b.minimise(dot(costs, xs) + dot(curvature * np.ones(6), squares) + float(constant))
    return costs @ best + constant


def linear(b: Builder, rng: Any) -> Truth:
    return _planted(b, rng)


def quadratic(b: Builder, rng: Any) -> Truth:
    return _planted(b, rng, 10 ** rng.uniform(-2, 2, 6))


def far_linear(b: Builder, rng: Any) -> Truth:
    return _planted(b, rng, shift=10 ** rng.uniform(3, 7))


def penalty(b: Builder, rng: Any) -> Truth:
    """The cheapest plants meet a demand, and what they cannot meet costs up to 1e12."""
    prices, demand, fine = (
        np.sort(rng.uniform(0.01, 1, 4)),
        rng.uniform(0.5, 4.5),
        10 ** rng.uniform(4, 12),
    )
    supply, unserved = b.variables(4, 0, 1), b.variable(0)
    b.at_most(demand, sum(supply) + unserved)
    b.minimise(dot(prices, supply) + fine * unserved)
    return prices @ np.clip(demand - np.arange(4), 0, 1) + fine * max(demand - 4, 0)


def exact_fit(b: Builder, rng: Any) -> Truth:
    """Least squares, or least absolute errors, with a minimum of 0."""
    a, best, xs = rng.normal(size=(5, 3)), rng.normal(size=3), b.variables(3)
    errors = [dot(row, xs) - float(row @ best) for row in a]
    if rng.random() < 0.5:
        b.minimise(sum(error**2 for error in errors))
        return 0.0
    sizes = b.variables(5)
    for error, size in zip(errors, sizes, strict=True):
        b.at_most(error, size), b.at_most(-error, size)
    b.minimise(sum(sizes))
    return 0.0


def far_disc(b: Builder, rng: Any) -> Truth:
    """The point of a disc that is nearest to a target, up to 1e7 radii from the origin."""
    centre, way = 10 ** rng.uniform(2, 7) * rng.uniform(0.5, 1, 2), rng.normal(size=2)
    distance, xs = rng.uniform(1.5, 4), b.variables(2)
    target = centre + distance * way / np.linalg.norm(way)
    inside, away = ([x - float(c) for x, c in zip(xs, at, strict=True)] for at in (centre, target))
    if rng.random() < 0.5:
        b.at_most(sum(x**2 for x in inside), 1)
        b.minimise(sum(x**2 for x in away))
        return (distance - 1) ** 2
    b.at_most(sum(x**2 for x in inside), 1)
    b.norm(away, length := b.variable())
    b.minimise(length)
    return distance - 1


def cubic_energy(b: Builder, rng: Any) -> Truth:
    """CPUs share a load, each at a cubic cost, and dropping some of it has a large price."""
    weights, load = 10 ** rng.uniform(-1, 1, 3), rng.uniform(1, 3)
    speeds, watts, dropped = b.variables(3, 0, 3), b.variables(3, 0), b.variable(0)
    b.at_most(load, sum(speeds) + dropped)
    for speed, power in zip(speeds, watts, strict=True):
        b.cube(speed, power)
    b.minimise(dot(weights, watts) + 10 ** rng.uniform(3, 9) * dropped)
    return load**3 / np.sum(weights**-0.5) ** 2


def water_filling(b: Builder, rng: Any) -> Truth:
    gains, level = 10 ** rng.uniform(-1, 3, 4), rng.uniform(1, 3)
    gains[0] = max(gains[0], 2)
    best, powers, rates = np.maximum(level - 1 / gains, 0), b.variables(4, 0), b.variables(4)
    b.at_most(sum(powers), float(best.sum()))
    for gain, power, rate in zip(gains.tolist(), powers, rates, strict=True):
        b.exponential(rate, 1 + gain * power)
    b.minimise(-sum(rates))
    return -np.log1p(gains * best).sum()


def delays(b: Builder, rng: Any) -> Truth:
    """Jobs share a server: the least delay at a given speed, or the reverse."""
    cycles, speeds, seconds = rng.uniform(0.2, 2, 3), b.variables(3, 0), b.variables(3, 0)
    for work, speed, delay in zip(cycles.tolist(), speeds, seconds, strict=True):
        b.product(speed, delay, work)
    limited, cost = (speeds, seconds) if rng.random() < 0.5 else (seconds, speeds)
    b.at_most(sum(limited), 2)
    b.minimise(sum(cost))
    return np.sqrt(cycles).sum() ** 2 / 2


def eigenvalue(b: Builder, rng: Any) -> Truth:
    """The least tr(C·X) with X ⪰ 0 and tr X = 1. Ipopt gets Rayleigh's quotient."""
    root = rng.normal(size=(3, 3))
    c = root @ root.T + 0.1 * np.eye(3)
    if b.is_smooth:
        v = b.variables(3, -2, 2)
        b.at_most(0.1, dot(np.linalg.eigh(c)[1][:, 0], v))
        x = [[p * q for p in v] for q in v]
    else:
        entries = {(i, j): b.variable() for i in range(3) for j in range(i + 1)}
        b.semidefinite(x := [[entries[max(i, j), min(i, j)] for j in range(3)] for i in range(3)])
    b.equal(sum(x[i][i] for i in range(3)), 1)
    b.minimise(sum(dot(row, entries) for row, entries in zip(c, x, strict=True)))
    return np.linalg.eigvalsh(c)[0]


def infeasible(b: Builder, rng: Any) -> Truth:
    """A demand that is from 0.1 % to 100 % beyond a budget, a ball or a cubic law."""
    xs, kind, excess = b.variables(3, 0), rng.integers(3), 1 + 10 ** rng.uniform(-3, 0)
    if kind == 0:
        b.at_most(dot([1, *rng.uniform(1, 2, 2)], xs), 3)
    elif kind == 1:
        b.at_most(sum(x**2 for x in xs), 3)
    else:
        b.at_most(sum(watts := b.variables(3, 0)), 3)
        for x, power in zip(xs, watts, strict=True):
            b.cube(x, power)
    b.at_most(3 * excess, sum(xs))
    b.minimise(dot(rng.normal(size=3), xs))
    return "infeasible"


def unbounded(b: Builder, rng: Any) -> Truth:
    """An LP with a ray, or the same with a far bound that ends it, or a rate with no budget."""
    (x, y, z), kind, slope = b.variables(3, 0), rng.integers(3), rng.uniform(0.5, 2)
    if kind == 2:
        b.exponential(x, 1 + 100 * y)
        b.minimise(z - x)
        return "no optimum"
    b.at_most(x, slope * y + 1), b.at_most(1, z + x)
    b.minimise(z + slope / 2 * y - x)
    if kind == 0:
        return "unbounded"
    b.at_most(y, far := 10 ** rng.uniform(3, 12))
    return -slope / 2 * far - 1


Family = Callable[[Builder, Any], Truth]
FAMILIES: tuple[Family, ...] = (
    linear, quadratic, far_linear, penalty, exact_fit, far_disc,
    cubic_energy, water_filling, delays, eigenvalue, infeasible, unbounded,
)  # fmt: skip


def mark(family: Family, builder: Builder, seed: int) -> str:
    """Whether the verdict is "right", "false" or "given up". An optimum may be off by 1e-4."""
    truth, found = family(builder, np.random.default_rng(seed)), builder.solve()
    if found == "given up":
        return "right" if truth == "no optimum" else "given up"
    if isinstance(truth, str) or isinstance(found, str):
        is_right = found == truth or (truth, found) == ("no optimum", "unbounded")
    else:
        is_right = abs(found - truth) <= (1e-4 * abs(truth) or 1e-6)
    return "right" if is_right else "false"


def tally(kind: type[Builder], solver: str, seeds: range, decades: float = 20) -> Counter[str]:
    return Counter(mark(f, kind(solver, seed, decades), seed) for f in FAMILIES for seed in seeds)


def main(seeds: int = 25, decades: int = 20) -> None:
    contenders = [(name, Builder, name) for name in ("clarabel", "scs", "wpmec.ipopt")]
    if find_spec("cvxpy"):
        contenders.append(("CVXPY + Clarabel", CvxpyBuilder, "clarabel"))
    words = ("right", "false", "given up")
    print(f"{'':18}" + "".join(f"{word:>10}" for word in words))
    for label, kind, solver in contenders:
        counts = tally(kind, solver, range(seeds), decades)
        print(f"{label:18}" + "".join(f"{counts[word]:10}" for word in words), flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
