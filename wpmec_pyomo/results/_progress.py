"""A line on the terminal for a solve that takes more than a few seconds."""

import math
import sys
import threading
import time
from typing import Any

_QUIET_SECONDS = 3.0
_TICK_SECONDS = 0.5


class _Ticker:
    """One thread for the whole process, since starting one costs more than a small solve."""

    def __init__(self) -> None:
        self.method, self.start, self.detail = "", math.inf, ""
        self.shown, self.lock = False, threading.Lock()
        self.thread: threading.Thread | None = None

    def run(self) -> None:
        while True:
            time.sleep(_TICK_SECONDS)
            with self.lock:
                if (seconds := time.monotonic() - self.start) > _QUIET_SECONDS:
                    self.shown = True
                    self.write(f"Solving by {self.method}: {seconds:.0f} s{self.detail}")

    @staticmethod
    def write(line: str) -> None:
        print(f"\r{line:72}\r", end="", file=sys.stderr, flush=True)


_TICKER = _Ticker()


class Progress:
    """Round a solve in the main thread. It shows nothing unless standard error is a terminal."""

    def __init__(self, method: str, wanted: bool = True) -> None:
        self.method = method
        self.active = wanted and _is_main() and sys.stderr is not None and sys.stderr.isatty()

    def __enter__(self) -> None:
        if self.active:
            _TICKER.method, _TICKER.start, _TICKER.detail = self.method, time.monotonic(), ""
            if _TICKER.thread is None:
                _TICKER.thread = threading.Thread(target=_TICKER.run, daemon=True)
                _TICKER.thread.start()

    def __exit__(self, *_: Any) -> None:
        if self.active:
            with _TICKER.lock:
                if _TICKER.shown:
                    _TICKER.write("")
                _TICKER.start, _TICKER.shown = math.inf, False


def report_progress(iteration: int, gap: float) -> None:
    if _is_main():
        _TICKER.detail = f", iteration {iteration:,}" + (f", gap {gap:.0e}" if gap < 1 else "")


def _is_main() -> bool:
    return threading.current_thread() is threading.main_thread()
