# TRANSITIONAL
from wpmec_pyomo.primal.model._build import abstract_model  # noqa: F401  # TRANSITIONAL
