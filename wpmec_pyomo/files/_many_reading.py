from wpmec_pyomo.files._results import ManyFile, open_many  # noqa: F401  # TRANSITIONAL
