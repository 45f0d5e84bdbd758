"""The nlp formulation for the pyomo command. The objective is in bits.

pyomo solve models/nlp.py models/paper.dat --solver=wpmec.ipopt --transform=wpmec.equal_time
"""

import wpmec_pyomo as wp

model = wp.abstract_model("nlp")
