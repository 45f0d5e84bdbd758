"""Run a study, or the paper's three: find the missing rows, have them solved, write the tables."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from wpmec_pyomo._progress import Progress
from wpmec_pyomo.dual._fast import compile_kernels
from wpmec_pyomo.files._disk import PathLike
from wpmec_pyomo.files._documents import parse_toml
from wpmec_pyomo.files._scenarios import Source, load_scenario, packaged_text
from wpmec_pyomo.files._studies import VALUE, Study, load_study
from wpmec_pyomo.methods._table import make_settings, require_able, solve_batch
from wpmec_pyomo.physics._batch import Batch
from wpmec_pyomo.physics._schemes import JOINT
from wpmec_pyomo.results._settings import Settings
from wpmec_pyomo.scenario._errors import ScenarioError, located, require_at_most, require_choice
from wpmec_pyomo.scenario._scenario import Scenario, draw
from wpmec_pyomo.scenario._values import read_count
from wpmec_pyomo.scenario._version import package_version
from wpmec_pyomo.studies.plots._files import draw_sweep, has_picture, options_of
from wpmec_pyomo.studies.sweeps._aggregation import write_tables
from wpmec_pyomo.studies.sweeps._checkpoints import Checkpoints, result_columns
from wpmec_pyomo.studies.sweeps._chunks import SHORT_CHUNK, Chunk, Work, chunk_length
from wpmec_pyomo.studies.sweeps._folder import SweepFolder, temporary_folder
from wpmec_pyomo.studies.sweeps._policies import Policy, read_policies
from wpmec_pyomo.studies.sweeps._policy_code import stable_fingerprint
from wpmec_pyomo.studies.sweeps._tables import Sweep
from wpmec_pyomo.studies.sweeps._workers import (
    Workers,
    dask_workers,
    default_workers,
    local_workers,
)

FIGURES = ("block-duration", "transmitter-distance", "user-distance")
DEFAULT_CROSS_CHECKS = 6
_MAX_WORKERS = 1024
_CHUNK_SECONDS = 0.5
logger = logging.getLogger("wpmec_pyomo")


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
    policies: Mapping[str, Callable[[Scenario], Any]] | None = None,
    rerun: Collection[str] = (),
) -> Sweep:
    """Run a Monte-Carlo study: solve each scheme at each swept value, over many channel draws.

    Parameters
    ----------
    study : path or mapping
        A scenario file with a ``[sweep]`` table, or a mapping with the same keys.
    out : path, optional
        A folder for the tables and plots. An interrupted run resumes there, and a study that has
        grown solves only its new rows.
    method, solver, tolerance : optional
        As for `solve`. They replace the study's.
    draws : int, optional
        The number of draws at each value, in place of the study's.
    seed : int, optional
        The seed of the fading, in place of the study's.
    workers : int, optional
        The number of local processes. By default, one for each core.
    scheduler : str or distributed.Client, optional
        A Dask cluster to run on, in place of `workers`.
    cross_checks : int, default 6
        How many rows to solve again by another method, through Pyomo.
    policies : mapping of str to callable, optional
        Functions of a `Scenario`, by name. Each returns an `Allocation`, a `Solution`, or a dict
        with ``"routes"``, ``"factor"`` or both, for which the rest is solved. It is run on the same
        draws, and scored against the optimum of the study's first scheme if that is "binary" or
        "paired", and otherwise of the joint design.
    rerun : list of str, optional
        Policies whose rows in `out` are to be replaced, as after an edit. The other rows stay.

    Returns
    -------
    Sweep

    Raises
    ------
    ScenarioError
        If the study or an argument is invalid, or if `out` is in use, was edited, or holds
        anything but this study or a part of it.
    ChildProcessError
        If a worker or the cluster is lost. Finished chunks stay in `out`.
    """
    loaded = load_study(study, draws, seed)
    settings = _settings(loaded, method, solver, tolerance)
    own = read_policies({} if policies is None else policies)
    rerun = [rerun] if isinstance(rerun, str) else list(rerun)
    for name in rerun:
        with located("rerun"):
            if not own:
                raise ScenarioError("has no effect, as no policy is given")
            require_choice("policy", name, own)
    with ExitStack() as stack:
        for policy in own.values():
            stack.enter_context(stable_fingerprint(policy.code, policy.fingerprint))
        is_kept = out is not None
        folder = stack.enter_context(temporary_folder()) if out is None else Path(out)
        job = _SweepJob(loaded, folder, settings, own, rerun)
        (found,) = _run_all([job], workers, scheduler, cross_checks, plot=is_kept)
        if not is_kept:  # Read the remaining tables before their folder is deleted.
            _ = found.results, found.nodes
            found.folder = None
        return found


def figures(
    out: PathLike,
    *,
    draws: int | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    cross_checks: int = DEFAULT_CROSS_CHECKS,
) -> dict[str, Sweep]:
    """Run the paper's three studies.

    Parameters
    ----------
    out : path
        Each study is saved in a folder of its own under this one, as by `sweep`.
    draws : int, optional
        The number of draws at each value. By default 1,000.
    workers : int, optional
        The number of local processes. By default, one for each core.
    scheduler : str or distributed.Client, optional
        A Dask cluster to run on, in place of `workers`.
    cross_checks : int, default 6
        How many rows to solve again by another method, through Pyomo.

    Returns
    -------
    dict of str to Sweep
        Under ``"block-duration"``, ``"transmitter-distance"`` and ``"user-distance"``.

    Raises
    ------
    ScenarioError, ChildProcessError
        As `sweep` does.
    """
    studies = {name: load_study(parse_toml(packaged_text(name)), draws) for name in FIGURES}
    jobs = [_SweepJob(s, Path(out) / name, _settings(s), {}) for name, s in studies.items()]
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
    return make_settings(
        method, solver, scheme=study.reference, tolerance=tolerance, keep_tree=False
    )


def _run_all(
    jobs: list[_SweepJob], workers: int | None, scheduler: Any, cross_checks: int, plot: bool = True
) -> list[Sweep]:
    with located("cross_checks"):
        cross_checks = read_count(cross_checks)
    if scheduler is not None and workers is not None:
        raise ScenarioError("give either workers or a scheduler, not both")
    unfinished = [job for job in jobs if not job.folder.finished]
    if is_remote := scheduler is not None:
        pool = dask_workers(scheduler)
    else:
        with located("workers"):
            count = default_workers() if workers is None else read_count(workers, least=1)
            require_at_most(count, _MAX_WORKERS, "workers")
        for job in unfinished:
            job.warm_up()
        count = min(count, max((job.max_chunks for job in unfinished), default=0))
        pool, is_remote = local_workers(count), count > 1
    for job in unfinished if is_remote else ():
        job.policies = {name: policy.pickled() for name, policy in job.policies.items()}
    with pool as started:
        return [job.run(started, cross_checks, plot) for job in jobs]


class _SweepJob:
    """One study in one folder."""

    def __init__(
        self,
        study: Study,
        path: Path,
        settings: Settings,
        policies: dict[str, Policy],
        rerun: Collection[str] = (),
    ) -> None:
        """Checks everything, and writes nothing."""
        if policies and study.least:
            raise ScenarioError("policies: are scored in bits, so the study cannot have a [task]")
        for name in study.labels:
            # The study may be run without the policies that it labels.
            if name not in (*study.schemes, *policies):
                logger.warning("sweep.labels: this run has no scheme or policy named %r.", name)
        self.study, self.settings, self.policies = study, settings, policies
        self._lengths = []
        for point in study.points:
            description = point.describe()
            (scenario,) = draw(description, range(1))
            for scheme in study.schemes:
                require_able(replace(settings, scheme=scheme), scenario)
            self._lengths.append(
                chunk_length(description, point.task, settings.method, study.schemes)
            )
        self._policy_lengths = dict.fromkeys(policies, SHORT_CHUNK)
        self._reported: set[str] = set()
        self.folder = SweepFolder(path, study, settings, policies, rerun)

    @property
    def max_chunks(self) -> int:
        lengths = [*self._lengths, *[SHORT_CHUNK] * (len(self._lengths) * len(self.policies))]
        return sum(-(-self.study.draws // length) for length in lengths)

    def warm_up(self) -> None:
        """Compile before the workers start, and find a missing solver before writing anything."""
        if self.settings.method == "dual" or self.policies:
            compile_kernels()
        solve_batch(Batch.of(load_scenario()), replace(self.settings, scheme=JOINT, tolerance=0.5))

    def run(self, workers: Workers, cross_checks: int, plot: bool) -> Sweep:
        folder = self.folder
        with folder.locked():
            if not folder.finished:
                checkpoints = folder.resume()
                self._solve(workers, checkpoints)
                failures: dict[str, str] = {}
                with folder.publishing(failures) as draft:
                    failures |= write_tables(
                        draft, self.study, self.settings, checkpoints, folder.keys, cross_checks
                    )
                    if plot:
                        draw_sweep(draft, options_of(folder.path))
                checkpoints.delete()
            elif not has_picture(folder.path):
                draw_sweep(folder.path)
            found = Sweep(folder.path)
        for name, failure in found.failures.items():
            self._report_failure(name, failure)
        return found

    def _solve(self, workers: Workers, checkpoints: Checkpoints) -> None:
        study, keys = self.study, [key for own in self.folder.keys for key in own.values()]
        total = len(keys) * study.draws
        done = total - sum(len(draws) for key in keys for draws in checkpoints.missing(key))
        title = study.axes[VALUE].parameter if VALUE in study.axes else "draws"
        with Progress(title, total, done) as progress:
            for chunk in workers(self._missing_work(checkpoints)):
                if chunk.version != package_version():
                    raise ScenarioError(
                        f"a worker has wpmec-pyomo {chunk.version}, not {package_version()}; "
                        "install the same version everywhere"
                    )
                checkpoints.save(chunk.draws, chunk.series)
                progress.advance(len(chunk.draws) * len(chunk.series))
                if chunk.policy:
                    self._adapt_length(chunk.policy, chunk)
                    for rows in chunk.series.values():
                        self._report_failure(chunk.policy, rows.failure)

    def _missing_work(self, checkpoints: Checkpoints) -> Iterator[Work]:
        """Schemes that lack the same draws share a chunk, so their channels are drawn once."""
        points = zip(self.study.points, self.folder.keys, self._lengths, strict=True)
        common = self.settings, result_columns(self.study)
        for point, keys, longest in points:
            groups: dict[tuple[str, tuple[range, ...]], dict[str, str]] = defaultdict(dict)
            for name, key in keys.items():
                if gaps := checkpoints.missing(key):
                    groups[name if name in self.policies else "", gaps][name] = key
            for (name, gaps), own in groups.items():
                description, policy = point.describe(), self.policies.get(name)
                for rest in gaps:
                    while draws := rest[: min(self._policy_lengths.get(name, longest), longest)]:
                        rest, sent = rest[len(draws) :], description.only(draws)
                        yield Work(point.label, sent, point.task, draws, *common, own, policy)

    def _adapt_length(self, name: str, chunk: Chunk) -> None:
        """A policy may take microseconds or minutes, so its chunks follow its measured time."""
        fitting = len(chunk.draws) * _CHUNK_SECONDS / max(chunk.seconds, 1e-6)
        self._policy_lengths[name] = max(int(min(fitting, 4 * self._policy_lengths[name])), 1)

    def _report_failure(self, name: str, failure: str) -> None:
        if failure and name not in self._reported:
            self._reported.add(name)
            logger.error("The policy %s failed, and is shown only once, on %s", name, failure)
