# TRANSITIONAL
from wpmec_pyomo.scenario._keys import BLOCK_DURATION, MAX_POWER  # noqa: F401  # TRANSITIONAL
from wpmec_pyomo.scenario._scenario import Task, read_task  # noqa: F401  # TRANSITIONAL
