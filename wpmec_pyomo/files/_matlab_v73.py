"""MATLAB 7.3 files, which are HDF5 with every array's axes reversed."""

from typing import IO, Any

import h5py
import numpy as np

from wpmec_pyomo.files._containers import ARRAY, CELL, STRUCT, TEXT, Item, require_modest
from wpmec_pyomo.scenario._errors import ScenarioError
from wpmec_pyomo.scenario._values import Array


def v73_variables(stream: IO[bytes]) -> dict[str, Item]:
    return _members(h5py.File(stream, "r"))


def _members(group: Any) -> dict[str, Item]:
    # Links may lead to other files on the reader's machine, and MATLAB writes none.
    return {
        name: _item(group[name])
        for name in group
        if not name.startswith("#") and isinstance(group.get(name, getlink=True), h5py.HardLink)
    }


def _item(node: Any) -> Item:
    if isinstance(node, h5py.Group):
        return Item(
            "sparse" if "MATLAB_sparse" in node.attrs else STRUCT, (), lambda: _members(node)
        )
    shape = tuple(reversed(node.shape))
    if "MATLAB_object_decode" in node.attrs:
        return Item("a MATLAB object", (), str)
    if h5py.check_ref_dtype(node.dtype):
        return Item(CELL, shape, lambda: [_item(node.file[cell]) for cell in _read(node).ravel()])
    is_text = node.attrs.get("MATLAB_class") in (b"char", "char")
    if node.attrs.get("MATLAB_empty"):  # Such a dataset holds only the sizes.
        return Item(TEXT, (), str) if is_text else Item(ARRAY, (0, 0), lambda: np.empty((0, 0)))
    if is_text:
        return Item(TEXT, (), lambda: _read(node).astype("<u2").tobytes().decode("utf-16-le"))
    numeric = node.dtype.kind in "iufc" or (
        node.dtype.names == ("real", "imag") and node.dtype.itemsize <= 16
    )
    return Item(ARRAY if numeric else f"of type {node.dtype}", shape, lambda: _numbers(node))


def _read(dataset: Any) -> Array:
    require_modest(dataset.shape)
    require_modest(dataset.chunks or ())
    if dataset.external or dataset.is_virtual:
        raise ScenarioError("keeps its data in other files, which are not followed")
    return np.asarray(dataset[()])


def _numbers(dataset: Any) -> Array:
    stored = _read(dataset)
    return (stored["real"] + 1j * stored["imag"] if stored.dtype.names else stored).T
