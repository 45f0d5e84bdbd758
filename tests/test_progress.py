import io
import time

import pytest

from wpmec_pyomo._progress import Progress, report_iteration


@pytest.fixture
def stderr(monkeypatch):
    """Call it inside the test, since pytest sets standard error after the fixtures."""

    def install(is_terminal):
        stream = io.StringIO()
        stream.isatty = lambda: is_terminal
        monkeypatch.setattr("sys.stderr", stream)
        monkeypatch.setenv("TERM", "xterm")
        return stream

    return install


def wait_for(text, stream):
    deadline = time.monotonic() + 30
    while text not in stream.getvalue():
        assert time.monotonic() < deadline, stream.getvalue()
        time.sleep(0.02)


def test_a_long_solve_shows_its_time_and_iteration_and_then_clears_the_line(stderr):
    terminal = stderr(True)
    with Progress("Solving by dual", delay=0.01):
        report_iteration(7, 2e-3)
        wait_for(" s, iteration 7, gap 2e-03", terminal)
    assert "Solving by dual: " in terminal.getvalue()
    assert "Solving" not in terminal.getvalue().rpartition("\x1b[2K")[2]  # That erases a line.


def test_a_job_inside_a_counted_one_has_a_line_of_its_own(stderr):
    terminal = stderr(True)
    with Progress("[b]Labelling", 50, done=10) as progress, Progress("Compiling"):
        progress.advance(7)
        wait_for("17/50", terminal)
    assert "[b]Labelling" in terminal.getvalue()
    assert "Compiling: " in terminal.getvalue()


@pytest.mark.parametrize(("is_terminal", "delay"), [(False, 0), (True, 60)])
def test_a_pipe_or_a_short_job_shows_nothing(stderr, is_terminal, delay):
    stream = stderr(is_terminal)
    with Progress("Solving", delay=delay):
        report_iteration(1, 0.5)
    assert stream.getvalue() == ""
