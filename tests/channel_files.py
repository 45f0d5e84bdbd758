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
