from wpmec_pyomo.studies._comparisons import Comparison, compare  # noqa: F401  # TRANSITIONAL
