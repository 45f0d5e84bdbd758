"""Find an Ipopt: the user's, then IDAES's, then the one on PATH, then the one inside CasADi."""

import os
import shutil
import sys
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
        environment = dict(os.environ)
        if self.path.parent == idaes_folder():
            # IDAES keeps the libraries of its binaries beside them.
            for name in ("PATH", "LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH"):
                folders = (environment.get(name), str(self.path.parent))
                environment[name] = os.pathsep.join(filter(None, folders))
        return environment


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
        if found := shutil.which("ipopt", path=folder):
            return Executable(Path(found).absolute(), origin)
    if choice:
        raise ApplicationError(
            f"no Ipopt executable is in IDAES's folder or on PATH. {_HOW_TO_GET}"
        )
    return None
