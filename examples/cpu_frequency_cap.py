"""Add a constraint of one's own, the same line in both formulations, and prove each answer."""

import pyomo.environ as pyo

import wpmec_pyomo as wp
import wpmec_pyomo.plugins

HIGHEST_FREQUENCY = 50e6
scenario = wp.load_scenario()
bits_per_second = HIGHEST_FREQUENCY / scenario.cycles_per_bit[1]

for formulation, solver in [("conic", "clarabel"), ("nlp", "wpmec.ipopt")]:
    model = wp.build_model(scenario, formulation)
    # Helper 1 computes in its slot 2. Multiplied out, its frequency cap is linear.
    model.cpu_cap = pyo.Constraint(expr=model.bits[1] <= bits_per_second * model.slot[1, 2])
    pyo.SolverFactory(solver).solve(model)
    solution = wp.read_solution(model)
    print(
        f"{formulation:6}{solution.status:11}{solution.total_bits:.3f} bits, "
        f"helper 1 at {solution.cpu_frequencies[1] / 1e6:.3f} MHz"
    )
    # "restricted" compares it with the uncapped problem. The capped one has a proof of its own.
    proof = solution.model_certificate
    verdict = "proved optimal" if proof.proves_optimal() else "not proved"
    print(f"      {verdict}: with the cap, no allocation computes more than {proof.bound:.3f}")
