"""Channels and link gains in NumPy and MATLAB files, recorded draws, and declared sizes."""

import io
import pickle
import struct
import tracemalloc
import zipfile
import zlib

import h5py
import numpy as np
import pytest
from channel_files import G, save_v73, scenario_file, tables_for
from scipy.io import savemat
from support import close, study_tables

import wpmec_pyomo as wp


def cells(*items):
    array = np.empty(len(items), object)
    for i, item in enumerate(items):
        array[i] = item
    return array


WRITERS = {
    "g.npy": lambda path, G: np.save(path, G),
    "fortran.npy": lambda path, G: np.save(path, np.asfortranarray(G).astype(">c16")),
    "g.npz": lambda path, G: np.savez_compressed(path, G=G),
    "v5.mat": lambda path, G: savemat(path, {"G": G}),
    "v7.mat": lambda path, G: savemat(path, {"G": G}, do_compression=True),
    "v73.mat": lambda path, G: save_v73(path, G=G),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_clean_scenario(tmp_path, paper, name):
    for matrix, along in ((G, "rows"), (G.T, "columns")):
        WRITERS[name](path := tmp_path / name, matrix)
        assert wp.load_scenario(scenario_file(path, devices_along=along)) == paper


@pytest.mark.parametrize("name", WRITERS)
def test_a_square_matrix_is_never_guessed_at(tmp_path, refused, name):
    WRITERS[name](path := tmp_path / name, G)
    refused(["solve", scenario_file(path, devices_along=None)], name, "set devices_along")


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_that_is_cut_short_is_refused(tmp_path, refused, name):
    WRITERS[name](path := tmp_path / name, G)
    whole = path.read_bytes()
    for share in (0.1, 0.5, 0.9):
        path.write_bytes(whole[: int(share * len(whole))])
        refused(["solve", scenario_file(path)], f"channels.file: {name}: ")


def save_v5(path, **variables):
    plain = {k: cells(*v) if isinstance(v, list) else v for k, v in variables.items()}
    savemat(path, plain, do_compression=True)


@pytest.mark.parametrize("save", [save_v5, save_v73])
def test_variables_cells_and_structs_are_listed_and_can_be_chosen(tmp_path, paper, refused, save):
    save(path := tmp_path / "g.mat", G=G, runs=[2 * G, G], lab={"H": G, "fc": 2.4})
    for variable in ("G", "runs{2}", "lab.H"):
        assert wp.load_scenario(scenario_file(path, variable=variable)) == paper
    for variable, *phrases in (
        (None, "'G' (4 × 4 array)", "'runs' (1 × 2 cell array)", 'variable = "NAME"'),
        ("runs", "cell array of 2 cells", 'variable = "runs{1}"'),
        ("runs{3}", "has the cells 1 to 2"),
        ("lab", "'lab.H' (4 × 4 array)"),
        ("H", "has no variable 'H'; it holds"),
    ):
        refused(["solve", scenario_file(path, variable=variable)], *phrases)


def test_an_archive_of_several_arrays_lists_them(tmp_path, paper, refused):
    np.savez(path := tmp_path / "g.npz", G=G, h=paper.link_gains)
    refused(["solve", scenario_file(path)], "'G' (4 × 4 array), 'h' (3 array)")
    assert wp.load_scenario(scenario_file(path, variable="G")) == paper


class Marker:
    def __reduce__(self):
        return open, ("unpickled", "w")


def test_nothing_is_unpickled(tmp_path, refused):
    np.save(tmp_path / "a.npy", cells(Marker()))
    np.savez(tmp_path / "b.npz", G=cells(Marker()))
    (tmp_path / "c.npy").write_bytes(pickle.dumps(Marker()))
    for name in ("a.npy", "b.npz", "c.npy"):
        refused(["solve", scenario_file(tmp_path / name)], "never loaded")
    assert not (tmp_path / "unpickled").exists()


def huge_npy(path):
    header = {"descr": "<c16", "fortran_order": False, "shape": (10**5, 10**5)}
    np.lib.format.write_array_header_1_0(stream := io.BytesIO(), header)
    path.write_bytes(stream.getvalue())


def huge_npz(path):
    huge_npy(path)
    content = path.read_bytes()
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("G.npy", content)


def huge_v5(path, nested=False):
    savemat(path, {"G": cells(cells(1, 2, 3)) if nested else np.ones((1, 3))})
    raw = path.read_bytes()
    body = zlib.compress(
        raw[128:].replace(struct.pack("2i", 1, 3), struct.pack("2i", 10**5, 10**5))
    )
    path.write_bytes(raw[:128] + struct.pack("2I", 15, len(body)) + body)


def huge_v73(path):
    save_v73(path)
    with h5py.File(path, "r+") as file:
        file.create_dataset("G", (10**5, 10**5), float, compression="gzip")


@pytest.mark.parametrize(
    "write", [huge_npy, huge_npz, huge_v5, lambda p: huge_v5(p, True), huge_v73]
)
def test_a_small_file_that_declares_a_huge_array_is_refused_before_allocation(tmp_path, write):
    write(path := tmp_path / "g.data")
    tracemalloc.start()
    with pytest.raises(wp.TooLargeError, match="10,000,000,000 entries in one array is past"):
        wp.load_scenario(tables_for(path))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e8


DRAWS = wp.draw_scenarios(draws=5)
CHANNELS = np.array([s.energy_channels for s in DRAWS])
GAINS = np.array([s.link_gains for s in DRAWS])


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize(
    ("axis", "key"), [(0, 0), (0, "first"), (1, "middle"), (2, -1), (2, "last")]
)
def test_recorded_draws_are_the_draws_that_were_saved(tmp_path, name, axis, key):
    WRITERS[name](path := tmp_path / name, np.moveaxis(CHANNELS, 0, axis))
    assert wp.draw_scenarios(tables_for(path, draws_axis=key), 5) == DRAWS


def test_a_sweep_runs_over_recorded_channels_and_gains(tmp_path):
    savemat(path := tmp_path / "lab.mat", {"G": CHANNELS, "h": 10 * np.log10(GAINS.T)})
    tables = tables_for(path, variable="G", draws_axis="first") | {
        "link_gains": {"file": str(path), "variable": "h", "draws_axis": "last", "unit": "dB"},
        "sweep": {"parameter": "max_power", "values": [1, 3]},
    }
    del tables["helpers"]
    recorded = wp.sweep(tables, workers=1).results
    drawn = wp.sweep(study_tables("max_power", [1, 3], draws=5), workers=1).results
    assert list(recorded["total_bits"]) == close(list(drawn["total_bits"]), 1e-9)
    with pytest.raises(wp.ScenarioError, match="is 6, but the file records only 5"):
        wp.sweep(tables, draws=6)
    with pytest.raises(wp.ScenarioError, match="records only 5 draws"):
        wp.load_scenario(tables, draw=5)


def test_three_axes_need_a_draws_axis(tmp_path, refused):
    np.save(path := tmp_path / "g.npy", CHANNELS)
    refused(["solve", scenario_file(path)], "complex 5 × 4 × 4 array", "draws_axis")


def test_link_gains_come_from_a_row_or_a_column(tmp_path, paper):
    helpers = [{"transmitter_distance": 5}] * 3
    tables = study_tables() | {"helpers": helpers, "link_gains": {"file": tmp_path / "h.txt"}}
    for between in ("\n", ","):
        (tmp_path / "h.txt").write_text(between.join(map(repr, paper.link_gains.tolist())))
        assert wp.load_scenario(tables) == paper
    (tmp_path / "h.txt").write_text("-39.5, -45, -50")
    with pytest.raises(wp.ScenarioError, match='for decibels set unit = "dB"'):
        wp.load_scenario(tables)
