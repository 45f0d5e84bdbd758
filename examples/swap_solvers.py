"""One scenario as a cone program, as an NLP and by decomposition."""

import wpmec_pyomo as wp

scenario = wp.load_scenario()
for method, solver in [("conic", "scs"), ("conic", "clarabel"), ("nlp", "ipopt"), ("split", "scs")]:
    solution = wp.solve(scenario, method, solver)
    print(f"{method:6}{solver:9}{solution.status:9}{solution.total_bits:.3f} bits")
