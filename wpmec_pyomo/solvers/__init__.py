"""Pyomo solver plugins for any model. Internal: use them through `SolverFactory`."""

import os

from wpmec_pyomo.solvers._base import PluginSolver


def own_solver(name: str, ipopt: str | os.PathLike[str] | None = None) -> PluginSolver | None:
    """This package's plugin, even if another has taken its name; None for any other name.

    `ipopt` is a route or an executable.
    """
    from wpmec_pyomo.solvers._conic import SCS, Clarabel
    from wpmec_pyomo.solvers._ipopt import Ipopt

    if name in ("ipopt", "wpmec.ipopt"):
        return Ipopt(executable=ipopt)
    kind = {"scs": SCS, "clarabel": Clarabel}.get(name)
    return None if kind is None else kind()
