"""Plots of a solution for several users."""

import io
import tomllib

import numpy as np
import pytest
from matplotlib.figure import Figure
from support import DATA, close

import wpmec_pyomo as wp
from wpmec_pyomo import plots
from wpmec_pyomo.files._scenarios import packaged_text


def bars_in_row(axes, row):
    found = [
        (bar.get_x(), bar.get_width(), bars.get_label())
        for bars in axes.containers
        for bar in bars
        if round(bar.get_center()[1]) == row
    ]
    return sorted(found)


def test_the_timeline_shows_the_charging_and_then_each_users_turn():
    found = wp.solve(wp.load_scenario(DATA / "format-3" / "network.toml"))
    timeline, bits, _ = plots.plot_solution(found, Figure().subplots(1, 3))
    (charging,) = (patch for patch in timeline.patches if patch.get_label() == "charging")
    assert (charging.get_x(), charging.get_width()) == (0, found.charging_time)
    starts, lengths, _ = zip(*bars_in_row(timeline, 4), strict=True)
    assert lengths == close(tuple(found.slots[:, 0, 0]))
    assert starts == close(tuple(found.charging_time + np.cumsum([0, *lengths[:-1]])))
    assert bars_in_row(timeline, 2) == [(0, 0.1, "compute"), (starts[2], lengths[2], "offload")]
    assert [name for *_, name in bars_in_row(timeline, 5)[-3:]] == ["offload", "compute", "reply"]
    assert ("camera", 6) in [(text.get_text(), text.get_position()[1]) for text in timeline.texts]
    widths = [[bar.get_width() for bar in bars] for bars in bits.containers]
    assert np.sum(widths, axis=0) == close(found.bits_per_user)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("users", "helpers", "power"), [(1, 0, 3), (2, 1, 0), (30, 1, 3), (99, 1, 3)]
)
def test_any_number_of_users_is_drawn(users, helpers, power):
    tables = tomllib.loads(packaged_text("binary-offloading"))
    tables["users"] = [tables["users"][0] | {"count": users}]
    tables |= {"helpers": tables["helpers"][:helpers], "max_power": power}
    figure = Figure()
    drawn = plots.plot_solution(wp.solve(wp.load_scenario(tables)), figure.subplots(1, 3))
    figure.savefig(io.BytesIO(), format="svg")
    labels = [label.get_text() for label in drawn[0].get_yticklabels()]
    assert (labels[0], labels[-1]) == ("user 1", "server" if helpers else "user 1")
    assert len(labels) <= 40
