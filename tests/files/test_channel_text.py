"""Channel matrices as text."""

import io

import numpy as np
import pandas as pd
import pytest
from channel_files import G, scenario_file, tables_for

import wpmec_pyomo as wp


def written(cell="{0!r}{1:+}i", between=",", matrix=G):
    rows = ([cell.format(z.real, z.imag) for z in row] for row in matrix.tolist())
    return "".join(between.join(row) + "\n" for row in rows)


def by_numpy(**keywords):
    np.savetxt(stream := io.StringIO(), G, **keywords)
    return stream.getvalue()


CLEAN, PAIRS = written(), {"layout": "pairs"}
SPACED = written("{0:.17e} {1:+.17e}i").replace(" +", " + ").replace(" -", " - ")
INDEXED = "".join(f"{n},{line}\n" for n, line in enumerate(CLEAN.splitlines(), 1))
FORMS = {
    "MATLAB": (CLEAN, {}),
    "MATLAB's plus-minus": (written("{0:.17e}+{1:.17e}i"), {}),
    "NumPy": (by_numpy(), {}),
    "NumPy with commas and a header": (by_numpy(delimiter=",", header="a,b"), {}),
    "spaces round the sign": (SPACED, {}),
    "spaces round the sign and between columns": (SPACED.replace(",", "   "), {}),
    "pairs": (written("{0!r},{1!r}"), PAIRS),
    "pairs with a header": ("g_re,g_im," * 4 + "\n" + written("{0!r},{1!r}"), PAIRS),
    "pairs between spaces": (written("{0!r} {1!r}", "  "), PAIRS),
    "pairs with decimal commas": (written("{0!r};{1!r}", ";").replace(".", ","), PAIRS),
    "semicolons with decimal commas": (written(between=";").replace(".", ","), {}),
    "tabs": (written(between="\t"), {}),
    "tabs with decimal commas": (written(between="\t").replace(".", ","), {}),
    "quoted cells": (written('"{0!r}{1:+}j"'), {}),
    "Unicode minus": (CLEAN.replace("-", "−"), {}),
    "comments": ("# from the lab\n% 2.4 GHz\n" + CLEAN.replace("\n", " # row\n"), {}),
    "title and header": ("Channels of 3 May 2024\n\nant 1,ant 2,ant 3,ant 4\n" + CLEAN, {}),
    "empty rows": ("\n" + CLEAN.replace("\n", "\n,,,\n\n"), {}),
    "trailing commas": (CLEAN.replace("\n", ",\n"), {}),
    "index column": (INDEXED, {"skip_columns": 1}),
    "pandas": (pd.DataFrame(G).to_csv(), {"skip_columns": 1}),
    "labelled rows": (pd.DataFrame(G, list("uabc"), list("wxyz")).to_csv(), {"skip_columns": 1}),
    "devices along columns": (written(matrix=G.T), {"devices_along": "columns"}),
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_scenario(tmp_path, paper, form, encoding):
    text, keys = FORMS[form]
    (path := tmp_path / "g.csv").write_text(text, encoding, newline="\r\n")
    assert wp.load_scenario(scenario_file(path, **keys)) == paper


def test_a_matrix_that_fits_one_way_needs_no_orientation(tmp_path):
    for matrix in (G[:, :3], G[:, :3].T):
        (path := tmp_path / "g.txt").write_text(written(matrix=matrix))
        loaded = wp.load_scenario(tables_for(path, devices_along=None))
        assert np.array_equal(loaded.energy_channels, G[:, :3])


def test_a_power_gain_scales_normalised_channels(tmp_path):
    (path := tmp_path / "g.csv").write_text(written(matrix=1e4 * G))
    loaded = wp.load_scenario(tables_for(path, gain="-80 dB"))
    assert np.allclose(loaded.energy_channels, G, rtol=1e-14, atol=0)


FIRST = CLEAN.split(",")[0]
REFUSALS = {
    'fits both ways; set devices_along = "rows" or "columns"': (CLEAN, {"devices_along": None}),
    'set layout = "pairs"': (written("{0!r},{1!r}"), {}),
    "needs an even number of real columns": (CLEAN, PAIRS),
    "set skip_columns = 1": (INDEXED, {}),
    "line 1: counts the columns": (pd.DataFrame(G).to_csv(index=False), {}),
    "does not fit 4 devices along the rows": (written(matrix=G[:3]), {}),
    "line 5: has 2 columns, but line 1 has 4": (CLEAN + "1.5,2\n", {}),
    "line 1, column 1: 'NaN' is not a finite number": (CLEAN.replace(FIRST, "NaN"), {}),
    "line 1, column 1: '#N/A' is not": (CLEAN.replace(FIRST, "#N/A"), {}),
    "line 1, column 1: 'O.1' is not": (CLEAN.replace(FIRST, "O.1"), {}),
    "line 1, column 1: is empty": (CLEAN.replace(FIRST, ""), {}),
    "could be one number or two; separate": (written("{0!r} {1:+}i", " "), {}),
    "could be one number or two; use decimal": (written("{0!r}").replace(".", ","), {}),
    "'(0.5)' is not a finite number": (CLEAN.replace(FIRST, "(0.5)"), {}),
    "line 1: 'Re2' is against layout": ("Re1,Re2,Im1,Im2\n" + written("{0!r}"), PAIRS),
    "holds no numbers": ("# nothing\n", {}),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_what_is_unclear_is_refused_with_its_cause(tmp_path, refused, message):
    text, keys = REFUSALS[message]
    (path := tmp_path / "g.csv").write_text(text)
    printed = refused(["solve", scenario_file(path, **keys)], "channels.file: g.csv: ", message)
    assert len(printed.splitlines()) == 1


def test_a_distance_beside_a_channel_file_is_an_error(tmp_path):
    (path := tmp_path / "g.csv").write_text(CLEAN)
    with pytest.raises(wp.ScenarioError, match=r"user.transmitter_distance: .* with \[channels\]"):
        wp.load_scenario(tables_for(path) | {"user": {"transmitter_distance": 5}})
