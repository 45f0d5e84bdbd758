"""Compile scalar functions with Numba, and keep them in its cache. Importing this imports Numba."""

import hashlib
import logging
import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.extending import overload, register_jitable

from wpmec_pyomo._interrupts import HeldInterrupt
from wpmec_pyomo.physics import _scalar

logger = logging.getLogger("wpmec_pyomo")
# No fused multiply-adds and no reordering, so that the digits are the interpreter's.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}
_SOURCES = ("physics/*.py", "proof/*.py", "dual/_kernel/*.py")
_ONE_AT_A_TIME = threading.RLock()
_registered: set[Callable[..., Any]] = set()
_loaded: list[Any] = []


class _NotCachedError(Exception):
    pass


class _FirstCompile(event.Listener):
    """Numba raises its compile event only when the cache has nothing."""

    def __init__(self, may_compile: bool) -> None:
        self.may_compile, self.thread, self.started = may_compile, threading.get_ident(), False

    def on_start(self, _: object) -> None:
        if self.started or threading.get_ident() != self.thread:
            return
        if not self.may_compile:
            raise _NotCachedError
        self.started = True
        logger.warning("Compiling the fast solver. It takes about a minute, once.")

    def on_end(self, _: object) -> None:
        pass


class _BetweenPasses(event.Listener):
    """LLVM's callbacks would drop Ctrl-C, so it is held until the compiler's next pass."""

    def __init__(self, interrupt: HeldInterrupt) -> None:
        self.interrupt, self.thread = interrupt, threading.get_ident()

    def on_start(self, _: object) -> None:
        if threading.get_ident() == self.thread:
            self.interrupt.check()

    def on_end(self, _: object) -> None:
        pass


def compiled(function: Callable[..., Any], example: tuple[Any, ...], may_compile: bool) -> Any:
    """The function for arguments like these, or None if it is not cached and may not compile."""
    with _ONE_AT_A_TIME, warnings.catch_warnings():
        warnings.simplefilter("ignore", numba.NumbaWarning)
        _register()
        signature = tuple(map(numba.typeof, example))
        dispatcher = _dispatcher(function)
        try:
            with (
                HeldInterrupt() as interrupt,
                event.install_listener("numba:run_pass", _BetweenPasses(interrupt)),
                event.install_listener("numba:compile", _FirstCompile(may_compile)),
            ):
                dispatcher.compile(signature)
        except _NotCachedError:
            return None
        _loaded.append(dispatcher)  # It owns what the machine code refers to.
        # Without Numba's check of the argument types, which takes longer than a small solve.
        return dispatcher.get_overload(signature)


def _dispatcher(function: Callable[..., Any]) -> Any:
    dispatcher = numba.njit(function, nogil=True, **_OPTIONS)
    try:
        dispatcher.enable_caching()
        dispatcher._cache = _ForgivingCache(dispatcher._cache)
    except (OSError, RuntimeError):
        _warn_of_no_cache()
    return dispatcher


class _ForgivingCache:
    """Numba's cache, except that a damaged one is rebuilt and a failed write is only reported.

    Numba's own key covers one source file, so we add a digest of them all.
    """

    def __init__(self, inner: Any) -> None:
        self._inner, own_key = inner, inner._index_key
        inner._index_key = lambda *arguments: (*own_key(*arguments), _source_digest())

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return self._inner.load_overload(*arguments)
        except Exception:  # Unpickling damaged bytes can raise anything.
            with suppress(OSError):
                self._inner.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        try:
            self._inner.save_overload(*arguments)
        except Exception:  # It reads the index first.
            _warn_of_no_cache()


@cache
def _warn_of_no_cache() -> None:
    logger.warning(
        "The compiled solver cannot be saved for later runs. "
        "To keep it, set NUMBA_CACHE_DIR to a writable folder."
    )


@cache
def _source_digest() -> str:
    root = Path(__file__).parent.parent
    paths = sorted(path for pattern in _SOURCES for path in root.glob(pattern))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()


def _register() -> None:
    """Tell Numba of the functions that were marked since the last call."""

    def new(functions: Any) -> list[Any]:
        found = [function for function in functions if function not in _registered]
        _registered.update(found)
        return found

    for function in new(_scalar.SCALAR):
        # Counting references to arrays costs more than the arithmetic on a 4 × 4 matrix.
        register_jitable(_nrt=False, **_OPTIONS)(function)
    for function in new(_scalar.INLINED):
        register_jitable(_nrt=False, forceinline=True, **_OPTIONS)(function)
    for function in new(_scalar.ALLOCATING):
        register_jitable(_nrt=True, **_OPTIONS)(function)
    for function in new(_scalar.INTERPRETED):
        _stand_in(function, _called_back(function), _nrt=True)
    for function in new(_scalar.COMPILED_AS):
        _stand_in(function, _scalar.COMPILED_AS[function], _nrt=False)


def _stand_in(function: Callable[..., Any], body: Callable[..., Any], **options: Any) -> None:
    # Symbols are named after this, and code from two caches must not give one name two meanings.
    body.__qualname__ = f"{function.__name__}_compiled"
    overload(function, jit_options=_OPTIONS | options, strict=False)(lambda *_: body)


def _called_back(function: Callable[..., float]) -> Callable[..., float]:
    def call(*arguments: Any) -> float:
        with numba.objmode(result="float64"):
            result = function(*arguments)
        return result

    return call
