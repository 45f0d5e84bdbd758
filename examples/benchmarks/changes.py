"""Random linear changes to models, solved and proved in both formulations.

Usage: changes.py [DRAWS [NETWORKS]]

The models are draws of the paper's setting, and then small random networks under random schemes.
Each trial adds one to four constraints, bounds or fixings, and half of them another objective.
All hold at a known allocation, so every changed model is feasible. Each is also solved sloppily
and read with perturbed duals, and no bound may then be beaten by a feasible allocation.
"""

from common import peers_setting, setting  # isort: skip

import sys
from collections import Counter
from collections.abc import Iterable

import numpy as np
import pyomo.environ as pyo
from wide_scenarios import with_limits

import wpmec_pyomo as wp
import wpmec_pyomo.plugins

ROUTES = {"conic": "clarabel", "nlp": "wpmec.ipopt"}
SLOPPY = {
    "conic": dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-3),
    "nlp": {"tol": 1e-2, "compl_inf_tol": 1e-2},
}
SCHEMES = ("joint",) * 4 + ("isotropic", "user-beam", "equal-time", "offload-only")
SCHEMES += ("isotropic+equal-time", "local-only")


def network(seed: int) -> tuple[wp.Scenario, str]:
    """The paper's devices with any weights, servers, charging and objective, and a scheme."""
    rng = np.random.default_rng([seed, 1])
    users, helpers, antennas = rng.integers((2, 1, 1), (5, 3, 4)).tolist()
    scenario = wp.load_scenario(peers_setting(users, helpers, antennas), draw=seed).replace(
        weight=rng.uniform(0.3, 3, users),
        mains_powered=(rng.random(helpers) < 0.4).tolist(),
        charging=str(rng.choice(["separate-band", "time-shared", "time-shared"])),
        objective=str(rng.choice(["sum", "max-min"])),
    )
    return with_limits(scenario, rng) if seed % 2 else scenario, str(rng.choice(SCHEMES))


def quantities(model, known: wp.Solution) -> dict[str, list]:
    """Each of the model's quantities, with its value when half of the known bits are computed."""
    spent = known.computing_energy + known.transmit_energy
    share = known.charging_time / known.scenario.block_duration
    covariance, channels = share * known.covariance, known.scenario.energy_channels
    columns = {
        "bits": known.bits / 2,
        "slot": known.slots,
        "spent": spent / 2,  # Energy is convex in the bits, so this is enough for them.
        "harvested": known.harvested_energy,
        "antenna_power": covariance.diagonal().real,
    }
    if known.scenario.users:
        columns |= {
            "bits_per_user": known.bits_per_user / 2,
            "fair_bits": known.objective / 2,
            "charging_time": known.charging_time,
            "received": np.einsum("kn,nm,km->k", channels.conj(), covariance, channels).real,
            "sent_power": covariance.trace().real,
        }
    if not model.power_budget.active:  # The scheme has fixed the beams.
        del columns["antenna_power"], columns["sent_power"]
    pools = {}
    for name, values in columns.items():
        if (part := model.component(name)) is not None and np.any(values):
            is_by_node = name in ("spent", "harvested", "received")
            values = values[list(part)] if is_by_node else np.ravel(values)
            pools[name] = list(zip(part.values(), values.tolist(), strict=True))
    return pools


def change(model, known: wp.Solution, seed: int) -> None:
    rng, pools = np.random.default_rng(seed), quantities(model, known)
    model.mine, convex = pyo.ConstraintList(), {"spent": 1, "fair_bits": -1}
    if set(known.scenario.harvester) != {"linear"}:
        convex["harvested"] = -1
    of_scheme = {id(v) for v in model.component_data_objects(pyo.Var) if v.fixed}

    def pick(*names: str) -> tuple:
        pool = pools[name := rng.choice([name for name in names if name in pools])]
        return name, *pool[rng.integers(len(pool))]

    for kind in rng.choice(["row", "row", "row", "bound", "fix"], rng.integers(1, 5)):
        if kind == "row":
            terms = [pick(*pools) for _ in range(rng.integers(1, 4))]
            signs = [convex.get(name) or rng.choice([1, 1, -1]) for name, _, _ in terms]
            weights = signs * rng.uniform(0.2, 1, len(terms)) * 10 ** rng.uniform(-3, 3)
            weights /= [np.mean([size for _, size in pools[name]]) for name, _, _ in terms]
            _, parts, sizes = zip(*terms, strict=True)
            body = sum(w * part for w, part in zip(weights.tolist(), parts, strict=True))
            model.mine.add(body <= weights @ sizes + 0.1 * abs(weights) @ sizes)
        else:
            _, variable, size = pick("bits", "slot", "charging_time")
            size *= size > 1e-6  # An idle helper's load is 0.
            if id(variable) in of_scheme:
                model.mine.add(sum(model.bits.values()) >= known.total_bits / 4)
            else:
                variable.fix(size) if kind == "fix" else variable.setub(size * rng.uniform(1, 2))

    total, aim = known.total_bits, rng.choice(["bits"] * 3 + ["weighted", "fair", "energy"])
    if aim != "bits":
        next(model.component_objects(pyo.Objective)).deactivate()
    if aim == "weighted":
        weighted = sum(rng.uniform(0.2, 2) * bits for bits in model.bits.values())
        model.aim = pyo.Objective(expr=weighted, sense=pyo.maximize)
    elif aim == "fair":
        model.least = pyo.Var(bounds=(0, total))
        shares = model.bits_per_user if known.scenario.users else model.bits
        model.fair = pyo.Constraint(list(shares), rule=lambda m, k: m.least <= shares[k])
        model.aim = pyo.Objective(expr=model.least, sense=pyo.maximize)
    elif aim == "energy":
        model.task = pyo.Constraint(expr=sum(model.bits.values()) >= total * rng.uniform(0.2, 0.45))
        model.aim = pyo.Objective(expr=sum(model.spent.values()))


def trial(scenario: wp.Scenario, scheme: str, seed: int) -> dict[str, bool]:
    parts = [part for part in scheme.split("+") if part != "joint"]
    has_slots = {"equal-time", "local-only"} & set(parts)
    known = wp.solve(scenario, scheme=scheme if has_slots else "+".join([*parts, "equal-time"]))
    rng, proofs, rough = np.random.default_rng(seed), {}, []
    for formulation, solver in ROUTES.items():
        model = wp.build_model(scenario, formulation, basis="full")
        for part in parts:
            pyo.TransformationFactory(f"wpmec.{part.replace('-', '_')}").apply_to(model)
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
    found = [proof for proof in (*proofs.values(), *rough) if proof]
    beaten = any(
        int(objective.sense) * (other.bound - point.objective)
        > (1e-12 + 100 * point.violation) * abs(point.objective)
        for point in found
        for other in found
        if point.violation <= 1e-6
    )
    marks = {f"proved with {solver}": solver in proved for solver in ROUTES.values()}
    return marks | {"both proved, and agreeing": agree, "a bound was beaten": beaten}


def report(title: str, problems: Iterable[tuple[wp.Scenario, str]]) -> Counter:
    counts: Counter = Counter()
    for seed, problem in enumerate(problems):
        counts.update({mark: int(holds) for mark, holds in trial(*problem, seed).items()})
    for mark, count in counts.items():
        print(f"{title:10}{mark:28}{count:5} of {seed + 1}")
    return counts


def main(draws: int = 200, networks: int = 200) -> Counter:
    scenarios = wp.draw_scenarios(setting(), draws) if draws else ()
    counts = report("one user", ((scenario, "joint") for scenario in scenarios))
    counts.update(report("networks", map(network, range(networks))))
    return counts


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
