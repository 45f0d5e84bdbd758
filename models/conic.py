"""The conic formulation for the pyomo command. The objective is in bits.

pyomo solve models/conic.py models/paper.dat --solver=scs --transform=wpmec.equal_time
"""

import wpmec_pyomo as wp

model = wp.abstract_model("conic")
