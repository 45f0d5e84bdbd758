# TRANSITIONAL
from wpmec_pyomo.scenario._errors import (  # noqa: F401  # TRANSITIONAL
    LARGEST_MAGNITUDE,
    MAX_ANTENNAS,
    MAX_DRAWS,
    MAX_HELPERS,
    SMALLEST_MAGNITUDE,
    require_at_most,
)
