# TRANSITIONAL: a test patches `_SHELF`, which is now `_cache._CACHE`.
import sys
from types import ModuleType

from wpmec_pyomo.primal.model import _cache

_SHELF = property(lambda _: _cache._CACHE, lambda _, models: setattr(_cache, "_CACHE", models))
sys.modules[__name__].__class__ = type("Forwarder", (ModuleType,), {"_SHELF": _SHELF})
