"""Write the NLP as an .nl file for any AMPL solver. Usage: write_nl.py [FILE]"""

import sys
from pathlib import Path

from pyomo.repn.plugins.nl_writer import NLWriter

import wpmec_pyomo as wp

path = Path(sys.argv[1] if len(sys.argv) > 1 else "wpmec.nl")
model = wp.build_model(wp.load_scenario(), "nlp")
# model.write(...) would leave the file in SI units, in which solvers get this problem wrong.
with path.open("w", newline="\n") as stream:
    # AMPL's library loses Jacobian entries of nested defined variables, so none is written.
    written = NLWriter().write(
        model, stream, scale_model=True, linear_presolve=False, export_defined_variables=False
    )

print(f"{path}: {len(written.variables)} variables, {len(written.constraints)} constraints")
print(f"Multiply the solver's objective by {1 / written.scaling.objectives[0]:.10g} to get bits.")
