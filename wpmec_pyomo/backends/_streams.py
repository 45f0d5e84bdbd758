"""Silence a solver that prints through Python's streams, without silencing other threads."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_SWAPPING = threading.Lock()


class _Filter:
    def __init__(self, stream: Any) -> None:
        self.stream = stream
        self.muted_threads: list[int] = []

    def write(self, text: str) -> int:
        is_muted = threading.get_ident() in self.muted_threads or self.stream is None
        return len(text) if is_muted else self.stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)


@contextmanager
def muted(name: str, is_wanted: bool = True) -> Iterator[None]:
    """Drop what this thread writes to "stdout" or "stderr". The last to leave restores it.

    Use it inside a `HeldInterrupt`, or Ctrl-C could leave the stream muted.
    """
    if not is_wanted:
        yield
        return
    with _SWAPPING:
        if not isinstance(shared := getattr(sys, name), _Filter):
            setattr(sys, name, shared := _Filter(shared))
        shared.muted_threads.append(threading.get_ident())
    try:
        yield
    finally:
        with _SWAPPING:
            shared.muted_threads.remove(threading.get_ident())
            if not shared.muted_threads and getattr(sys, name) is shared:
                setattr(sys, name, shared.stream)
