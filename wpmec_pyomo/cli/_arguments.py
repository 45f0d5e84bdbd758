from wpmec_pyomo.cli import parser  # noqa: F401  # TRANSITIONAL
