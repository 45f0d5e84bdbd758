import sys

from wpmec_pyomo.files import _results
from wpmec_pyomo.files._results import *  # noqa: F403  # TRANSITIONAL

sys.modules[__name__] = _results  # TRANSITIONAL: tests patch this module
