"""Importing this module registers the package's solvers and transformations with Pyomo.

Solvers: `scs`, `clarabel`, `wpmec.ipopt`. Transformations: `wpmec.equal_time`, `wpmec.local_only`.
"""

import wpmec_pyomo.primal._schemes
import wpmec_pyomo.solvers._conic
import wpmec_pyomo.solvers._ipopt  # noqa: F401

__all__: list[str] = []
