import hashlib
import os
from typing import NamedTuple

import pytest
from hypothesis import settings

import wpmec_pyomo as wp
from wpmec_pyomo.cli import main
from wpmec_pyomo.dual._fast import compile_kernels

settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
settings.load_profile("seeded")

# The machine's own Ipopt, display and core count must not change what is tested.
os.environ.update(WPMEC_IPOPT="embedded", MPLBACKEND="Agg", OPENBLAS_NUM_THREADS="1")


def pytest_addoption(parser):
    parser.addoption(
        "--ipopt-executable",
        action="store_true",
        help="on an Ipopt executable, repeat the tests that called Ipopt in earlier runs",
    )


def pytest_configure(config):
    if config.getoption("--ipopt-executable"):
        from wpmec_pyomo.solvers._ipopt import Ipopt

        os.environ["WPMEC_IPOPT"] = "executable"
        if not Ipopt().available(exception_flag=False):
            raise pytest.UsageError("no Ipopt executable is in IDAES's folder or on PATH")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--ipopt-executable"):
        # A test that calls Ipopt in another process is known only by its name.
        items[:] = [
            item
            for item in items
            if "ipopt" in item.nodeid or config.cache.get(ipopt_key(item.nodeid), False)
        ]
    else:
        items[:] = [item for item in items if not item.get_closest_marker("ipopt_executable")]


def ipopt_key(test):
    return f"ipopt/{hashlib.sha256(test.encode()).hexdigest()}"


@pytest.fixture(scope="session", autouse=True)
def note_the_tests_that_call_ipopt(pytestconfig):
    from wpmec_pyomo.solvers._ipopt import Ipopt

    def answer(*arguments, original=Ipopt.answer):
        test = os.environ.get("PYTEST_CURRENT_TEST")
        if test and hasattr(pytestconfig, "cache"):
            pytestconfig.cache.set(ipopt_key(test.rpartition(" ")[0]), True)
        return original(*arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Ipopt, "answer", answer)
        yield


def pytest_sessionstart(session):
    """Compile the dual solver once, before the workers would each do it."""
    if not hasattr(session.config, "workerinput"):
        compile_kernels()


@pytest.fixture(scope="session")
def paper():
    return wp.load_scenario()


@pytest.fixture(scope="session")
def optimum(paper):
    return wp.solve(paper, tolerance=1e-11)


@pytest.fixture
def file(tmp_path):
    def write(text):
        (path := tmp_path / "g.csv").write_text(text, "utf-8")
        return path

    return write


@pytest.fixture
def no_pictures(monkeypatch):
    """For tests of tables. Drawing takes longer than a small study."""
    monkeypatch.setattr("wpmec_pyomo.studies.plots._files._save_plots", lambda *_: [])


class Finished(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def wpmec(capfd, tmp_path, monkeypatch):
    """Run the command in an empty folder. A traceback would fail the test."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        capfd.readouterr()
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return Finished(status, *capfd.readouterr())

    return run


@pytest.fixture
def refused(wpmec):
    """Check that a command exits 2 with nothing on standard output, and says these things."""

    def check(arguments, *phrases):
        done = wpmec(*arguments)
        assert (done.status, done.out) == (2, ""), done
        for phrase in phrases:
            assert phrase in done.err
        return done.err

    return check
