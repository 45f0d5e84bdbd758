"""Tell binary formats apart by their first bytes, and open them as trees of arrays."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path

from wpmec_pyomo.files._containers import Item
from wpmec_pyomo.files._disk import opened
from wpmec_pyomo.scenario._errors import ScenarioError
from wpmec_pyomo.scenario._limits import MAX_ARRAY_FILE_BYTES

# A module and its function, imported only when a file needs them.
_READERS = {
    "NumPy": ("_numpy_files", "npy_variables"),
    "NumPy archive": ("_numpy_files", "npz_variables"),
    "MATLAB": ("_matlab_v5", "v5_variables"),
    "MATLAB 7.3": ("_matlab_v73", "v73_variables"),
}


def binary_format(path: Path) -> str | None:
    """The name of the format, or None for text."""
    if path.is_fifo():
        return None
    with opened(path, MAX_ARRAY_FILE_BYTES) as stream:
        head = stream.read(520)
    if head.startswith(b"\x93NUMPY"):
        return "NumPy"
    if head.startswith(b"PK\x03\x04"):
        return "NumPy archive"
    if head[512:516] == b"\x89HDF":
        return "MATLAB 7.3"
    if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return "MATLAB"
    if head.startswith(b"\x89HDF"):
        raise ScenarioError("is plain HDF5, whose axis order is unknown; save it as .npy or .mat")
    if path.suffix.lower() == ".mat":
        raise ScenarioError("is not a MATLAB v5 or v7.3 file; save it with save(..., '-v7')")
    if path.suffix.lower() in (".npy", ".npz"):
        raise ScenarioError("is not a NumPy array file (pickles are never loaded)")
    return None


@contextmanager
def variables_of(path: Path, format_name: str) -> Iterator[dict[str, Item]]:
    """Items are read lazily, so damage can show anywhere in the block."""
    module, function = _READERS[format_name]
    read = getattr(import_module(f"wpmec_pyomo.files.{module}"), function)
    with opened(path, MAX_ARRAY_FILE_BYTES) as stream:
        try:
            yield read(stream)
        except ScenarioError:
            raise
        except Exception as error:  # The three libraries raise a dozen kinds between them.
            cause = " ".join(str(error).split())[:200] or type(error).__name__
            raise ScenarioError(f"is a damaged {format_name} file: {cause}") from None
