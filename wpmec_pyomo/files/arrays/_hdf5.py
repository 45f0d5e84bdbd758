"""HDF5 files: plain ones, and those of MATLAB 7.3 and Octave, which reverse every array's axes."""

import re
from functools import partial
from typing import IO, Any

import h5py
import numpy as np

from wpmec_pyomo.files.arrays._items import (
    ARRAY,
    CELL,
    STRUCT,
    STRUCTS,
    TEXT,
    Item,
    dense,
    from_parts,
    has_parts,
    require_size,
)
from wpmec_pyomo.scenario._errors import ScenarioError
from wpmec_pyomo.scenario._values import Array


def hdf5_variables(stream: IO[bytes]) -> dict[str, Item]:
    return _members(h5py.File(stream, "r"), flipped=False)


def v73_variables(stream: IO[bytes]) -> dict[str, Item]:
    return _members(h5py.File(stream, "r"), flipped=True)


def _children(group: Any) -> dict[str, Any]:
    # Links may lead to other files on the reader's machine.
    return {
        name: group[name]
        for name in group
        if not name.startswith("#") and isinstance(group.get(name, getlink=True), h5py.HardLink)
    }


def _members(group: Any, flipped: bool) -> dict[str, Item]:
    return {name: _item(node, flipped) for name, node in _children(group).items()}


def _item(node: Any, flipped: bool) -> Item:
    if isinstance(node, h5py.Group):
        return _group(node, flipped)
    if not isinstance(node, h5py.Dataset) or node.shape is None:
        return Item("without data", (), str)
    flipped |= "MATLAB_class" in node.attrs
    shape = node.shape[::-1] if flipped else node.shape
    if "MATLAB_object_decode" in node.attrs:
        return Item("a MATLAB object", (), str)
    if h5py.check_ref_dtype(node.dtype):
        return Item(CELL, shape, lambda: [_item(node.file[to], flipped) for to in _read(node).flat])
    is_text = node.attrs.get("MATLAB_class") in (b"char", "char")
    if node.attrs.get("MATLAB_empty"):  # Such a dataset holds only the sizes.
        return Item(TEXT, (), str) if is_text else Item(ARRAY, (0, 0), lambda: np.empty((0, 0)))
    if is_text:
        return Item(TEXT, (), lambda: _read(node).astype("<u2").tobytes().decode("utf-16-le"))
    if node.dtype.kind not in "iufc" and not has_parts(node.dtype):
        return Item(f"of type {node.dtype}", shape, str)
    return Item(ARRAY, shape, lambda: _numbers(node).T if flipped else _numbers(node))


def _group(group: Any, flipped: bool) -> Item:
    children = _children(group)
    if children.keys() == {"type", "value"} and getattr(children["type"], "shape", None) == ():
        if re.search("sparse|cell|^struct|range", _read(children["type"]).astype(str).item()):
            raise ScenarioError("holds one of Octave's own types; save it with save -v7")
        return _item(children["value"], flipped=True)
    if "MATLAB_sparse" in group.attrs:
        shape = int(group.attrs["MATLAB_sparse"]), children["jc"].size - 1
        return Item(ARRAY, shape, partial(_sparse, children, shape))
    # A struct array keeps each field as references. A cell does too, but has a class.
    if flipped and children and all(map(_is_field_of_many, children.values())):
        shape = next(iter(children.values())).shape[::-1]
        return Item(STRUCTS, shape, partial(_structs, group))
    return Item(STRUCT, (), partial(_members, group, flipped))


def _is_field_of_many(node: Any) -> bool:
    return (
        isinstance(node, h5py.Dataset)
        and bool(h5py.check_ref_dtype(node.dtype))
        and "MATLAB_class" not in node.attrs
    )


def _structs(group: Any) -> list[Item]:
    fields = {name: _read(node).ravel() for name, node in _children(group).items()}

    def members(index: int) -> dict[str, Item]:
        return {name: _item(group.file[to[index]], True) for name, to in fields.items()}

    return [Item(STRUCT, (), partial(members, k)) for k in range(min(map(len, fields.values())))]


def _sparse(parts: dict[str, Any], shape: tuple[int, int]) -> Array:
    from scipy.sparse import csc_array

    require_size(shape)
    if "data" not in parts:
        return np.zeros(shape)
    rows, starts = (_read(parts[name]).ravel().astype(np.int64) for name in ("ir", "jc"))
    return dense(csc_array((_numbers(parts["data"]).ravel(), rows, starts), shape))


def _read(dataset: Any) -> Array:
    require_size(dataset.shape)
    require_size(dataset.chunks or ())
    if dataset.external or dataset.is_virtual:
        raise ScenarioError("keeps its data in other files, which are not followed")
    if dataset.dtype.itemsize > 64:
        raise ScenarioError(f"holds {dataset.dtype} where numbers belong")
    return np.asarray(dataset[()])


def _numbers(dataset: Any) -> Array:
    numbers, facts = from_parts(_read(dataset)), dataset.attrs
    if "scale_factor" in facts or "add_offset" in facts:  # netCDF packs numbers so.
        scale = np.asarray(facts.get("scale_factor", 1), float)
        return numbers * scale + facts.get("add_offset", 0)
    return numbers
