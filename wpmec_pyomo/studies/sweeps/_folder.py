"""A sweep's folder: whether it is finished, and what a new run may keep of it."""

import logging
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from wpmec_pyomo.files._disk import PARTIAL_SUFFIX
from wpmec_pyomo.files._studies import Study
from wpmec_pyomo.scenario._errors import located
from wpmec_pyomo.studies._folders import claimed, own_record, publishing
from wpmec_pyomo.studies._records import Record, package_versions, write_record
from wpmec_pyomo.studies.sweeps._identity import Identity, is_same, require_growth, stored_identity
from wpmec_pyomo.studies.sweeps._stock import EarlierTable, Stock
from wpmec_pyomo.studies.sweeps._tables import RECORD, RESULTS, SUMS, require_tables, table_names

_VERSION_KEYS = ["versions", "resumed_with"]
logger = logging.getLogger("wpmec_pyomo")


class Folder:
    """Finished tables, and the record of them, stay until those of a grown study replace them."""

    def __init__(self, path: Path, study: Study, identity: Identity) -> None:
        """Refuses a folder that holds anything but this study or a part of it."""
        self.path, self.study, self.identity = path, study, identity
        self._read()

    def _read(self) -> None:
        self.record: Record = own_record(self.path, RECORD) or {}
        self._stored = self.identity
        if self.record:
            with located(self.path):
                self._stored = stored_identity(self.record, self.study, self.identity)
                require_growth(self._stored, self.identity)
        names = table_names(self.record)
        self._has_tables = bool(names) and all((self.path / name).exists() for name in names)
        self.finished = self._has_tables and is_same(self._stored, self.identity)

    @contextmanager
    def claimed(self) -> Iterator[None]:
        with claimed(self.path, RECORD):
            self._read()
            require_tables(self.path, self.record)
            yield

    def stock(self) -> Stock:
        """Begin or resume the work."""
        record, chunks, earlier = self.record, self.path / "chunks", None
        for partial in chunks.glob(f".*{PARTIAL_SUFFIX}"):
            partial.unlink()
        if "tables" in record and all((self.path / name).exists() for name in (RESULTS, SUMS)):
            earlier = EarlierTable(self.path, self._stored, record["failures"])
        stock = Stock(chunks, self.study.draws, earlier)
        if record.get("format_version") == 1 and is_same(self._stored, self.identity):
            stock.adopt_format_1(self._stored)
        if "resumed_with" in (versions := self._versions()):
            logger.warning("Resuming with other package versions; %s lists both.", RECORD)
        if not ("tables" in record or self._has_tables):
            write_record(self.path / RECORD, **versions, study=self.identity)
        return stock

    def publishing(self, failures: dict[str, str]) -> AbstractContextManager[Path]:
        contents = {**self._versions(), "study": self.identity, "failures": failures}
        return publishing(self.path, RECORD, **contents)

    def _versions(self) -> Record:
        kept = {key: item for key, item in self.record.items() if key in _VERSION_KEYS}
        now = package_versions()
        return kept if kept.get("versions", now) == now else kept | {"resumed_with": now}
