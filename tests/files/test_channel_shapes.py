"""Arrays as other programs shape and store them."""

import struct
import tracemalloc
import zipfile

import h5py
import numpy as np
import pytest
from channel_files import H, channels_of, gains_of, save_v73
from openpyxl import Workbook
from scipy import sparse
from scipy.io import mmwrite, savemat

import wpmec_pyomo as wp

DRAWS = np.array([n * H for n in range(1, 6)])
PAIRS, FIRST, LAST = {"layout": "pairs"}, {"draws_axis": "first"}, {"draws_axis": "last"}


def parts(array, axis=-1):
    return np.stack([array.real, array.imag], axis)


def saved(folder, name, array):
    (np.save if name.endswith(".npy") else lambda p, a: savemat(p, {"G": a}))(folder / name, array)
    return folder / name


SHAPES = {
    "seven axes": (H.reshape(1, 3, 1, 1, 4, 1, 1), {}, H),
    "a batch of one": (H.T[None], {}, H),
    "one receive antenna": (H[:, None], {}, H),
    "one subcarrier": (H[..., None], {}, H),
    "subcarriers": (np.moveaxis(DRAWS, 0, -1)[:, None], LAST | {"draw": 2}, 3 * H),
    "draws after a batch axis": (DRAWS[None, ..., None], FIRST | {"draw": 2}, 3 * H),
    "draws by number": (np.moveaxis(DRAWS, 0, 1)[None, None], {"draws_axis": 3, "draw": 2}, 3 * H),
    "draws of one antenna": (DRAWS[..., 0], FIRST | {"draw": 2}, 3 * H[:, :1]),
    "the same, last": (DRAWS[..., 0].T, LAST | {"draw": 2, "antennas": 1}, 3 * H[:, :1]),
    "draws of one device": (DRAWS[:, 0], FIRST | {"draw": 2, "names": []}, 3 * H[:1]),
    "a dropped axis of draws": (H, LAST | {"antennas": 4}, H),
    "parts last": (parts(H), PAIRS, H),
    "parts first": (parts(H, 0), PAIRS, H),
    "parts in the middle": (parts(H, 1), PAIRS, H),
    "parts of two antennas": (parts(H[:, :2]), PAIRS, H[:, :2]),
    "parts of one antenna": (parts(H[:, :1]), PAIRS, H[:, :1]),
    "parts of draws": (parts(DRAWS), PAIRS | FIRST | {"draw": 2}, 3 * H),
    "parts as an image's colours": (parts(DRAWS, 1), PAIRS | FIRST | {"draw": 2}, 3 * H),
    "parts before numbered draws": (parts(DRAWS, 0), PAIRS | {"draws_axis": 1, "draw": 2}, 3 * H),
    "parts after draws": (parts(np.moveaxis(DRAWS, 0, -1)), PAIRS | LAST | {"draw": 2}, 3 * H),
    "pairs of columns in draws": (DRAWS.view(float), PAIRS | FIRST | {"draw": 2}, 3 * H),
    "parts by key": (parts(H[:, :2], 0), {"parts_axis": "first"}, H[:, :2]),
}


@pytest.mark.parametrize("name", ["g.npy", "g.mat"])
@pytest.mark.parametrize("shape", SHAPES)
def test_axes_may_be_added_dropped_or_hold_the_parts(tmp_path, name, shape):
    array, keys, right = SHAPES[shape]
    assert np.array_equal(channels_of(saved(tmp_path, name, array), **keys), right)


def test_only_matlab_drops_a_last_axis_of_draws(tmp_path):
    assert np.array_equal(channels_of(saved(tmp_path, "g.mat", H), **LAST), H)
    assert np.array_equal(channels_of(saved(tmp_path, "g.npy", H), **LAST), H[:, :1])


@pytest.mark.parametrize(
    ("array", "keys", "phrase"),
    [
        (parts(H), {}, 'set layout = "pairs"'),
        (parts(H[:, :2], 0), PAIRS, "set parts_axis"),
        (DRAWS[..., :1], {}, "antennas = 1 and draws_axis for 5 draws"),
        (np.ones((3, 100)), LAST, "antennas = 1 for 100 draws"),
        (H, FIRST, "does not fit 3 devices"),
        (np.array([DRAWS] * 3), FIRST, "too many axes"),
    ],
)
def test_an_axis_is_never_guessed_at(tmp_path, array, keys, phrase):
    with pytest.raises(wp.ScenarioError, match=phrase):
        channels_of(saved(tmp_path, "g.mat", array), **keys)


def test_link_gains_pass_over_axes_of_length_one(tmp_path):
    gains = abs(DRAWS[..., 0]) ** 2
    for array, keys in ((gains[None, :, None], FIRST), (gains.T[:, None], LAST)):
        assert np.array_equal(gains_of(saved(tmp_path, "h.npy", array), 2, **keys), gains[2])
    assert np.array_equal(gains_of(saved(tmp_path, "h.mat", gains[:1]), **LAST), gains[0])


def hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def sparse_v73(path, matrix=H, rows=3):
    stored = sparse.csc_array(matrix)
    save_v73(path, G={"data": stored.data, "ir": stored.indices, "jc": stored.indptr})
    with h5py.File(path, "r+") as file:
        file["G"].attrs["MATLAB_sparse"] = rows


def octave(name, kind, *lines):
    return "\n".join([f"# name: {name}", f"# type: {kind}", *lines, "", ""])


def octave_matrix(name, matrix):
    rows = (" ".join(f"({z.real},{z.imag})" for z in row) for row in matrix)
    return octave(name, "complex matrix", "# rows: 3", "# columns: 4", *rows)


def into_stream(save):
    def write(path):
        with path.open("wb") as stream:
            save(stream)

    return write


CONTAINERS = {
    "HDF5": lambda path: hdf5(path, **{"lab/run 1/G": H}),
    "HDF5 with parts apart": lambda path: hdf5(path, **{"G/real": H.real, "G/imag": H.imag}),
    "MATLAB 4": lambda path: savemat(path, {"G": H}, format="4"),
    "MATLAB with parts apart": lambda path: savemat(path, {"G_re": H.real, "G_im": H.imag}),
    "sparse in MATLAB 4": lambda path: savemat(path, {"G": sparse.csc_array(H)}, format="4"),
    "sparse in MATLAB 5": lambda path: savemat(path, {"G": sparse.csc_array(H)}),
    "sparse in MATLAB 7.3": sparse_v73,
    "sparse in SciPy": into_stream(lambda stream: sparse.save_npz(stream, sparse.csr_array(H))),
    "records": into_stream(lambda stream: np.save(stream, H.view([("re", "f8"), ("im", "f8")]))),
    "Matrix Market": into_stream(lambda stream: mmwrite(stream, H)),
    "sparse in Matrix Market": into_stream(lambda stream: mmwrite(stream, sparse.coo_array(H))),
    "Octave": lambda path: path.write_text("# Created by Octave\n" + octave_matrix("G", H)),
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_every_container_gives_the_matrix_or_is_called_damaged(tmp_path, container):
    CONTAINERS[container](path := tmp_path / "g.data")
    assert np.array_equal(channels_of(path), H)
    whole = path.read_bytes()
    for share in (0.3, 0.6, 0.9):
        path.write_bytes(whole[: int(share * len(whole))])
        with pytest.raises(wp.ScenarioError):
            channels_of(path)


def test_octaves_sizes_and_steps_are_not_data(tmp_path):
    steps = octave(
        "h", "double_range", "# base, limit, increment", "1e-4 0.00029999999999999997 1e-4"
    )
    axes = octave("G", "matrix", "# ndims: 3", "3 4 1", *map(str, H.real.ravel("F")))
    (path := tmp_path / "saved.txt").write_text(steps + axes)
    np.testing.assert_allclose(gains_of(path, variable="h"), [1e-4, 2e-4, 3e-4], 1e-15)
    assert np.array_equal(channels_of(path, variable="G"), H.real)


def structs_v5(path):
    runs = np.empty((2, 2), [("G", object)])
    for k, draw in enumerate(DRAWS[:4]):
        runs["G"][k % 2, k // 2] = draw
    savemat(path, {"s": runs})


def structs_v73(path):
    save_v73(path, s={"G": list(DRAWS[:4])})
    with h5py.File(path, "r+") as file:
        references = file["s"].pop("G")[()].reshape(2, 2)
        file["s"].create_dataset("G", data=references, dtype=h5py.ref_dtype)


def structs_octave(path):
    head = octave("s", "struct", "# ndims: 2", "2 2", "# length: 1")
    head += octave("G", "cell", "# rows: 2", "# columns: 2")
    path.write_text(head + "".join(octave_matrix("<cell-element>", draw) for draw in DRAWS[:4]))


@pytest.mark.parametrize("save", [structs_v5, structs_v73, structs_octave])
def test_a_struct_array_is_entered_as_in_matlab(tmp_path, save):
    save(path := tmp_path / "g.mat")
    for variable in ("s(3).G", "s(1, 2).G", "s{3}.G", "s.G{3}", "s(3)"):
        assert np.array_equal(channels_of(path, variable=variable), 3 * H)
    for variable, phrase in (
        ("s", r'2 × 2 struct array with .*"s\(1\).NAME"'),
        ("s(0).G", "the elements 1 to 4, not 0"),
        ("s(1).G(:,:,1)", "leave slices to draws_axis"),
    ):
        with pytest.raises(wp.ScenarioError, match=phrase):
            channels_of(path, variable=variable)


def test_a_dataset_is_chosen_by_its_path(tmp_path):
    hdf5(path := tmp_path / "g.h5", **{"run 1/G": 2 * H, "run 1.5/G": H})
    assert np.array_equal(channels_of(path, variable="/run 1.5/G"), H)


def test_a_variables_name_is_evidence(tmp_path):
    savemat(path := tmp_path / "h.mat", {"pathLoss_dB": [40, 50, 60]})
    with pytest.raises(wp.ScenarioError, match="'pathLoss_dB' speaks of a loss"):
        gains_of(path, unit="dB")


def huge_hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("G", (10**5, 10**5), float, compression="gzip")


def huge_workbook(path):
    with path.open("wb") as stream:
        Workbook().save(stream)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("xl/media/padding", b"")
        archive.getinfo("xl/media/padding").file_size = 2**30


EMPTY = sparse.coo_array(([1.0], ([0], [0])), (10**5, 10**5))
HUGE = {
    "HDF5": huge_hdf5,
    "MATLAB 4": lambda path: path.write_bytes(struct.pack("<5I2s", 0, 10**5, 10**5, 0, 2, b"G")),
    "sparse in MATLAB 4": lambda path: savemat(path, {"G": EMPTY}, format="4"),
    "sparse in MATLAB 5": lambda path: savemat(path, {"G": EMPTY}),
    "sparse in MATLAB 7.3": lambda path: sparse_v73(path, rows=10**10),
    "sparse in SciPy": into_stream(lambda stream: sparse.save_npz(stream, EMPTY)),
    "Matrix Market": into_stream(lambda stream: mmwrite(stream, EMPTY)),
    "Octave": lambda path: path.write_text(octave("G", "range", "0 1 1e-10")),
    "Excel": huge_workbook,
}


@pytest.mark.parametrize("container", HUGE)
def test_a_declared_size_is_refused_before_allocation(tmp_path, container):
    HUGE[container](path := tmp_path / "g.data")
    tracemalloc.start()
    with pytest.raises(wp.TooLargeError, match="past the limit"):
        channels_of(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e8
