"""All our compiling, against the first release's. Usage: compiling.py ITS_FOLDER [ROUNDS]

Make that folder with `git worktree add ITS_FOLDER db2b3b8`. The time to compile is the processor
time of some commands with an empty cache, less that of the same commands with a full one.
"""

from common import setting  # isort: skip

import json
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

STUDY = setting() | {
    "task": {"bits": 10_000, "least": "max_power"},
    "sweep": {"parameter": "helpers.user_distance", "values": [2, 5], "draws": 100},
}
OURS = (
    "label --draws 1000 --out labels.npz",
    "check labels.npz",
    "sweep study.json --out sweep --workers 2 --cross-checks 0",
)


def processor_seconds(source: Path, cache: str, commands: tuple[str, ...]) -> float:
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    environment = os.environ | {"PYTHONPATH": str(source), "NUMBA_CACHE_DIR": cache}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "study.json").write_text(json.dumps(STUDY))
        for command in commands:
            words = [sys.executable, "-m", "wpmec_pyomo", *command.split()]
            subprocess.run(words, cwd=folder, env=environment, check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def compiling_seconds(source: Path, *commands: str) -> float:
    with tempfile.TemporaryDirectory() as cache:
        empty, full = (processor_seconds(source, cache, commands) for _ in range(2))
    return empty - full


def main(folder: str, rounds: str = "3") -> None:
    if not Path(folder, "wpmec_pyomo").is_dir():  # Python would run the installed package instead.
        raise SystemExit(f"{folder} holds no wpmec_pyomo")
    first = ours = 0.0
    for _ in range(int(rounds)):  # In turns, because a machine's speed drifts.
        first += (then := compiling_seconds(Path(folder).resolve(), "solve"))
        ours += (now := compiling_seconds(Path(__file__).resolve().parents[2], *OURS))
        print(f"the first release's solve {then:.1f} s; label, check and sweep {now:.1f} s")
    print(f"ours over the first release's: {ours / first:.2f}")


if __name__ == "__main__":
    if len(sys.argv) < 2:
        raise SystemExit(__doc__)
    main(*sys.argv[1:])
