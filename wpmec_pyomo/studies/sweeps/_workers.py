"""Where chunks are solved: in this process, in local processes, or on a Dask cluster.

Only a few chunks are pending at a time, so memory does not grow with the length of a study.
"""

import concurrent.futures
import logging
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any

import loky
from loky.backend.context import LokyContext
from loky.backend.process import LokyProcess

from wpmec_pyomo._interrupts import HeldInterrupt
from wpmec_pyomo.scenario._errors import ScenarioError
from wpmec_pyomo.studies.sweeps._chunks import Chunk, Work, run_work
from wpmec_pyomo.studies.sweeps._generators import give_dask_its_own_generator

Workers = Callable[[Iterator[Work]], Iterator[Chunk]]
"""Solves each piece of work, and yields the chunks as they finish."""
_CONNECT_SECONDS = 5
_RESUME = "Finished chunks are saved; run the same command to resume"
logger = logging.getLogger("wpmec_pyomo")


def default_workers() -> int:
    return loky.cpu_count()


class _Process(LokyProcess):
    def kill(self) -> None:
        """Loky calls this if it has neither psutil nor pgrep, but its own raises on POSIX."""
        os.kill(self.pid, getattr(signal, "SIGKILL", signal.SIGTERM))


class _Context(LokyContext):
    Process = _Process


@contextmanager
def local_workers(workers: int) -> Iterator[Workers]:
    if workers <= 1:
        yield lambda work: map(run_work, work)
        return
    # Unlike multiprocessing, loky does not run the user's script again in each worker.
    pool = loky.ProcessPoolExecutor(
        workers,
        context=_Context(),
        initializer=_exit_with_parent,
        initargs=(os.getpid(),),
        env=dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1"),
    )

    # Ctrl-C inside a future's methods can leave its lock taken, and then the pool never stops.
    def submit(piece: Work) -> Any:
        with HeldInterrupt():
            return pool.submit(run_work, piece)

    def first_done(futures: set[Any]) -> set[Any]:
        with HeldInterrupt():
            return concurrent.futures.wait(futures, 0.2, "FIRST_COMPLETED").done

    # Without psutil or pgrep, loky warns that it cannot see the workers' own children.
    warnings.filterwarnings("ignore", "Failed to kill subprocesses", module="loky")
    try:
        yield lambda work: _as_completed(work, submit, first_done, lambda: 2 * workers)
        pool.shutdown()  # Killed workers would leak Pyomo's semaphores, with a warning.
    except concurrent.futures.BrokenExecutor:
        raise ChildProcessError(f"a worker died, perhaps out of memory. {_RESUME}") from None
    finally:
        pool.shutdown(kill_workers=True)


def _exit_with_parent(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.name == "posix":  # Elsewhere a process keeps the number of its dead parent.
        threading.Thread(target=watch, daemon=True).start()


@contextmanager
def dask_workers(scheduler: Any) -> Iterator[Workers]:
    """`scheduler` is an address, or a Client, which is left open."""
    try:
        import distributed
    except ImportError:
        raise ScenarioError('a cluster needs Dask; run pip install "dask[distributed]"') from None
    client = scheduler
    if not isinstance(scheduler, distributed.Client):
        try:
            client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError, AssertionError) as error:
            raise ScenarioError(
                f"cannot reach a Dask scheduler at {scheduler!r} ({error}). Start one with "
                "`dask scheduler`, and give the address that it prints"
            ) from None

    def submit(piece: Work) -> Any:
        # A closure keeps Dask from looking inside the work for tasks of its own.
        return client.submit(lambda: _run_on_dask(piece), key=f"wpmec-{os.urandom(12).hex()}")

    def first_done(futures: set[Any]) -> set[Any]:
        # distributed.wait works only with the default client, which this need not be.
        while not (done := {future for future in futures if future.done()}):
            time.sleep(0.01)
        return done

    def run(work: Iterator[Work]) -> Iterator[Chunk]:
        try:
            if not client.nthreads():
                logger.warning("The cluster has no workers yet; start some with `dask worker`.")
            yield from _as_completed(
                work, submit, first_done, lambda: 2 * len(client.nthreads()) + 4
            )
        except ScenarioError:
            raise
        except Exception as error:
            raise ChildProcessError(
                f"the cluster failed ({type(error).__name__}: {error}). Check that the scheduler "
                f"runs, and that it and every worker have wpmec-pyomo. {_RESUME}"
            ) from error

    try:
        yield run
    finally:
        if client is not scheduler:
            client.close()


def _run_on_dask(work: Work) -> Chunk:
    if work.policy:
        give_dask_its_own_generator()
    return run_work(work)


def _as_completed(
    work: Iterator[Work],
    submit: Callable[[Work], Any],
    first_done: Callable[[set[Any]], set[Any]],
    max_pending: Callable[[], int],
) -> Iterator[Chunk]:
    """The finished chunks in any order, with at most `max_pending()` submitted at a time."""
    pending: set[Any] = set()
    while True:
        pending |= {submit(piece) for piece in islice(work, max(max_pending() - len(pending), 0))}
        if not pending:
            return
        pending -= (done := first_done(pending))
        yield from (future.result() for future in done)
