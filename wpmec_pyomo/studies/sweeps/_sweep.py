"""Run a study: solve its missing chunks, then gather the tables and draw the plot."""

import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import Any

from wpmec_pyomo.files._disk import PathLike, replacing
from wpmec_pyomo.files._documents import parse_toml
from wpmec_pyomo.files._scenarios import Source, load_scenario, packaged_text
from wpmec_pyomo.files._studies import Study, load_study
from wpmec_pyomo.methods._solve import solve_each
from wpmec_pyomo.methods._table import make_settings, require_size
from wpmec_pyomo.scenario._errors import ScenarioError, located
from wpmec_pyomo.scenario._limits import require_at_most
from wpmec_pyomo.scenario._values import read_count
from wpmec_pyomo.scenario._version import package_version
from wpmec_pyomo.studies._progress import progress_bar
from wpmec_pyomo.studies._tables import write_table
from wpmec_pyomo.studies.sweeps import _cross_check, _workers
from wpmec_pyomo.studies.sweeps._chunks import CSV_HEADER, Task, places
from wpmec_pyomo.studies.sweeps._folder import CROSS_CHECK, RESULTS, SUMMARY, Folder
from wpmec_pyomo.studies.sweeps._statistics import Moments
from wpmec_pyomo.studies.sweeps._tables import Sweep, draw_sweep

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
) -> Sweep:
    """Run a study file, or a mapping with the same keys. Arguments replace the study's values.

    With `out`, tables and plots are saved there, and an interrupted run resumes. The work goes
    to `workers` local processes (by default one for each core), or to a Dask `scheduler`, which
    is an address or a `Client`. `cross_checks` rows are solved again through Pyomo.
    """
    loaded = load_study(study, draws, seed)
    if out is not None:
        job = _Job(loaded, Path(out), method, solver, tolerance, cross_checks)
        return _run_all([job], workers, scheduler)[0]
    with tempfile.TemporaryDirectory(prefix="wpmec-sweep-") as scratch:
        job = _Job(loaded, Path(scratch), method, solver, tolerance, cross_checks, plot=False)
        (found,) = _run_all([job], workers, scheduler)
        _, found.folder = found.results, None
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
    jobs = [
        _Job(s, Path(out) / name, None, None, None, cross_checks) for name, s in studies.items()
    ]
    return dict(zip(FIGURES, _run_all(jobs, workers, scheduler), strict=True))


def _run_all(jobs: list["_Job"], workers: int | None, scheduler: Any) -> list[Sweep]:
    if scheduler is not None and workers is not None:
        raise ScenarioError("give either workers or a scheduler, not both")
    pool: AbstractContextManager[_workers.Run]
    if scheduler is not None:
        pool = _workers.cluster(scheduler)
    else:
        with located("workers"):
            count = _workers.default_workers() if workers is None else read_count(workers, least=1)
            require_at_most(count, _MOST_WORKERS, "workers")
        waiting = [job for job in jobs if not job.folder.finished]
        for job in waiting:
            job.rehearse()
        pool = _workers.local(min(count, max((job.chunk_count for job in waiting), default=0)))
    with pool as run:
        return [job.run(run) for job in jobs]


class _Job:
    def __init__(
        self,
        study: Study,
        path: Path,
        method: str | None,
        solver: str | None,
        tolerance: float | None,
        cross_checks: int,
        plot: bool = True,
    ) -> None:
        """Checks everything, and writes nothing."""
        if method is None and solver is None:
            method, solver = study.method, study.solver
            with located(study.label), located("sweep.method"):
                make_settings(method, solver)
        tolerance = study.tolerance if tolerance is None else tolerance
        self.settings = make_settings(method, solver, tolerance=tolerance)
        for description in study.descriptions:
            require_size(self.settings.method, len(description.nodes) - 1, description.antennas)
        with located("cross_checks"):
            self.sample = _cross_check.sample(study, read_count(cross_checks))
        self.study, self.plot, self.folder = study, plot, Folder(path, study, self.settings)

    @property
    def chunk_count(self) -> int:
        return len(self.study.values) * -(-self.study.draws // self.folder.chunk_length)

    def rehearse(self) -> None:
        """A missing solver shows before anything is written, and workers need not all compile."""
        easy = replace(self.settings, scheme=self.study.schemes[0], tolerance=0.5)
        solve_each([load_scenario()], easy)

    def run(self, run: _workers.Run) -> Sweep:
        with self.folder.claimed():
            if not self.folder.finished:
                self._solve(run)
                self._gather()
            self.folder.drop_chunks()
            if self.plot:
                draw_sweep(self.folder.path)
            return Sweep(self.folder.path)

    def _solve(self, run: _workers.Run) -> None:
        study, folder = self.study, self.folder
        saved = {place for place in places(study, folder.chunk_length) if folder.load(place)}
        settings = tuple(replace(self.settings, scheme=scheme) for scheme in study.schemes)

        def tasks() -> Iterator[Task]:
            for place in places(study, folder.chunk_length):
                if place not in saved:
                    description = study.descriptions[place.point].only(place.draws)
                    yield Task(place, study.values[place.point], description, settings)

        total, done = len(study.values) * study.draws, sum(len(place.draws) for place in saved)
        with progress_bar(study.parameter, total * len(settings), done * len(settings)) as advance:
            for place, chunk in run(tasks()):
                if chunk.version != package_version():
                    raise ScenarioError(
                        f"a worker has wpmec-pyomo {chunk.version}, not {package_version()}; "
                        "install the same version everywhere"
                    )
                folder.save(place, chunk)
                advance(chunk.total_bits.size)

    def _gather(self) -> None:
        """One chunk is in memory at a time. The summary is written last, and marks the end."""
        import pandas as pd

        study, folder = self.study, self.folder
        moments, sampled = [Moments(study.schemes) for _ in study.values], []
        with replacing(folder.path / RESULTS) as stream:
            stream.write(CSV_HEADER.encode())
            for place in places(study, folder.chunk_length):
                if (chunk := folder.load(place)) is None:
                    raise ScenarioError(f"{folder.chunks}: a chunk was lost; run again to resume")
                stream.write(chunk.rows)
                moments[place.point].add(chunk)
                for pick in self.sample:
                    if pick.point == place.point and pick.draw in place.draws:
                        cell = pick.draw - place.draws.start, pick.scheme
                        sampled.append((pick, chunk.total_bits[cell], chunk.upper_bound[cell]))
        checks = [_cross_check.cross_check(study, self.settings, *row) for row in sampled]
        write_table(folder.path / CROSS_CHECK, pd.DataFrame(checks, columns=_cross_check.COLUMNS))
        summary = [
            {"parameter": study.parameter, "value": value, **row}
            for value, gathered in zip(study.values, moments, strict=True)
            for row in gathered.rows()
        ]
        write_table(folder.path / SUMMARY, pd.DataFrame(summary))
