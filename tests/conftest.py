import os
from typing import NamedTuple

import pytest
from hypothesis import settings

import wpmec_pyomo as wp
from wpmec_pyomo.cli import main
from wpmec_pyomo.dual._fast import load_kernel

settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
settings.load_profile("seeded")

# The machine's own Ipopt, display and core count must not change what is tested.
os.environ.update(WPMEC_IPOPT="embedded", MPLBACKEND="Agg", OPENBLAS_NUM_THREADS="1")


def pytest_sessionstart(session):
    """Compile the dual solver once, before the workers would each do it."""
    if not hasattr(session.config, "workerinput"):
        load_kernel()


@pytest.fixture(scope="session")
def paper():
    return wp.load_scenario()


@pytest.fixture(scope="session")
def optimum(paper):
    return wp.solve(paper, tolerance=1e-11)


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
