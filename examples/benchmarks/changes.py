"""Random linear changes to draws of the paper's setting, solved and proved in both formulations.

Usage: changes.py [TRIALS]

Each trial adds one to four constraints, bounds or fixings, and half of them another objective.
All hold at a known allocation, so every changed model is feasible. Each is also solved sloppily
and read with perturbed duals, and no bound may then be beaten by a proved allocation.
"""

from common import setting  # isort: skip

import sys
from collections import Counter

import numpy as np
import pyomo.environ as pyo

import wpmec_pyomo as wp
import wpmec_pyomo.plugins

ROUTES = {"conic": "clarabel", "nlp": "wpmec.ipopt"}
SLOPPY = {
    "conic": dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-3),
    "nlp": {"tol": 1e-2, "compl_inf_tol": 1e-2},
}


def quantities(model, known: wp.Solution) -> dict[str, list]:
    """Each of the model's quantities, with its value when half of the known bits are computed."""
    spent = known.computing_energy + known.transmit_energy
    columns = {
        "bits": known.bits / 2,
        "slot": known.slots.ravel(),
        "spent": spent / 2,  # Energy is convex in the bits, so this is enough for them.
        "harvested": known.harvested_energy,
        "antenna_power": known.covariance.diagonal().real,
    }
    return {
        name: list(zip(model.component(name).values(), values.tolist(), strict=True))
        for name, values in columns.items()
    }


def change(model, known: wp.Solution, seed: int) -> None:
    rng, pools = np.random.default_rng(seed), quantities(model, known)
    model.mine = pyo.ConstraintList()

    def pick(*names: str) -> tuple:
        pool = pools[name := rng.choice(names)]
        return name, *pool[rng.integers(len(pool))]

    for kind in rng.choice(["row", "row", "row", "bound", "fix"], rng.integers(1, 5)):
        if kind == "row":
            terms = [pick(*pools) for _ in range(rng.integers(1, 4))]
            signs = [1 if name == "spent" else rng.choice([1, 1, -1]) for name, _, _ in terms]
            weights = signs * rng.uniform(0.2, 1, len(terms)) * 10 ** rng.uniform(-3, 3)
            weights /= [np.mean([size for _, size in pools[name]]) for name, _, _ in terms]
            _, parts, sizes = zip(*terms, strict=True)
            body = sum(w * part for w, part in zip(weights.tolist(), parts, strict=True))
            model.mine.add(body <= weights @ sizes + 0.1 * abs(weights) @ sizes)
        else:
            _, variable, size = pick("bits", "slot")
            size *= size > 1e-6  # An idle helper's load is 0.
            variable.fix(size) if kind == "fix" else variable.setub(size * rng.uniform(1, 2))

    total, aim = known.total_bits, rng.choice(["bits"] * 3 + ["weighted", "fair", "energy"])
    if aim != "bits":
        model.total_bits.deactivate()
    if aim == "weighted":
        weighted = sum(rng.uniform(0.2, 2) * bits for bits in model.bits.values())
        model.aim = pyo.Objective(expr=weighted, sense=pyo.maximize)
    elif aim == "fair":
        model.least = pyo.Var(bounds=(0, total))
        model.fair = pyo.Constraint(model.nodes, rule=lambda m, k: m.least <= m.bits[k])
        model.aim = pyo.Objective(expr=model.least, sense=pyo.maximize)
    elif aim == "energy":
        model.task = pyo.Constraint(expr=sum(model.bits.values()) >= total * rng.uniform(0.2, 0.45))
        model.aim = pyo.Objective(expr=sum(model.spent.values()))


def trial(scenario: wp.Scenario, seed: int) -> dict[str, bool]:
    known = wp.solve(scenario, scheme="equal-time")
    rng, proofs, rough = np.random.default_rng(seed), {}, []
    for formulation, solver in ROUTES.items():
        model = wp.build_model(scenario, formulation, basis="full")
        change(model, known, seed)
        sloppy = model.clone()
        pyo.SolverFactory(solver).solve(model)
        proofs[solver] = wp.read_solution(model).model_certificate
        for part, dual in list(model.dual.items()):
            model.dual[part] = dual * rng.normal(1, 0.1)
        pyo.SolverFactory(solver).solve(sloppy, options=SLOPPY[formulation])
        rough += [
            wp.read_solution(each, tolerance=0.5).model_certificate for each in (model, sloppy)
        ]
    proved = {name: proof for name, proof in proofs.items() if proof and proof.proves_optimal()}
    (objective,) = model.component_data_objects(pyo.Objective, active=True)
    values = [proof.objective for proof in proved.values()]
    agree = len(values) == 2 and abs(values[0] / values[1] - 1) <= 1e-6
    # A point that breaks a constraint by its `violation` may gain a little by that.
    beaten = any(
        int(objective.sense) * (other.bound - point.objective)
        > (1e-12 + 100 * point.violation) * abs(point.objective)
        for point in proved.values()
        for other in filter(None, [*proofs.values(), *rough])
    )
    marks = {f"proved with {solver}": solver in proved for solver in ROUTES.values()}
    return marks | {"both proved, and agreeing": agree, "a bound was beaten": beaten}


def main(trials: int = 200) -> Counter:
    counts: Counter = Counter()
    for seed, scenario in enumerate(wp.draw_scenarios(setting(), trials)):
        counts.update({mark: int(holds) for mark, holds in trial(scenario, seed).items()})
    for mark, count in counts.items():
        print(f"{mark:28}{count:5} of {trials}")
    return counts


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
