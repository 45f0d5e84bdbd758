"""Cone constraints for any Pyomo model, solved by `SolverFactory("scs")` or `("clarabel")`.

Arguments are affine expressions or numbers, as in `model.c = ExpCone(model.x, 1, model.z)`.
Like a `Constraint`, a cone can be deactivated, and can take index sets and a rule:

    @model.ExpCone(model.links)
    def sending(m, k):
        return m.nats[k], m.time[k], m.time[k] + m.energy[k]
"""

from wpmec_pyomo.cones._component import Cone
from wpmec_pyomo.cones._kinds import ExpCone, HermitianCone, PowerCone, PSDCone, SecondOrderCone

__all__ = ["Cone", "ExpCone", "HermitianCone", "PSDCone", "PowerCone", "SecondOrderCone"]
