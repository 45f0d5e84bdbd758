"""The dual methods, which need no Pyomo. The steps of the paper's algorithm are public."""

from wpmec_pyomo.dual._steps import DualProblem, Multipliers

__all__ = ["DualProblem", "Multipliers"]
