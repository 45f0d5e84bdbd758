"""Headers, labels and comments: followed where they are certain, and refused where not.

Each refusal lists the keys that it advises, and those keys must give the right numbers.
"""

import h5py
import numpy as np
import pandas as pd
import pytest
from channel_files import NAMES, H, channels_of, gains_of
from openpyxl import Workbook

import wpmec_pyomo as wp

DB = np.array([-39.5, -44.25, -51.1])
GAINS = 10 ** (DB / 10)
SWAPPED = [1, 2, 0]


def csv(matrix, header=None, labels=None, between=","):
    rows = [[str(cell) for cell in row] for row in np.atleast_2d(matrix).tolist()]
    rows = [[label, *row] for label, row in zip(labels, rows, strict=True)] if labels else rows
    return "".join(between.join(row) + "\n" for row in [header, *rows] if row)


def pairs(first, second):
    return np.stack([first, second], -1).reshape(len(first), -1)


def headed(*parts):
    return [part.format(n) for n in range(4) for part in parts]


PARTS, DEGREES = pairs(H.real, H.imag), pairs(abs(H), np.angle(H, deg=True))
RADIANS = pairs(abs(H), np.angle(H))
BLOCKS = np.hstack([H.real, H.imag])
ANTENNAS = headed("a{}")

CHANNELS_READ = {
    "a named index": (csv(H, ["index", *ANTENNAS], "123"), {}),
    "a named index, last": (csv(np.c_[PARTS, [1, 2, 3]], [*headed("re{}", "im{}"), "id"]), {}),
    "pandas' index": (pd.DataFrame(H).to_csv(), {}),
    "R's row names": (csv(H, ANTENNAS, ['"1"', '"2"', '"3"'], " "), {}),
    "a distance": (csv(H, ["distance (m)", *ANTENNAS], ["5.5", "2.5", "4"]), {}),
    "a time": (csv(H, None, ["2024-05-03 10:00"] * 3), {}),
    "a summary row": (csv([*H, H.mean(0)], None, [*NAMES, "Mean"]), {}),
    "Excel's separator": ("sep=|\n" + csv(H, between="|"), {}),
    "parts": (csv(PARTS, headed("Re(g{})", "Im(g{})")), {}),
    "parts in a comment": ("# " + csv(PARTS, headed("re{}", "im{}"), between=" "), {}),
    "imaginary first": (csv(pairs(H.imag, H.real), headed("imag_{}", "real_{}")), {}),
    "I and Q": (csv(PARTS, headed("I{}", "Q{}")), {}),
    "parts in blocks": (csv(BLOCKS, headed("re{}") + headed("im{}")), {}),
    "parts in two orders": (
        csv(np.c_[H.real, H.imag[:, ::-1]], headed("re{}") + headed("im{}")[::-1]),
        {},
    ),
    "parts along rows": (csv(PARTS.T, NAMES, headed("re{}", "im{}")).replace("user", ",user"), {}),
    "parts under comments": (f"# real part\n{csv(H.real)}# imaginary part\n{csv(H.imag)}", {}),
    "degrees": (csv(DEGREES, headed("magnitude_{}", "phase_deg_{}")), {"layout": "pairs"}),
    "radians": (csv(RADIANS, headed("|g{}|", "arg g{} (rad)")), {}),
    "decibels and degrees": (
        csv(pairs(20 * np.log10(abs(H)), np.angle(H, deg=True)), headed("S{} (dB)", "S{} (°)")),
        {},
    ),
    "a row of units": (
        csv(DEGREES, headed("amp {}", "angle {}")).replace(
            "\n", "\n" + "linear,deg," * 4 + "\n", 1
        ),
        {},
    ),
    "labels in another order": (csv(H[SWAPPED], None, ["Phone", "tablet", "user"]), {}),
    "skipped labels": (csv(H[SWAPPED], None, ["phone", "tablet", "user"]), {"skip_columns": 1}),
    "an unnamed user": (csv(H[SWAPPED], None, ["phone", "tablet", "sensor"]), {}),
    "helpers by number": (
        csv(H[::-1], None, ["helper 2", "helper 1", "user"]),
        {"names": [None] * 2},
    ),
    "helpers from 0": (csv(H, None, ["user", "helper 0", "helper 1"]), {"names": [None] * 2}),
    "identities": (csv(H, None, ["UE 12000", "UE 5000", "UE 7"]), {}),
    "headings in another order": (csv(H[SWAPPED].T, ["g_phone", "g_tablet", "g_user"]), {}),
    "headings over parts": (
        csv(
            pairs(H[::-1].T.real, H[::-1].T.imag),
            [f"{n}_{p}" for n in NAMES[::-1] for p in ("re", "im")],
        ),
        {},
    ),
    "antennas in another order": (csv(H[:, ::-1], ANTENNAS[::-1]), {}),
    "labels in comments": ("".join(f"{csv(H[k])[:-1]} # {NAMES[k]}\n" for k in SWAPPED), {}),
    "labels above rows": ("".join(f"# {NAMES[k]}\n{csv(H[k])}" for k in SWAPPED), {}),
    "pandas' repeated headings": (csv(H, ["g", "g.1", "g.2", "g.3"]), {}),
    "a frequency": (csv(H, ["freq (kHz)", *ANTENNAS], ["915.5"] * 3), {}),
    "names run together": (csv(BLOCKS, headed("realH{}") + headed("imagH{}")), {}),
    "a sentence of four words": ("# time averaged channel matrix\n" + csv(H, between=" "), {}),
    "a remark on decibels": ("# sent at 20 dBm, path loss exponent 3, 6 dB\n" + csv(H), {}),
}
GAINS_READ = {
    "decibels": (csv(DB[:, None], ["gain (dB)"]), {}),
    "a loss": (csv(-DB[:, None], ["path loss (dB)"]), {"unit": "dB"}),
    "a loss without the key": (csv(-DB, ["PL1_dB", "PL2_dB", "PL3_dB"]), {}),
    "a loss that is negative": (csv(DB[:, None], ["path loss (dB)"]), {"unit": "dB"}),
    "a loss that is a gain": (csv(GAINS[:, None], ["path loss"]), {}),
    "a loss in free space": (csv(-DB[:, None], ["FSPL (dB)"]), {}),
    "squared magnitudes": ("# magnitudes, as power\n" + csv(GAINS), {}),
    "a distance": (csv(np.c_[[2, 3, 5], DB], ["distance_m", "gain_dB"]), {}),
    "names": (csv(GAINS[SWAPPED], ["user to tablet", "user to watch", "user to phone"]), {}),
    "labels": (csv(GAINS[SWAPPED, None], ["name", "h"], ["tablet", "watch", "phone"]), {}),
    "a power in the title": (csv(GAINS[:, None], ["Gains at 20 dBm"]), {}),
    "squares": (csv(GAINS[:, None], ["|h|^2"]), {}),
    "pandas' lone column": (pd.Series(GAINS).to_csv(), {}),
}
TOLD = ("a distance]", "a summary row]", "a frequency]", "a loss]")
"""The cases that set numbers aside or turn their sign, and so warn."""
# The text, its keys, what the refusal says, and the keys that then settle it.
CHANNELS_REFUSED = {
    "a counter": (csv(H, None, "123"), {}, "line 1, column 1: '1' starts", {"skip_columns": 1}),
    "identities": (csv(H, None, ["5000", "12", "7"]), {}, "skip_columns = 1", {"skip_columns": 1}),
    "times": (csv(H, None, ["0", "0.5", "1.0"]), {}, "skip_columns = 1", {"skip_columns": 1}),
    "ones": (csv(H, None, "111"), {}, "column 1", {"skip_columns": 1}),
    "distances": (csv(H, None, ["5.5", "2.25", "4.1"]), {}, "column 1", {"skip_columns": 1}),
    "numbered pairs": (csv(PARTS, "11223344"), {"layout": "pairs"}, "line 1", {"header": True}),
    "two header lines": (csv([[0, 1, 2], *H.T], NAMES), {}, "line 2", {"header": True}),
    "an odd antenna": (csv(H, ["ref", *ANTENNAS[1:]]), {}, "'ref' is not", {"order": "file"}),
    "an odd device": (
        csv(H[SWAPPED], None, ["H1", "H2", "U"]),
        {"names": [None] * 2},
        "'U' is not",
        {"order": "labels"},
    ),
    "normalised magnitudes": (
        csv(pairs(1e3 * abs(H), np.angle(H, deg=True))),
        {"layout": "pairs", "gain": 1e-6},
        "and phase",
        {"phase": "deg"},
    ),
    "antennas as devices": (
        csv(H.T, ["ant1", "ant2", "ant3"]),
        {},
        "if the columns are devices",
        {"devices_along": "columns"},
    ),
    "two counters": (
        csv(H, None, ["0,11", "1,12", "2,13"]),
        {"skip_columns": 1},
        "skip_columns = 2",
        {"skip_columns": 2},
    ),
    "a numbered header": (csv(H, "1234"), {}, "line 1: counts the columns", {"header": True}),
    "a header of frequencies": (
        csv(H, ["900", "915", "2400", "5800"]),
        {},
        "header",
        {"header": True},
    ),
    "unmarked blocks": (csv(BLOCKS), {}, '"blocks" if', {"layout": "blocks"}),
    "a phase without a unit": (
        csv(RADIANS, headed("abs{}", "phase{}")),
        {},
        "no unit",
        {"phase": "rad"},
    ),
    "a phase in a comment": (
        "# magnitude, then phase\n" + csv(RADIANS),
        {"layout": "pairs"},
        "line 1: 'magnitude, then phase' speaks",
        {"phase": "rad"},
    ),
    "a phase unannounced": (csv(DEGREES), {"layout": "pairs"}, "and phase", {"phase": "deg"}),
    "shuffled numbers": (
        csv(H[SWAPPED], None, ["n1", "n2", "n0"]),
        {},
        "order",
        {"order": "labels"},
    ),
    "a sorted frame": (pd.DataFrame(H, [2, 0, 1]).to_csv(), {}, "order", {"order": "file"}),
    "a name astray": (csv(H, None, ["phone", "a", "b"]), {}, "'phone' is not", {"order": "file"}),
    "an order in a comment": (
        "# rows: tablet, phone, user\n" + csv(H),
        {},
        "order",
        {"order": "file"},
    ),
    "labels against the key": (
        csv(H.T, NAMES),
        {"devices_along": "rows"},
        "against devices_along",
        {"devices_along": "columns"},
    ),
    "draws under comments": (
        f"# draw 1\n{csv(H)}# draw 2\n{csv(2 * H)}",
        {},
        "2 × 3 × 4 array",
        {"draws_axis": "first"},
    ),
}
WHOLE_DB = [[-40, -45, -50], [-41, -46, -52]]
GAINS_REFUSED = {
    "decimal commas": ("-39,5\n-44,25\n-51,1\n", {"unit": "dB"}, "decimal comma", {"decimal": ","}),
    "the same in a row": ("-39,5 -44,25 -51,1", {"unit": "dB"}, "decimal comma", {"decimal": ","}),
    "pandas' lone header": ("0\n" + csv(GAINS[:, None]), {}, "line 1", {"header": True}),
    "a length": ("3\n" + csv(GAINS[:, None]), {}, "line 1", {"header": True}),
    "a counter": (csv(DB[:, None], None, "123"), {"unit": "dB"}, "counts", {"skip_columns": 1}),
    "a loss in a title": ("Path loss\n" + csv(-DB), {"unit": "dB"}, "a loss", {"unit": "loss dB"}),
    "a loss as a ratio": (csv(1 / GAINS[:, None], ["attenuation"]), {}, "a loss", {"unit": "loss"}),
    "decibels in a comment": ("# all in dB\n" + csv(DB), {}, "line 1", {"unit": "dB"}),
    "a level": (
        csv(20 + DB[:, None], ["RSSI (dBm)"]),
        {"unit": "dB"},
        "is a level",
        {"gain": "-20 dB"},
    ),
    "dBm": (csv(20 + DB[:, None], ["Prx (dBm)"]), {"unit": "dB"}, "a level", {"gain": "-20 dB"}),
    "dBm in a title": ("# in dBm\n" + csv(20 + DB), {"unit": "dB"}, "a level", {"gain": "-20 dB"}),
    "milliwatts": (csv(100 * GAINS[:, None], ["power (mW)"]), {}, "a level", {"gain": 0.01}),
    "a scale": (csv(1e6 * GAINS[:, None], ["gain [1e-6]"]), {}, "scales", {"gain": 1e-6}),
    "amplitudes in a comment": ("# |h|\n" + csv(GAINS**0.5), {}, "line 1", {"unit": "amplitude"}),
    "a factor": (csv(1e4 * GAINS[:, None], ["h (x1e-4)"]), {}, "scales", {"gain": 1e-4}),
    "amplitudes": (csv(GAINS[:, None] ** 0.5, ["|h|"]), {}, "not the power", {"unit": "amplitude"}),
    "complex amplitudes": (csv(1j * GAINS**0.5), {}, "complex", {"unit": "amplitude"}),
}


def cases(for_channels, for_gains):
    kinds = ((channels_of, H, for_channels), (gains_of, GAINS, for_gains))
    return [
        pytest.param(read, right, *case, id=f"{read.__name__} {name}")
        for read, right, table in kinds
        for name, case in table.items()
    ]


@pytest.mark.parametrize(("read", "right", "text", "keys"), cases(CHANNELS_READ, GAINS_READ))
def test_certain_evidence_is_followed(request, file, caplog, read, right, text, keys):
    np.testing.assert_allclose(read(file(text), **keys), right, 1e-12, strict=True)
    assert bool(caplog.text) == any(name in request.node.name for name in TOLD)


@pytest.mark.parametrize(
    ("read", "right", "text", "keys", "phrase", "advised"), cases(CHANNELS_REFUSED, GAINS_REFUSED)
)
def test_a_refusal_names_the_key_that_settles_it(file, read, right, text, keys, phrase, advised):
    with pytest.raises(wp.ScenarioError) as refusal:
        read(file(text), **keys)
    assert all(part in str(refusal.value) for part in (phrase, *advised))
    np.testing.assert_allclose(read(file(text), **keys | advised), right, 1e-12, strict=True)


@pytest.mark.parametrize(
    ("text", "phrase"),
    [
        ("# GHz S MA R 50\n" + csv(DEGREES), "line 1: .* Touchstone"),
        ("G =\n\n   1.0e-03 *\n\n" + csv(H, between=" "), "line 3: .* MATLAB's rounded display"),
        ("node,re,im\n" + csv(PARTS.reshape(12, 2), None, "000011112222"), "more than once"),
        (csv(PARTS[:, :3], ["re", "im", "snr"]), "not every column is in a pair"),
        (csv(np.c_[H.real, [7, 8, 9]]), r"set columns = \[1, 2, 3, 4\]"),
        (csv(np.c_[1e3 * H, [1, 2, 3]]), "column 5: .* unlike the rest"),
        (csv(np.c_[np.zeros((3, 4)), [1, 2, 3]]), "column 5: .* unlike the rest"),
        (csv(np.zeros((3, 4)), None, ["12", "7", "5000"]), "column 1: '12' starts a column unlike"),
        (csv(np.c_[H, [1e-9] * 3], [*ANTENNAS, "noise"]), "'noise' is not named like"),
        ("distance (m)\n0.5\n0.7\n0.9\n", "holds no numbers but labels"),
        ("# power gains\n" + csv(abs(H[:, :1]) ** 2), "is not the amplitude"),
        ("\ufeff%%MatrixMarket matrix coordinate real general\n3 3 1\n1 1 0.5\n", "very start"),
        (csv(20 * np.log10(abs(H)), headed("g{} (dB)")), "every phase is then 0"),
    ],
)
def test_another_kind_of_table_is_named(file, text, phrase):
    with pytest.raises(wp.ScenarioError, match=phrase):
        channels_of(file(text))


def test_a_counter_beside_zeros_is_no_antenna(file):
    shadow = file("1,0,0,0,0\n2,0,0,0,0\n3,0,0,0,0\n")
    for antennas in (None, 5):
        with pytest.raises(wp.ScenarioError, match="set skip_columns = 1"):
            channels_of(shadow, antennas=antennas)
    assert channels_of(shadow, skip_columns=1, layout="plain").tolist() == np.zeros((3, 4)).tolist()
    assert channels_of(shadow, skip_columns=0).shape == (3, 5)


@pytest.mark.parametrize(
    ("text", "key", "right", "wrong"),
    [
        (csv(BLOCKS, headed("实部{}") + headed("虚部{}")), "layout", "blocks", "pairs"),
        ("# real parts first, then imaginary\n" + csv(BLOCKS), "layout", "blocks", "pairs"),
        ("# re and im interleaved\n" + csv(PARTS), "layout", "pairs", "blocks"),
        (csv(PARTS, headed("Hr{}", "Hi{}")), "layout", "pairs", "blocks"),
        (csv(PARTS, headed("re{}", "im{}")), "layout", "pairs", "plain"),
        ("# rows are antennas\n" + csv(H[:, :3].T), "devices_along", "columns", "rows"),
    ],
)
def test_a_key_overrules_the_files_words_with_a_warning(file, caplog, text, key, right, wrong):
    assert np.array_equal(channels_of(file(text), **{key: right})[:, :3], H[:, :3])
    assert not caplog.text
    assert not np.array_equal(channels_of(file(text), **{key: wrong})[:, :3], H[:, :3])
    assert f'suggests {key} = "{right}", but "{wrong}" was followed' in caplog.text


def test_a_comment_that_puts_the_imaginary_part_first_is_not_passed_over(file):
    with pytest.raises(wp.ScenarioError, match="imaginary part first"):
        channels_of(file("# imag then real\n" + csv(pairs(H.imag, H.real))), layout="pairs")


@pytest.mark.parametrize("names", [("G_mag", "G_phase"), ("G_re", "G_im"), ("Hr", "Hi")])
def test_one_part_of_an_array_is_not_taken_for_the_whole(tmp_path, names):
    np.savez(path := tmp_path / "g.npz", **dict(zip(names, (abs(H), np.angle(H)), strict=True)))
    with pytest.raises(wp.ScenarioError, match="parts of one array"):
        channels_of(path, variable=names[0])
    assert np.array_equal(channels_of(path, variable=names[0], layout="plain"), abs(H))


def test_packed_numbers_are_unpacked(tmp_path):
    with h5py.File(path := tmp_path / "h.nc", "w") as packed:
        packed["h"] = np.array([100, 200, 300], "i2")
        packed["h"].attrs.update(scale_factor=[1e-6], add_offset=[1e-4])
    np.testing.assert_allclose(gains_of(path), [2e-4, 3e-4, 4e-4])


def test_a_numbered_header_is_no_draw(file):
    recorded = file(pd.DataFrame(WHOLE_DB).to_csv(index=False))
    with pytest.raises(wp.ScenarioError, match="line 1: counts the columns"):
        gains_of(recorded, draws_axis="first", unit="dB")
    first = gains_of(recorded, draws_axis="first", unit="dB", header=True)
    np.testing.assert_allclose(first, 10 ** (np.array(WHOLE_DB[0]) / 10))


def test_whole_numbers_and_zeros_that_fit_only_as_data_are_data(file):
    numbers = np.arange(1, 13).reshape(3, 4)
    np.testing.assert_allclose(
        channels_of(file(csv(numbers)), gain=1e-6, layout="plain"), 1e-3 * numbers
    )
    assert gains_of(file("0\n1e-4\n2e-4\n")).tolist() == [0, 1e-4, 2e-4]
    np.testing.assert_allclose(gains_of(file("1,2,3"), gain=1e-4), [1e-4, 2e-4, 3e-4])


def test_labels_settle_a_square_matrix_and_an_axis_of_draws(file):
    assert np.array_equal(channels_of(file(csv(H[:, :3].T, NAMES))), H[:, :3])
    assert np.array_equal(channels_of(file(csv(H[:, :3], headed("ant {}")[:3]))), H[:, :3])
    square = file(csv(np.outer([1, 2, 3], GAINS[::-1]), ["watch", "tablet", "phone"]))
    np.testing.assert_allclose(gains_of(square, draws_axis="first", draw=2), 3 * GAINS)
    with pytest.raises(wp.ScenarioError, match="against draws_axis"):
        gains_of(square, draws_axis="last")


def test_two_files_agree_on_helpers_that_the_scenario_does_not_name(file, tmp_path):
    (tmp_path / "h.csv").write_text("tablet,phone\n2e-4,1e-4\n")
    tables = wp.load_scenario().to_dict()
    tables["devices"] = {k: v for k, v in tables.pop("user").items() if k != "energy_channel"}
    del tables["helpers"]
    tables["channels"] = {"file": file(csv(H, None, NAMES))}
    scenario = wp.load_scenario(tables | {"link_gains": {"file": tmp_path / "h.csv"}})
    assert np.array_equal(scenario.energy_channels, H)
    assert scenario.link_gains.tolist() == [1e-4, 2e-4]


def test_a_gain_above_0_db_gets_a_warning(file, caplog):
    gains_of(file(csv(-DB)), unit="dB", gain=1)
    channels_of(file(csv(1e3 * H)))
    wp.load_scenario(wp.load_scenario().replace(link_gains=["40 dB", 0, 0]).to_dict())
    loss, normalised, typed = caplog.messages
    assert "+51.1 dB is above 0 dB" in loss
    assert 'unit = "loss dB"' in loss
    assert "set gain" in normalised
    assert "helpers.link_gain: a power gain of +40 dB" in typed


def workbook(path, **sheets):
    book = Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_sheet_is_read_as_text_is(tmp_path):
    merged = [None, None, *(cell for name in NAMES[::-1] for cell in (name, None))]
    numbers = pairs(H[::-1].T.real, H[::-1].T.imag).tolist()
    table = [["Channels"], [], merged, [None, "antenna", *["re", "im"] * 3]]
    table += [[None, n, *row] for n, row in enumerate(numbers, 1)]
    assert np.array_equal(channels_of(workbook(tmp_path / "a.xlsx", G=table, about=[["Lab 3"]])), H)
    both = workbook(
        tmp_path / "b.xlsx",
        **{"G (2.4 GHz)": table, "h": [["h (dB)"], *zip(DB.tolist(), strict=True)]},
    )
    assert np.array_equal(channels_of(both, variable="G (2.4 GHz)"), H)
    np.testing.assert_allclose(gains_of(both, variable="h"), GAINS)
    with pytest.raises(wp.ScenarioError, match=r"'h' \(sheet\); choose one with variable"):
        gains_of(both)


@pytest.mark.parametrize(
    ("cell", "phrase"), [("=A1/2", "no stored result"), ("#N/A", "not a finite"), (True, "'True'")]
)
def test_a_cell_that_is_no_number_is_refused(tmp_path, cell, phrase):
    with pytest.raises(wp.ScenarioError, match=f"line 2, column 3: .*{phrase}"):
        gains_of(workbook(tmp_path / "h.xlsx", h=[[0.5] * 3, [0.5, 0.5, cell]]), draws_axis=0)
