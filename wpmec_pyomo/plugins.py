"""Importing this module registers the package's solvers and transformations with Pyomo.

Solvers: `scs`, `clarabel`, `wpmec.ipopt`. There is a transformation for each baseline, as in
`wpmec.equal_time` and `wpmec.user_beam`. `wpmec.binary` and `wpmec.paired` add binary variables.
"""

import wpmec_pyomo.primal.model._schemes
import wpmec_pyomo.solvers._conic
import wpmec_pyomo.solvers._ipopt  # noqa: F401

__all__: list[str] = []
