"""One study in one folder: find what is missing, have it solved, and publish the tables."""

import logging
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from wpmec_pyomo.dual._fast import load_kernel
from wpmec_pyomo.files._scenarios import load_scenario
from wpmec_pyomo.files._studies import VALUE, Study
from wpmec_pyomo.methods._solve import solve_each
from wpmec_pyomo.methods._table import require_able
from wpmec_pyomo.results._settings import Settings
from wpmec_pyomo.scenario._errors import ScenarioError
from wpmec_pyomo.scenario._scenario import draw
from wpmec_pyomo.scenario._version import package_version
from wpmec_pyomo.studies._progress import progress_bar
from wpmec_pyomo.studies.sweeps._chunks import SHORTEST, Chunk, Work, chunk_length
from wpmec_pyomo.studies.sweeps._folder import Folder
from wpmec_pyomo.studies.sweeps._gathering import Gathering
from wpmec_pyomo.studies.sweeps._identity import identity, series_keys
from wpmec_pyomo.studies.sweeps._policies import Policy
from wpmec_pyomo.studies.sweeps._redraw import draw_tables, has_picture
from wpmec_pyomo.studies.sweeps._stock import Stock
from wpmec_pyomo.studies.sweeps._tables import Sweep
from wpmec_pyomo.studies.sweeps._workers import Run

_CHUNK_SECONDS = 0.5
logger = logging.getLogger("wpmec_pyomo")


class Job:
    def __init__(
        self, study: Study, path: Path, settings: Settings, policies: dict[str, Policy]
    ) -> None:
        """Checks everything, and writes nothing."""
        if policies and study.least:
            raise ScenarioError("policies: are scored in bits, so the study cannot have a [task]")
        self.study, self.settings, self.policies = study, settings, policies
        self._lengths = []
        for point in study.points:
            description = point.describe()
            (scenario,) = draw(description, range(1))
            for scheme in study.schemes:
                require_able(replace(settings, scheme=scheme), scenario)
            self._lengths.append(chunk_length(description, point.task, settings.method))
        known = identity(study, settings, policies)
        self._keys = [series_keys(known, *entry) for entry in known["points"]]
        self._paces = dict.fromkeys(policies, SHORTEST)
        self._reported: set[str] = set()
        self.folder = Folder(path, study, known)

    @property
    def most_chunks(self) -> int:
        lengths = [*self._lengths, *[SHORTEST] * (len(self._lengths) * len(self.policies))]
        return sum(-(-self.study.draws // length) for length in lengths)

    def rehearse(self) -> None:
        """A missing solver shows before anything is written, and workers need not all compile."""
        if self.settings.method == "dual" or self.policies:
            load_kernel()
        solve_each([load_scenario()], replace(self.settings, tolerance=0.5))

    def run(self, run: Run, cross_checks: int, plot: bool) -> Sweep:
        folder = self.folder
        with folder.claimed():
            if not folder.finished:
                stock = folder.stock()
                self._solve(run, stock)
                failures: dict[str, str] = {}
                with folder.publishing(failures) as draft:
                    gathering = Gathering(self.study, stock, failures)
                    gathering.write(draft, self._keys, self.settings, cross_checks)
                    if plot:
                        draw_tables(draft, cdf=has_picture(folder.path, "cdf"))
                stock.drop()
            elif not has_picture(folder.path):
                draw_tables(folder.path)
            found = Sweep(folder.path)
        for name, failure in found.failures.items():
            self._report(name, failure)
        return found

    def _solve(self, run: Run, stock: Stock) -> None:
        study, keys = self.study, [key for own in self._keys for key in own.values()]
        total = len(keys) * study.draws
        done = total - sum(len(draws) for key in keys for draws in stock.missing(key))
        title = study.axes[VALUE].parameter if VALUE in study.axes else "draws"
        with progress_bar(title, total, done) as advance:
            for chunk in run(self._missing_work(stock)):
                if chunk.version != package_version():
                    raise ScenarioError(
                        f"a worker has wpmec-pyomo {chunk.version}, not {package_version()}; "
                        "install the same version everywhere"
                    )
                stock.save(chunk.draws, chunk.parts)
                advance(len(chunk.draws) * len(chunk.parts))
                if chunk.policy:
                    self._heed(chunk.policy, chunk)

    def _missing_work(self, stock: Stock) -> Iterator[Work]:
        """Schemes that lack the same draws share their chunks, and so the drawing of channels."""
        for point, keys, longest in zip(self.study.points, self._keys, self._lengths, strict=True):
            groups: dict[tuple[str, tuple[range, ...]], dict[str, str]] = defaultdict(dict)
            for name, key in keys.items():
                if gaps := stock.missing(key):
                    groups[name if name in self.policies else "", gaps][name] = key
            for (name, gaps), own in groups.items():
                description, policy = point.describe(), self.policies.get(name)
                for rest in gaps:
                    while draws := rest[: min(self._paces.get(name, longest), longest)]:
                        rest, sent = rest[len(draws) :], description.only(draws)
                        yield Work(point.label, sent, point.task, draws, self.settings, own, policy)

    def _heed(self, name: str, chunk: Chunk) -> None:
        """A policy may take microseconds or minutes, so its chunks follow its measured pace."""
        fitting = len(chunk.draws) * _CHUNK_SECONDS / max(chunk.seconds, 1e-6)
        self._paces[name] = max(int(min(fitting, 4 * self._paces[name])), 1)
        for part in chunk.parts.values():
            self._report(name, part.failure)

    def _report(self, name: str, failure: str) -> None:
        if failure and name not in self._reported:
            self._reported.add(name)
            logger.error("The policy %s failed, and is shown only once, on %s", name, failure)
