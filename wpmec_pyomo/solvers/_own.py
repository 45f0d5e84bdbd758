"""The package's own plugins, whatever other packages have registered under their names."""

import os

from wpmec_pyomo.solvers._base import PluginSolver
from wpmec_pyomo.solvers._conic import SCS, Clarabel
from wpmec_pyomo.solvers._ipopt import Ipopt


def own_solver(name: str, ipopt: str | os.PathLike[str] | None = None) -> PluginSolver | None:
    """None for a name that is not one of ours. `ipopt` is a route or an executable."""
    if name in ("ipopt", "wpmec.ipopt"):
        return Ipopt(executable=ipopt)
    kind = {"scs": SCS, "clarabel": Clarabel}.get(name)
    return None if kind is None else kind()
