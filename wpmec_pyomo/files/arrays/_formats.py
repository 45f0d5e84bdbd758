"""Tell formats apart by their first bytes, and open them as trees of arrays."""

import re
import sys
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import BinaryIO

from wpmec_pyomo.files._disk import opened
from wpmec_pyomo.files.arrays._items import Item
from wpmec_pyomo.files.arrays._matlab import v4_header
from wpmec_pyomo.scenario._errors import MAX_ARRAY_FILE_BYTES, ScenarioError

WORKBOOK = "Excel"
# A module and its function, imported only when a file needs them.
_READERS = {
    "NumPy": ("arrays._numpy", "npy_variables"),
    "NumPy archive": ("arrays._numpy", "npz_variables"),
    "MATLAB 4": ("arrays._matlab", "v4_variables"),
    "MATLAB": ("arrays._matlab", "v5_variables"),
    "MATLAB 7.3": ("arrays._hdf5", "v73_variables"),
    "HDF5": ("arrays._hdf5", "hdf5_variables"),
    "Octave text": ("arrays._matlab", "octave_variables"),
    "Matrix Market": ("arrays._numpy", "market_variables"),
    WORKBOOK: ("_cells", "sheets"),
}
_SIGNATURES = {
    "NumPy": rb"\x93NUMPY",
    "NumPy archive": rb"PK\x03\x04",
    "HDF5": rb"\x89HDF",
    "MATLAB 7.3": rb"(?s).{512}\x89HDF",
    "MATLAB": rb"(?s).{124}(\x00\x01IM|\x01\x00MI)",
    "Octave text": rb"(\xef\xbb\xbf)?([#%].*\n)*[#%] name: .*\n[#%] type: ",
    "Matrix Market": rb"%%MatrixMarket",
}
_UNSUPPORTED = {
    rb"\xd0\xcf\x11\xe0": "is an old or encrypted Excel file; save it as .xlsx or CSV",
    rb"(?s)PK.{28}mimetype": "is an OpenDocument file; save it as .xlsx or CSV",
    rb"Octave-1-[LB]": "is in Octave's own binary format; save it with save -v7",
    rb"\x1f\x8b\x08": "is compressed with gzip; unpack it first",
}


def array_format(path: Path) -> str | None:
    """The name of the format, or None for text that does not name one."""
    if path.is_fifo():
        return None
    with opened(path, sys.maxsize) as stream:  # Each reader has its own limit.
        head = stream.read(1024)
        for signature, cause in _UNSUPPORTED.items():
            if re.match(signature, head):
                raise ScenarioError(cause)
        for name, signature in _SIGNATURES.items():
            if re.match(signature, head):
                return WORKBOOK if name == "NumPy archive" and _is_workbook(stream) else name
    if v4_header(head):
        return "MATLAB 4"
    if path.suffix.lower() == ".mat" and b"\0" in head:  # Otherwise it is from save -ascii.
        raise ScenarioError("is damaged, or not a MATLAB file; save it with save(..., '-v7')")
    if path.suffix.lower() in (".npy", ".npz"):
        raise ScenarioError("is not a NumPy array file (pickles are never loaded)")
    return None


def _is_workbook(stream: BinaryIO) -> bool:
    with suppress(Exception):  # The reader of archives reports the damage.
        return "[Content_Types].xml" in zipfile.ZipFile(stream).namelist()
    return False


def drops_trailing_axes(format_name: str) -> bool:
    """Whether an m × n array may stand for m × n × 1."""
    return format_name.startswith(("MATLAB", "Octave"))


@contextmanager
def variables_of(path: Path, format_name: str, in_parts: bool = False) -> Iterator[dict[str, Item]]:
    """Items are read lazily, so damage can show anywhere in the block."""
    is_streamed = in_parts and format_name == "NumPy archive"
    module, function = _READERS[format_name]
    read = getattr(import_module(f"wpmec_pyomo.files.{module}"), function)
    with opened(path, sys.maxsize if is_streamed else MAX_ARRAY_FILE_BYTES) as stream:
        try:
            yield read(stream)
        except ScenarioError:
            raise
        except Exception as error:  # The libraries raise a dozen kinds between them.
            cause = " ".join(str(error).split())[:200] or type(error).__name__
            raise ScenarioError(f"is a damaged {format_name} file: {cause}") from None
