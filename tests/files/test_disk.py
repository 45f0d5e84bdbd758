import subprocess
import sys

from wpmec_pyomo.files._disk import replacing, write_text

KILLED = """
import os, sys
from wpmec_pyomo.files._disk import replacing
with replacing(sys.argv[1]):
    os._exit(9)
"""


def test_what_a_killed_run_wrote_is_cleared_and_a_live_runs_is_not(tmp_path):
    path = tmp_path / "labels.npz"
    assert subprocess.run([sys.executable, "-c", KILLED, path]).returncode == 9
    (left,) = tmp_path.iterdir()
    with replacing(path) as stream:
        assert not left.exists()
        write_text(path, "meanwhile")
        stream.write(b"last")
    assert [(file, file.read_text()) for file in tmp_path.iterdir()] == [(path, "last")]
