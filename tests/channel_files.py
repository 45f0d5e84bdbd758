"""Writers of channel files, and scenarios that name them."""

import json

import h5py
import numpy as np
from support import paper_tables

import wpmec_pyomo as wp

# Four devices and four antennas, as in the paper, so only a key can settle the orientation.
G = wp.load_scenario().energy_channels


def tables_for(file, **keys):
    """The paper's setting with its energy channels in a file. A key set to None is left out."""
    given = {"file": str(file), "devices_along": "rows"} | keys
    channels = {key: value for key, value in given.items() if value is not None}
    helpers = [{"user_distance": distance} for distance in (2, 3, 5)]
    tables = paper_tables(user={}, helpers=helpers, channels=channels)
    del tables["antennas"]
    return tables


def scenario_file(channel_file, **keys):
    path = channel_file.with_name("scenario.json")
    path.write_text(json.dumps(tables_for(channel_file.name, **keys)))
    return path


def save_v73(path, **variables):
    """As MATLAB does it: a 512-byte header, axes reversed, lists as cells, dicts as structs."""

    def put(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for key, item in value.items():
                put(node, key, item)
        elif isinstance(value, list):
            heap = group.file.require_group("#refs#")
            cells = [[put(heap, f"{name}{i}", item).ref] for i, item in enumerate(value)]
            node, kind = group.create_dataset(name, data=cells, dtype=h5py.ref_dtype), "cell"
        else:
            array = np.ascontiguousarray(np.atleast_2d(value).T)
            if array.dtype.kind == "c":
                array = array.view([("real", float), ("imag", float)])
            node, kind = group.create_dataset(name, data=array, compression="gzip"), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


# Three devices and four antennas, so the counts settle the orientation.
H = 1e-3 * np.array(
    [[1 + 2j, 2 - 1j, -1.5, 0.25j], [0.5 - 1j, 1 + 1j, 2, -1j], [-2 + 1j, 0.75, 1j, 1 - 3j]]
)
NAMES = ["user", "phone", "tablet"]


def _set(keys):
    return {key: value for key, value in keys.items() if value is not None}


def channels_of(file, draw=0, names=NAMES[1:], antennas=None, **keys):
    helpers = [{"name": name, "link_gain": 1e-4} for name in names]
    channels = _set({"file": file, **keys})
    tables = paper_tables(user={}, helpers=helpers, antennas=antennas, channels=channels)
    return wp.load_scenario(_set(tables), draw=draw).energy_channels


def gains_of(file, draw=0, **keys):
    helpers = [{"name": name, "transmitter_distance": 5} for name in (*NAMES[1:], "watch")]
    tables = paper_tables(helpers=helpers, link_gains=_set({"file": file, **keys}))
    return wp.load_scenario(tables, draw=draw).link_gains
