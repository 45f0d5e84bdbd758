"""A guess never drops a number in silence, a key overrules it, and a refusal quotes its cell."""

import re
import tracemalloc
import zipfile

import numpy as np
import pytest
from channel_files import H, channels_of, gains_of
from openpyxl import Workbook
from support import close

import wpmec_pyomo as wp
from wpmec_pyomo.files import _cells

GAINS = [1e-4, 2e-5, 3e-6]
DRAWS = {"draws_axis": "first"}
LOSS = {"unit": "loss dB"}
ROW = "1e-4,2e-5,3e-6"


def complex_rows(matrix, before=("", "", ""), cell="{0:g}{1:+g}i", between=","):
    rows = ([cell.format(z.real, z.imag) for z in row] for row in matrix)
    return "".join(a + between.join(row) + "\n" for a, row in zip(before, rows, strict=True))


READ = {
    "a remark on the first draw": (f"at,a,b,c,remark\ndesk,{ROW},door open\nshelf,1,1,1,\n", DRAWS),
    "a remark with no heading": ("name,dB\nA,-40,so so\nB,-46.9897\nC,-55.22879\n", {}),
    "a label that is no summary": ("name,gain\nMin,1e-4\nWei,2e-5\nJun,3e-6\n", {}),
    "a heading that is no summary": (f"Min,Max,Jun\n{ROW}\n{ROW}\n", DRAWS),
    "a mean alone": ("helper,mean\nA,1e-4\nB,2e-5\nC,3e-6\n", {}),
    "a column by label": ("id,Mean,sigma\nA,1e-4,2\nB,2e-5,3\nC,3e-6,4\n", {"columns": "mean"}),
    "columns in an order": ("h1,h3,h2,h4\n3e-6,1e-4,2e-5,x\n", {"columns": ["h3", 3, "h1"]}),
    "a range of columns": (f"7,{ROW},8\n", {"columns": "2:4"}),
    "rows by label": ("Jun,3e-6\nAl,n/a\nMin,1e-4\nWei,2e-5\n", {"rows": ["min", "Wei", "Jun"]}),
    "rows by line": (f"# log\n5,6,7\na,b,c\n{ROW}\n1,1,1\nend\n", DRAWS | {"rows": "4:5"}),
    "rows to the end": (f"1,2,3\n{ROW}\n{ROW}\n", DRAWS | {"rows": "2:"}),
    "normalised decibels": ("h (dB)\n20\n13.0103\n4.77121\n", {"gain": "-60 dB"}),
}
SET_ASIDE = {
    "the row 'Mean', as a summary": f"a,{ROW}\nb,3e-4,2e-5,1e-6\nMean,2e-4,2e-5,2e-6\n",
    "the column 'max', as a summary": f"a,b,c,max\n{ROW},1e-4\n",
    "column 4, 'std'": f"a,b,c,std\n{ROW},2\n",
    "column 1, 'id'": f"id,a,b,c\n17,{ROW}\n12,{ROW}\n",
    "column 1, '2.4 GHz'": f"2.4 GHz,{ROW}\n",
    "line 1, 'Run 3 of the day', as a title": f"Run 3 of the day\n{ROW.replace(',', ' ')}\n",
    "line 2, 'desk lost lost lost'": f"at,a,b,c\ndesk,lost,lost,lost\nshelf,{ROW}\n",
}
# The text, its keys, and the keys that then give the right numbers.
REFUSED = {
    "'mean' is not the mean of the other columns": (
        "helper,mean,sigma\nA,40,2.5\nB,46.9897,3.1\nC,55.22879,4.2\n",
        LOSS,
        {"columns": "mean"},
    ),
    "'Total' is not the total of the other rows": (
        f"Total,{ROW}\na,1e-3,1e-3,1e-3\n",
        DRAWS,
        {"rows": "1:"},
    ),
    "'angle (deg)' is no power gain": (
        "helper,angle (deg),gain\n1,30,1e-4\n2,10,2e-5\n3,-20,3e-6\n",
        {},
        {"columns": "gain"},
    ),
    "'im' is no power gain": (
        "re,im\n0,0.01\n0.004,0.002\n0.001,0.001414214\n",
        {},
        {"unit": "amplitude"},
    ),
    "above 0 dB": ("路径损耗 (dB)\n40\n46.9897\n55.22879\n", {}, LOSS),
    "only decibels above 0 dB": ("40,46.9897,55.22879\n", {"unit": "dB", "gain": "3 dB"}, None),
    "line 1, column 1: 'lost' is not": (f"lost,lost,1e-4\n{ROW}\n", DRAWS, {"rows": "2:"}),
    "line 2, column 1: '1e-4 or so' is not": ("h,at\n1e-4 or so,A\n2e-5,B\n3e-6,C\n", {}, None),
    "line 1, column 1: '-inf' is not": ("-inf\n2e-5\n3e-6\n", {}, None),
    "line 2, column 1: '(0.1,0.2)' is not a finite number; write complex": (
        "h\n(0.1,0.2)\n(0.1,0.3)\n(0.1,0.4)\n",
        {},
        None,
    ),
    "holds no numbers; line 2, column 1: '1e-4 Watt'": ("h,at\n1e-4 Watt,A\n", {}, None),
    "choose that with columns or rows": ("a,b\n1e-4,2.5\n2e-5,0.3\n3e-6,1.5\n", {}, {"columns": 1}),
    "columns: the file has no 'd'": (f"a,b,c\n{ROW}\n", {"columns": ["a", "d"]}, None),
    "rows: the file has no '1:9'": (f"{ROW}\n", {"rows": "1:9"}, None),
    "columns: 1 is chosen twice": (f"a,b,c\n{ROW}\n", {"columns": ["a", 1, 2]}, None),
}


@pytest.mark.parametrize("name", READ)
def test_data_is_read_as_data(file, caplog, name):
    text, keys = READ[name]
    assert gains_of(file(text), **keys) == close(GAINS, 1e-5)
    assert "set aside" not in caplog.text


@pytest.mark.parametrize("told", SET_ASIDE)
def test_a_guess_says_what_it_set_aside(file, caplog, told):
    assert gains_of(file(SET_ASIDE[told]), **DRAWS) == close(GAINS)
    assert f"set aside {told}" in caplog.text


@pytest.mark.parametrize("phrase", REFUSED)
def test_a_refusal_names_its_cause_and_its_advice_is_right(file, phrase):
    text, keys, advised = REFUSED[phrase]
    with pytest.raises(wp.ScenarioError, match=re.escape(phrase)) as refusal:
        gains_of(file(text), **keys)
    if advised:
        assert all(key in str(refusal.value) for key in advised)
        assert gains_of(file(text), **keys | advised) == close(GAINS, 1e-5)


def test_a_scenarios_name_overrules_the_meaning_of_a_word(file):
    same = H[[0, 0, 0]]
    assert np.array_equal(
        channels_of(file(complex_rows(same, ["user,", "Min,", "Max,"])), names=["Min", "Max"]), same
    )
    text = "user,Time,Height\n" + complex_rows(H[:, :3].T)
    assert np.array_equal(channels_of(file(text), names=["Time", "Height"]), H[:, :3])


def test_real_columns_beside_complex_ones_need_a_key(file):
    placed = file(complex_rows(1e3 * H, ["5.5,0.2,", "4.1,-1.3,", "6.2,0.7,"]))
    with pytest.raises(wp.ScenarioError, match="set skip_columns = 2"):
        channels_of(placed, gain=1e-6)
    assert channels_of(placed, gain=1e-6, skip_columns=2) == close(H)
    assert channels_of(placed, gain=1e-6, antennas=6).shape == (3, 6)


def test_julias_complex_numbers_are_read(file):
    text = complex_rows(H, cell="{0:g} {1:+g}im", between="\t").replace(" +", " + ")
    assert channels_of(file(text.replace(" -", " - "))) == close(H)


def test_raw_counts_are_not_polar_and_a_key_says_so_of_others(tmp_path):
    parts = np.stack([-19 + np.arange(6), -8 - np.arange(6)], -1).reshape(3, 2, 2)
    np.save(path := tmp_path / "csi.npy", parts.astype("i1"))
    assert channels_of(path, layout="pairs", gain=1e-8) == close(1e-4 * parts @ [1, 1j])
    np.save(path, 1.5 * parts)
    with pytest.raises(wp.ScenarioError, match='or "none"'):
        channels_of(path, layout="pairs", gain=1e-8)
    assert channels_of(path, phase="none", gain=1e-8) == close(1.5e-4 * parts @ [1, 1j])


@pytest.mark.parametrize(
    ("text", "keys"), [("-40\n-inf\n-60", {"unit": "dB"}), ("loss (dB)\n40\nInf\n60", {})]
)
def test_a_blocked_link_in_decibels_is_zero(file, text, keys):
    assert gains_of(file(text), **keys) == close([1e-4, 0, 1e-6])


def test_rows_and_columns_choose_from_an_array_too(tmp_path):
    np.save(path := tmp_path / "g.npy", np.pad(H[::-1], 1))
    assert np.array_equal(channels_of(path, rows=[4, 3, 2], columns="2:5"), H)


@pytest.mark.parametrize("line", ["12,-7,3\n", "1,5;2,5;3\n", "1 2\t3\n"])
def test_text_past_the_limit_is_counted_before_it_is_stored(file, monkeypatch, line):
    monkeypatch.setattr(_cells, "MAX_ARRAY_ENTRIES", 1_000_000)
    path = file(line * 400_000)
    tracemalloc.start()
    with pytest.raises(wp.TooLargeError, match=r"1,200,0\d\d numbers is past the limit"):
        gains_of(path, **DRAWS)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * path.stat().st_size


def workbook(path, is_stale=False, **sheets):
    """Each sheet is one column of cells as they are stored: their attributes and contents."""
    book = Workbook()
    book.remove(book.active)
    book.calculation.fullCalcOnLoad = is_stale or None
    for name in sheets:
        book.create_sheet(name)
    book.save(path)
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    for number, cells in enumerate(sheets.values(), 1):
        rows = "".join(f'<row r="{n}"><c r="A{n}"{c}</c></row>' for n, c in enumerate(cells, 1))
        name = f"xl/worksheets/sheet{number}.xml"
        parts[name] = re.sub(
            "<sheetData.*(sheetData| /)>(?=<page)",
            f"<sheetData>{rows}</sheetData>",
            parts[name].decode(),
        )
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return path


TYPED = [f"><v>{gain}</v>" for gain in GAINS]
CALCULATED = [f"><f>raw!A1</f><v>{gain}</v>" for gain in GAINS]
ARRAY = '><f t="array" ref="A1:A3">raw!A1:A3</f>'


@pytest.mark.parametrize(
    "cells",
    [CALCULATED, [f"{ARRAY}<v>1e-4</v>", *TYPED[1:]], [*TYPED, ' t="str"><f>""</f><v></v>']],
    ids=["only formulas", "an array formula", "a blank result"],
)
def test_a_formula_gives_its_stored_result(tmp_path, cells):
    path = workbook(tmp_path / "h.xlsx", raw=["><v>1</v>"] * 3, gains=cells)
    with pytest.raises(wp.ScenarioError, match="several variables"):
        gains_of(path)
    assert gains_of(path, variable="gains").tolist() == GAINS


@pytest.mark.parametrize("first", ["><f>1/9</f><v>0</v>", f"{ARRAY}<v>0</v>", ARRAY])
def test_a_formula_that_was_never_calculated_is_refused(tmp_path, first):
    with pytest.raises(wp.ScenarioError, match=r"line 1, column 1: .* no stored result"):
        gains_of(workbook(tmp_path / "h.xlsx", True, gains=[first, *TYPED[1:]]))


def test_a_calculated_zero_is_a_gain(tmp_path):
    path = workbook(tmp_path / "h.xlsx", gains=["><f>0*9</f><v>0</v>", *TYPED[1:]])
    assert gains_of(path).tolist() == [0, *GAINS[1:]]
