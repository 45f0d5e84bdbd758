"""Find an Ipopt: the user's, then IDAES's, then the one on PATH, then the one inside CasADi."""

import logging
import os
import re
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path
from typing import NamedTuple

from pyomo.common.errors import ApplicationError

EMBEDDED, EXECUTABLE = ROUTES = ("embedded", "executable")
VARIABLE = "WPMEC_IPOPT"
_HOW_TO_GET = (
    "To get one, run `pip install idaes-pse` and then `idaes get-extensions`, "
    "or choose the embedded Ipopt, which needs nothing more"
)


class Executable(NamedTuple):
    path: Path
    origin: str

    def environment(self) -> dict[str, str]:
        # On a busy machine, OpenMP's spinning threads make a small solve ten times slower.
        environment = {"OMP_NUM_THREADS": "1", **os.environ}
        if self.path.parent == idaes_folder():
            # IDAES keeps the libraries of its binaries beside them.
            for name in ("PATH", "LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH"):
                folders = (environment.get(name), str(self.path.parent))
                environment[name] = os.pathsep.join(filter(None, folders))
        return environment

    def run(
        self,
        arguments: list[str],
        folder: Path | None = None,
        variables: dict[str, str] | None = None,
        verbose: bool = False,
        timeout: float | None = None,
    ) -> subprocess.CompletedProcess[str]:
        try:
            process = subprocess.Popen(
                [self.path, *arguments],
                cwd=folder,
                env=self.environment() | (variables or {}),
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                text=True,
                errors="replace",
            )
        except OSError as error:
            raise ApplicationError(f"cannot run {self.path}: {error.strerror}") from None
        with process:
            try:
                lines = []
                for line in process.stdout if verbose and process.stdout else ():
                    sys.stdout.write(line)
                    lines.append(line)
                log = "".join(lines) + process.communicate(timeout=timeout)[0]
                return subprocess.CompletedProcess(arguments, process.returncode, log)
            except subprocess.TimeoutExpired:
                raise ApplicationError(f"{self.path} does not answer") from None
            finally:
                process.kill()


@cache
def describe(executable: Executable) -> str:
    """Raises ApplicationError if it cannot start, as when a library is missing."""
    done = executable.run(["-v"], timeout=30)
    if done.returncode:
        said = " ".join(done.stdout.split())[-300:] or f"exit status {done.returncode}"
        raise ApplicationError(f"{executable.path} cannot start: {said}")
    match = re.search(r"\d+(\.\d+)+", done.stdout)
    version = f" {match[0]}" if match else ""
    return f"Ipopt{version}, executable {executable.path} ({executable.origin})"


@cache
def _starts(executable: Executable) -> bool:
    try:
        describe(executable)
    except ApplicationError as error:
        logging.getLogger(__name__).warning("Passing over an Ipopt, since %s", error)
        return False
    return True


def idaes_folder() -> Path:
    """Worked out here, because importing idaes changes PATH and creates folders."""
    if data := os.environ.get("IDAES_DATA"):
        return Path(data).absolute() / "bin"
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA", "")) / "idaes" / "bin"
    return Path(os.path.expanduser("~")) / ".idaes" / "bin"


def find_ipopt(choice: str | os.PathLike[str] | None = None) -> Executable | None:
    """The executable to run, or None for the embedded Ipopt.

    The choice, or else the environment's, is a route or the name of an executable.
    """
    choice = os.fspath(choice or os.environ.get(VARIABLE, ""))
    if choice == EMBEDDED:
        return None
    if choice and choice != EXECUTABLE:
        if found := shutil.which(os.path.expanduser(choice)):
            return Executable(Path(found).absolute(), "named by the user")
        raise ApplicationError(f"the Ipopt {choice!r} is not an executable file. {_HOW_TO_GET}")
    for origin, folder in (("from IDAES", idaes_folder()), ("on PATH", None)):
        found = shutil.which("ipopt", path=folder)
        if found and _starts(executable := Executable(Path(found).absolute(), origin)):
            return executable
    if choice:
        raise ApplicationError(
            f"no working Ipopt executable is in IDAES's folder or on PATH. {_HOW_TO_GET}"
        )
    return None
