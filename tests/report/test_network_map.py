from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy.spatial.distance import pdist

import pmleak
from pmleak.report.figures import render
from pmleak.report.layout import node_positions
from tests.oracle import DATA, epyt_network


def texts(figure):
    return {
        "".join(item.itertext())
        for item in ElementTree.fromstring(render(figure, "svg")).iterfind(".//{*}text")
    }


def test_values_and_sensors_are_drawn_at_their_nodes(anytown):
    obs = pmleak.read_observations(DATA / "one-leak.csv", anytown)
    figure = pmleak.plot_network(anytown, {"150": 9.0, "30": 1.0, "20": np.nan}, sensors=obs)
    marks = {len(item.get_offsets()): item for item in figure.axes[0].collections}
    for ids in ["30", "150"], ["40", "90", "120", "140"]:
        assert np.array_equal(marks[len(ids)].get_offsets(), anytown.coordinates[anytown.index("node", ids)])
    assert marks[2].get_sizes()[1] > marks[2].get_sizes()[0]
    assert set(anytown.nodes) <= texts(figure)


def test_ids_and_labels_stay_text(anytown):
    odd = (r"$\nope{$", "<b>&", "_x", "水道", r"a\$b$")
    net = replace(anytown, nodes=odd + anytown.nodes[len(odd) :])
    figure = pmleak.plot_network(net, dict.fromkeys(odd, 1.0), label="$5 or $6")
    assert {*odd, "$5 or $6"} <= texts(figure)
    assert render(figure, "png").startswith(b"\x89PNG")


def test_a_town_names_only_its_largest_values():
    net = pmleak.read_network(epyt_network("L-TOWN"))
    values = dict.fromkeys(net.pipes, 1e-4) | {"p232": 0.7, "p538": 0.2}
    assert texts(pmleak.plot_network(net, values, pipes=True)) & {*net.links, *net.nodes} == {"p232", "p538"}


@pytest.mark.parametrize(("name", "blank"), [("Net3", np.nan), ("Net3", 0.0), ("ky12", np.nan)])
def test_without_coordinates_neighbours_are_drawn_close_and_apart(name, blank):
    net = pmleak.read_network(epyt_network(name))
    positions, remark = node_positions(replace(net, coordinates=net.coordinates * blank))
    linked = np.linalg.norm(positions[net.start] - positions[net.end], axis=1)
    assert "Schematic" in remark
    assert pdist(positions).min() > 0
    assert np.median(linked) < 0.2 * np.median(pdist(positions))


def test_a_few_missing_coordinates_leave_the_rest_in_place(anytown):
    coordinates = anytown.coordinates.copy()
    coordinates[[3, -1]] = np.nan
    positions, remark = node_positions(replace(anytown, coordinates=coordinates))
    known = np.isfinite(coordinates[:, 0])
    assert remark.startswith("2 of 19 nodes") and np.isfinite(positions).all()
    assert np.array_equal(positions[known], coordinates[known])


@pytest.mark.parametrize(
    ("values", "words"), [({"15": 1}, "'15'"), ([1, 2], "map IDs"), ({"20": "x"}, "number")]
)
def test_bad_values_are_refused(anytown, values, words):
    with pytest.raises(pmleak.PmleakError, match=words):
        pmleak.plot_network(anytown, values)
