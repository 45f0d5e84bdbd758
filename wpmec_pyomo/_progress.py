"""What long work shows on standard error, if that is a terminal: a line for each job under way."""

import os
import sys
import threading
import time
from typing import Any

_TICK_SECONDS = 0.2
_LOCK = threading.Lock()
_jobs: list["Progress"] = []
_display: Any = None
_drawer: threading.Thread | None = None
"""One thread for the whole process, since starting one costs more than a small solve."""


class Progress:
    """A job of the main thread, which is shown once it has taken `delay` seconds.

    With a `total` it has a bar and the time left, and otherwise the time that it has taken.
    """

    def __init__(self, title: str, total: int | None = None, done: int = 0, delay: float = 0.0):
        self.title, self.total, self.done, self.delay = title, total, done, delay
        self.detail, self._row = "", None

    def advance(self, count: int) -> None:
        self.done += count

    def __enter__(self) -> "Progress":
        global _drawer
        self._start = time.monotonic()
        if _is_main() and sys.stderr is not None and sys.stderr.isatty():
            _jobs.append(self)
            if _drawer is None:
                (_drawer := threading.Thread(target=_keep_drawing, daemon=True)).start()
            if not self.delay:
                _draw()
        return self

    def __exit__(self, *_: object) -> None:
        global _display
        if self not in _jobs:
            return
        with _LOCK:
            _jobs.remove(self)
            if self._row is not None:
                _display.remove_task(self._row)
                if not _display.tasks:
                    _display.stop()
                    _display = None


def report_iteration(iteration: int, gap: float) -> None:
    """Show how far the innermost job's solver has come."""
    if _jobs and _jobs[-1].total is None and _is_main():
        _jobs[-1].detail = f", iteration {iteration:,}" + (f", gap {gap:.0e}" if gap < 1 else "")


def _is_main() -> bool:
    return threading.current_thread() is threading.main_thread()


def _keep_drawing() -> None:
    while True:
        time.sleep(_TICK_SECONDS)
        _draw()


def _draw() -> None:
    global _display
    with _LOCK:
        for job in _jobs:
            if (seconds := time.monotonic() - job._start) >= job.delay:
                _display = _display or _new_display()
                if job._row is None:
                    job._row = _display.add_task(job.title, total=job.total, completed=job.done)
                text = job.title if job.total else f"{job.title}: {seconds:.0f} s{job.detail}"
                _display.update(job._row, description=text, completed=job.done)
        if _display is not None:
            _display.refresh()


def _new_display() -> Any:
    from rich import progress
    from rich.console import Console

    class WhereCounted(progress.ProgressColumn):
        def __init__(self, column: progress.ProgressColumn) -> None:
            super().__init__()
            self.column = column

        def render(self, task: progress.Task) -> Any:
            return self.column(task) if task.total else ""

    counted = (
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(),
        progress.TextColumn("left"),
    )
    display = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        *map(WhereCounted, counted),
        console=Console(stderr=True),
        auto_refresh=False,
        transient=True,
        redirect_stdout=False,
    )
    display.start()
    return display


def _forget_after_fork() -> None:
    global _LOCK, _display, _drawer
    _LOCK, _display, _drawer = threading.Lock(), None, None
    _jobs.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_after_fork)
