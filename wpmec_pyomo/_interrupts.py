"""Keep Ctrl-C working around compiled code that would drop or garble it."""

import atexit
import ctypes
import logging
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from types import FrameType
from typing import Any, TypeVar

Result = TypeVar("Result")


class HeldInterrupt:
    """Inside this context the program's own handler still runs, but what it raises is held.

    The code inside polls `pending` or calls `check`. Leaving the context raises it in any case,
    in place of any error that the interruption caused.
    """

    def __init__(self) -> None:
        self.pending: BaseException | None = None
        self._lets_through = False
        self._handler: Any = None

    def __enter__(self) -> "HeldInterrupt":
        handler = signal.getsignal(signal.SIGINT)
        if callable(handler) and threading.current_thread() is threading.main_thread():
            self._handler = handler
            signal.signal(signal.SIGINT, self._hold)
        return self

    def __exit__(self, *_: object) -> None:
        if self._handler is not None and signal.getsignal(signal.SIGINT) == self._hold:
            signal.signal(signal.SIGINT, self._handler)
        self.check()

    def letting_through(self, work: Callable[[], Result]) -> Result:
        """Also raise at once during some work, which may watch for Python's exceptions.

        Never on the way into or out of the context, which would leave this handler in place.
        """
        try:
            self._lets_through = True
            self.check()
            return work()
        finally:
            self._lets_through = False

    def check(self) -> None:
        if self.pending is not None:
            raise self.pending from None

    def wait_for(self, work: Callable[[], Result]) -> Result:
        """Run a long compiled call in a thread, which an interrupt leaves to finish by itself."""
        future: Future[Result] = Future()

        def run() -> None:
            try:
                future.set_result(work())
            except BaseException as error:
                future.set_exception(error)

        (thread := threading.Thread(target=run, daemon=True)).start()
        try:
            while not wait([future], timeout=0.1).done:
                self.check()
        except BaseException:
            atexit.register(_exit_beside, thread)
            raise
        return future.result()

    def _hold(self, number: int, frame: FrameType | None) -> None:
        try:
            self._handler(number, frame)
        except BaseException as error:
            self.pending = error
            if self._lets_through:
                self._lets_through = False  # The clean-up on the way out must not be cut short.
                raise


@contextmanager
def unlogged_interrupt() -> Iterator[None]:
    """Pyomo logs whatever stops a rule as an error in the model, even Ctrl-C."""

    def is_an_error(_: logging.LogRecord) -> bool:
        return not isinstance(sys.exception(), KeyboardInterrupt)

    (logger := logging.getLogger("pyomo.core")).addFilter(is_an_error)
    try:
        yield
    finally:
        logger.removeFilter(is_an_error)


def _exit_beside(thread: threading.Thread) -> None:
    """C++ destructors would crash a thread that still runs. Skip them, or else wait for it."""
    libc = ctypes.CDLL(None) if sys.platform == "linux" and thread.is_alive() else None
    if libc is not None and hasattr(libc, "on_exit"):
        libc.on_exit(libc._exit, None)  # This runs after Python's own clean-up, with its status.
    else:
        thread.join()
