"""Workers, clusters, interruptions and folders: the table is the same, and nothing is lost."""

import errno
import importlib
import json
import os
import pty
import signal
import socket
import subprocess
import sys
import time

import pytest
from support import study_tables

import wpmec_pyomo as wp
from wpmec_pyomo.studies.sweeps._checkpoints import Checkpoints

CHUNKS = 16
STUDY = study_tables(values=range(1, CHUNKS + 1), draws=200)
TABLES = ("results.csv", "summary.csv", "nodes.csv", "cross_check.csv")
WITH_CURVES = study_tables(draws=21, curves={"parameter": "antennas", "values": [2, 3]})
POLICY = """
import random
import threading
import time
from random import uniform
from numpy.random import rand
import shares
import wpmec_pyomo as wp

def mine(scenario):
    if threading.current_thread() is not threading.main_thread():
        time.sleep(0.02)  # Meanwhile Dask's own thread sends messages, and samples them.
    bits = [2000 * random.random(), uniform(0, 2000), 2000 * rand(), 2000]
    slots = [[scenario.block_duration * shares.SLOT] * 3] * 3
    beam = scenario.energy_channels[:1].T
    return wp.Allocation(bits, slots, factor=beam * 300)
"""


def tables_in(folder):
    return [(folder / name).read_bytes() for name in TABLES]


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    return tables_in(wp.sweep(STUDY, tmp_path_factory.mktemp("one"), workers=1).folder)


@pytest.fixture
def command(tmp_path):
    (tmp_path / "study.json").write_text(json.dumps(STUDY))
    return ["sweep", tmp_path / "study.json", "--out", tmp_path / "out"]


@pytest.fixture
def policy_in_a_lost_file(tmp_path, monkeypatch):
    """Workers cannot import its module or that module's neighbour."""
    files = {tmp_path / "own.py": POLICY, tmp_path / "shares.py": "SLOT = 0.3"}
    for path, text in files.items():
        path.write_text(text)
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    mine = importlib.import_module("own").mine
    for path in files:
        path.unlink()
    yield {"policies": {"mine": mine}, "cross_checks": 1}
    del sys.modules["own"], sys.modules["shares"]


@pytest.fixture
def with_policy(tmp_path, policy_in_a_lost_file):
    found = wp.sweep(WITH_CURVES, tmp_path / "here", workers=1, **policy_in_a_lost_file)
    assert found.ok
    return tables_in(found.folder)


@pytest.mark.usefixtures("no_pictures")
def test_two_workers_run_a_random_policy_to_the_same_table(
    tmp_path, policy_in_a_lost_file, with_policy
):
    found = wp.sweep(WITH_CURVES, tmp_path / "two", workers=2, **policy_in_a_lost_file)
    assert tables_in(found.folder) == with_policy


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def chunks(folder):
    return sorted((folder / "chunks").glob("*.npz"))


def started(command, workers, **streams):
    """A run in a process group of its own, once it has saved some chunks."""
    words = [sys.executable, "-m", "wpmec_pyomo", *map(str, command), "--workers", str(workers)]
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | streams
    # A shell's background job ignores Ctrl-C, and would pass that on.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    process = subprocess.Popen(words, text=True, start_new_session=True, **streams)
    signal.signal(signal.SIGINT, before)
    wait_for(lambda: len(chunks(command[-1])) >= 2)
    return process


def test_two_workers_give_the_same_table_and_no_progress_off_a_terminal(wpmec, command, reference):
    done = wpmec(*command, "--workers", 2)
    assert (done.status, done.err) == (0, "")
    assert tables_in(command[-1]) == reference
    assert not (command[-1] / "chunks").exists()


@pytest.mark.parametrize(("stop", "status"), [(signal.SIGINT, 130), (signal.SIGKILL, -9)])
@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.usefixtures("no_pictures")
def test_a_stopped_run_resumes_to_the_same_table(wpmec, command, reference, stop, status, workers):
    process = started(command, workers)
    # Ctrl-C reaches the whole group. After a kill, the workers have to end by themselves.
    (os.killpg if stop == signal.SIGINT else os.kill)(process.pid, stop)
    _, errors = process.communicate(timeout=60)
    assert process.returncode == status
    assert "Traceback" not in errors
    with pytest.raises(wp.ScenarioError, match="not finished"):
        wp.load_sweep(command[-1])
    chunks(command[-1])[0].write_bytes(b"damaged")
    assert wpmec(*command, "--workers", 1).status == 0
    assert tables_in(command[-1]) == reference


@pytest.mark.parametrize(("answer", "status"), [("{'routes': [1] * 4}", 0), ("os._exit(9)", 1)])
def test_workers_end_without_psutil_or_pgrep(command, tmp_path, answer, status):
    (tmp_path / "psutil.py").write_text("raise ImportError")
    (tmp_path / "p.py").write_text(f"import os\ndef mine(s): return {answer}")
    paths = os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")])
    options = ["--draws", 1, "--workers", 2, "--cross-checks", 0, "--policy", "p.py:mine"]
    done = subprocess.run(
        [sys.executable, "-m", "wpmec_pyomo", *map(str, command + options)],
        capture_output=True,
        text=True,
        timeout=200,
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": paths, "PATH": ""},
    )
    assert done.returncode == status
    assert "Traceback" not in done.stderr
    assert ("a worker died" in done.stderr) == bool(status)


@pytest.mark.parametrize("room", [5, CHUNKS + 2, CHUNKS + 6])
def test_a_full_disk_loses_no_finished_chunk(wpmec, refused, command, reference, monkeypatch, room):
    flushes = iter(range(room))

    def fill_up(descriptor):
        if next(flushes, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fill_up)
        refused([*command, "--workers", 1], "No space left", "run the same command to resume")
    assert len(chunks(command[-1])) == min(room - 2, CHUNKS)
    assert not list(command[-1].rglob("*partial"))
    flushes = iter(range(1000))
    monkeypatch.setattr(os, "fsync", fill_up)
    assert wpmec(*command, "--workers", 1).status == 0
    # The trial write and the record, the missing chunks, then five tables, two plots and the record
    assert next(flushes) == 2 + max(CHUNKS + 2 - room, 0) + 8
    assert tables_in(command[-1]) == reference


def test_a_live_run_shows_progress_on_a_terminal_and_keeps_others_out(refused, command, reference):
    screen, terminal = pty.openpty()
    process = started(command, 1, stderr=terminal, env=os.environ | {"TERM": "xterm"})
    process.send_signal(signal.SIGSTOP)
    try:
        refused([*command, "--workers", 1], "another run is writing")
    finally:
        process.send_signal(signal.SIGCONT)
    os.close(terminal)
    shown = b""
    with pytest.raises(OSError, match="Input/output"):  # noqa: PT012
        while True:
            shown += os.read(screen, 4096)
    os.close(screen)
    process.communicate(timeout=60)
    assert b"left" in shown
    assert tables_in(command[-1]) == reference


def contents(folder):
    return {path: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize(
    ("change", "what"),
    [({"tolerance": 1e-3}, "tolerance"), ({"seed": 2}, "scenario"), ({"solver": "scs"}, "method")],
)
@pytest.mark.usefixtures("no_pictures")
def test_a_folder_with_another_study_is_left_alone(tmp_path, change, what):
    wp.sweep(study_tables(), tmp_path, workers=1, cross_checks=0)
    before = contents(tmp_path)
    with pytest.raises(wp.ScenarioError, match=f"different study .not the same {what}"):
        wp.sweep(study_tables(), tmp_path, **change)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("name", ["results.csv", "study.json"])
def test_someone_elses_folder_is_left_alone(tmp_path, name):
    (tmp_path / name).write_text('{"mine": 1}')
    with pytest.raises(wp.ScenarioError, match=r"choose a.*folder"):
        wp.sweep(study_tables(), tmp_path)
    assert contents(tmp_path) == {tmp_path / name: b'{"mine": 1}'}


@pytest.mark.usefixtures("no_pictures")
def test_the_folder_records_the_study_and_is_reused_when_it_is_only_respelt(tmp_path):
    first = wp.sweep(study_tables(values=[2]), tmp_path, workers=1, cross_checks=0)
    record = json.loads((tmp_path / "study.json").read_text())
    assert (record["format_version"], record["study"]["values"]) == (2, [2])
    assert record["versions"]["wpmec-pyomo"] == wp.__version__
    written = (tmp_path / "results.csv").stat().st_mtime_ns
    assert wp.sweep(study_tables(values=["2e0 m"]), tmp_path).results.equals(first.results)
    assert (tmp_path / "results.csv").stat().st_mtime_ns == written
    again = wp.sweep(study_tables(values=["200 cm"]), tmp_path, cross_checks=0)
    assert set(again.summary["value_unit"]) == {"cm"}
    assert (tmp_path / "results.csv").stat().st_mtime_ns == written


@pytest.mark.usefixtures("no_pictures")
def test_a_cluster_gives_the_same_table_even_if_a_worker_is_killed(
    wpmec, command, reference, policy_in_a_lost_file, with_policy, monkeypatch
):
    from distributed import Client, LocalCluster

    def save_and_kill_one(*arguments, save=Checkpoints.save):
        save(*arguments)
        if not killed:
            killed.append(cluster.workers[0].pid)
            os.kill(killed[0], signal.SIGKILL)

    killed = []
    monkeypatch.setattr(Checkpoints, "save", save_and_kill_one)
    local = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with LocalCluster(n_workers=2, threads_per_worker=2, **local) as cluster:
        done = wpmec(*command, "--scheduler", cluster.scheduler_address)
        assert done.status == 0, done.err
        assert killed
        assert tables_in(command[-1]) == reference
        with Client(cluster) as client:
            small = study_tables(solver="clarabel", draws=2)
            there, here = (
                wp.sweep(small, cross_checks=0, **where)
                for where in ({"scheduler": client}, {"workers": 1})
            )
            assert there.results.equals(here.results)
            assert client.status == "running"
            on_cluster = wp.sweep(WITH_CURVES, "there", scheduler=client, **policy_in_a_lost_file)
    assert tables_in(on_cluster.folder) == with_policy


def test_an_unreachable_scheduler_is_a_clear_error(refused, command, monkeypatch):
    monkeypatch.setattr("wpmec_pyomo.studies.sweeps._workers._CONNECT_SECONDS", 0.2)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        refused([*command, "--scheduler", address], address, "dask scheduler")
    assert not command[-1].exists()
