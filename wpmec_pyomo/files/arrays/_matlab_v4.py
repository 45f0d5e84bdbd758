"""MATLAB files of version 4, read by SciPy once their declared sizes are known to be sane."""

import io
import struct
from functools import partial
from typing import IO, Any, NamedTuple

from wpmec_pyomo.files.arrays._containers import ARRAY, TEXT, Item, dense, require_modest
from wpmec_pyomo.scenario._errors import ScenarioError

_HEADER_BYTES = 20
_NUMBER_BYTES = (8, 4, 4, 2, 2, 1)
_FULL, _CHARACTERS, _SPARSE = range(3)


class Header(NamedTuple):
    kind: int
    shape: tuple[int, int]
    size: int
    """Of the whole variable, in bytes."""


def v4_header(head: bytes) -> Header | None:
    """The format has no signature, so a file is known by a header that makes sense."""
    for machine, order in enumerate("<>" if len(head) >= _HEADER_BYTES else ""):
        code, rows, columns, imaginary, name = struct.unpack_from(f"{order}5I", head)
        precision, kind = divmod(code - 1000 * machine, 10)
        if 0 <= precision < 6 and kind <= _SPARSE and imaginary <= 1 and 1 < name <= 256:
            numbers = rows * columns * (1 + imaginary) * _NUMBER_BYTES[precision]
            return Header(kind, (rows, columns), _HEADER_BYTES + name + numbers)
    return None


def v4_variables(stream: IO[bytes]) -> dict[str, Item]:
    from scipy.io import whosmat

    end, start, variables = stream.seek(0, io.SEEK_END), 0, {}
    while stream.seek(start) < end:
        if header := v4_header(stream.read(_HEADER_BYTES)):
            require_modest(header.shape)
        if not header or start + header.size > end:
            raise ScenarioError("is damaged or cut short")
        stream.seek(start)
        alone = io.BytesIO(stream.read(header.size))
        ((name, shape, _),) = whosmat(alone)
        kind = TEXT if header.kind == _CHARACTERS else ARRAY
        variables[name] = Item(kind, shape, partial(_load, alone, name, header.kind))
        start += header.size
    return variables


def _load(alone: io.BytesIO, name: str, kind: int) -> Any:
    from scipy.io import loadmat

    value = loadmat(alone)[name]
    return value if kind == _FULL else dense(value) if kind == _SPARSE else "".join(value.ravel())
