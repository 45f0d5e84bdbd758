"""Run a study, or the paper's three."""

import tempfile
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path
from typing import Any

from wpmec_pyomo.files._disk import PathLike
from wpmec_pyomo.files._documents import parse_toml
from wpmec_pyomo.files._scenarios import Source, packaged_text
from wpmec_pyomo.files._studies import Study, load_study
from wpmec_pyomo.methods._table import make_settings
from wpmec_pyomo.physics._allocation import Allocation
from wpmec_pyomo.results._settings import Settings
from wpmec_pyomo.results._solution import Solution
from wpmec_pyomo.scenario._errors import ScenarioError, located
from wpmec_pyomo.scenario._limits import require_at_most
from wpmec_pyomo.scenario._scenario import Scenario
from wpmec_pyomo.scenario._values import read_count
from wpmec_pyomo.studies.sweeps import _workers
from wpmec_pyomo.studies.sweeps._job import Job
from wpmec_pyomo.studies.sweeps._policies import read_policies
from wpmec_pyomo.studies.sweeps._sources import running
from wpmec_pyomo.studies.sweeps._tables import Sweep

FIGURES = ("block-duration", "transmitter-distance", "user-distance")
DEFAULT_CROSS_CHECKS = 6
_MOST_WORKERS = 1024


def sweep(
    study: Source,
    out: PathLike | None = None,
    *,
    method: str | None = None,
    solver: str | None = None,
    tolerance: float | None = None,
    draws: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    cross_checks: int = DEFAULT_CROSS_CHECKS,
    policies: Mapping[str, Callable[[Scenario], Allocation | Solution]] | None = None,
) -> Sweep:
    """Run a study file, or a mapping with the same keys. Arguments replace the study's values.

    With `out`, tables and plots are saved there; an interrupted run resumes, and a study that
    has grown keeps its rows. The work goes to `workers` local processes (by default one for each
    core), or to a Dask `scheduler`, which is an address or a `Client`. `cross_checks` rows are
    solved again through Pyomo. Each of `policies` is scored on the same draws, under its name.
    """
    loaded = load_study(study, draws, seed)
    settings = _settings(loaded, method, solver, tolerance)
    own = read_policies({} if policies is None else policies)
    with ExitStack() as stack:
        for policy in own.values():
            stack.enter_context(running(policy.code, policy.fingerprint))
        if is_kept := out is not None:
            folder = Path(out)
        else:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="wpmec-sweep-")))
        job = Job(loaded, folder, settings, own)
        (found,) = _run_all([job], workers, scheduler, cross_checks, plot=is_kept)
        if not is_kept:
            _, _, found.folder = found.results, found.nodes, None
        return found


def figures(
    out: PathLike,
    *,
    draws: int | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    cross_checks: int = DEFAULT_CROSS_CHECKS,
) -> dict[str, Sweep]:
    """Run the paper's three studies, each into a folder of its own under `out`."""
    studies = {name: load_study(parse_toml(packaged_text(name)), draws) for name in FIGURES}
    jobs = [Job(s, Path(out) / name, _settings(s), {}) for name, s in studies.items()]
    return dict(zip(FIGURES, _run_all(jobs, workers, scheduler, cross_checks), strict=True))


def _settings(
    study: Study,
    method: str | None = None,
    solver: str | None = None,
    tolerance: float | None = None,
) -> Settings:
    if method is None and solver is None:
        method, solver = study.method, study.solver
        with located(study.label), located("sweep.method"):
            make_settings(method, solver)
    tolerance = study.tolerance if tolerance is None else tolerance
    return make_settings(method, solver, tolerance=tolerance)


def _run_all(
    jobs: list[Job], workers: int | None, scheduler: Any, cross_checks: int, plot: bool = True
) -> list[Sweep]:
    with located("cross_checks"):
        cross_checks = read_count(cross_checks)
    if scheduler is not None and workers is not None:
        raise ScenarioError("give either workers or a scheduler, not both")
    waiting = [job for job in jobs if not job.folder.finished]
    pool: AbstractContextManager[_workers.Run]
    if is_remote := scheduler is not None:
        pool = _workers.cluster(scheduler)
    else:
        with located("workers"):
            count = _workers.default_workers() if workers is None else read_count(workers, least=1)
            require_at_most(count, _MOST_WORKERS, "workers")
        for job in waiting:
            job.rehearse()
        count = min(count, max((job.most_chunks for job in waiting), default=0))
        pool, is_remote = _workers.local(count), count > 1
    for job in waiting if is_remote else ():
        job.policies = {name: policy.packed() for name, policy in job.policies.items()}
    with pool as run:
        return [job.run(run, cross_checks, plot) for job in jobs]
