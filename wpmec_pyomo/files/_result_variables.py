from wpmec_pyomo.files._results import CHANNELS, GAINS, without_channels  # noqa: F401  # TRANSITIONAL
