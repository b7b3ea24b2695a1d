import pandas as pd
import pytest

from mnar_dask import MnarError, read_panel


def neighbours(network, links, regions="abcd"):
    rows = pd.DataFrame({"user": "u", "region": list(regions), "time": 1, "value": 1.0})
    panel = read_panel(rows, region_network=pd.DataFrame(network), region_links=links)
    labels = panel.region.values
    return " ".join(labels[panel.region_source] + labels[panel.region_target])


def test_an_undirected_edge_goes_both_ways():
    assert neighbours({"source": list("abc"), "target": list("bad")}, "undirected") == "ab ba cd dc"
    with pytest.raises(MnarError, match="different weight each way"):
        neighbours({"source": list("ab"), "target": list("ba"), "weight": [1, 2]}, "undirected")


def test_nearest_are_found_on_the_globe_among_the_panels_nodes():
    places = {"region": list("abcdz"), "lon": [179, -179, 170, 0, 179.1], "lat": 0}
    assert neighbours(places, "nearest:1") == "ab ba ca dc"


def test_nodes_in_one_place_are_not_their_own_neighbours():
    edges = neighbours({"name": list("abcd"), "x": 0, "y": 0}, "nearest:2").split()
    assert len(edges) == 8
    assert all(source != target for source, target in edges)


@pytest.mark.parametrize(("links", "edges"), [("grid", "ab ac ba ca"), ("grid:8", "ab ac ba bc ca cb")])
def test_grid_neighbours_do_not_reach_over_a_gap(links, edges):
    assert neighbours({"region": list("abcd"), "x": [0.1, 0.2, 0.1, 0.4], "y": [5, 5, 7, 5]}, links) == edges


@pytest.mark.parametrize(
    ("places", "links", "message"),
    [
        ({"x": [0, 1, 2.5, 3.9], "y": 0}, "grid", "not evenly spaced"),
        ({"x": [0, 1, 2, None], "y": 0}, "nearest:1", "no coordinates for 1 region: 'd'"),
        ({"lon": 0, "lat": [0, 1, 2, 120]}, "nearest:1", "latitude of 120"),
        ({"a": 1, "b": 2}, "grid", "needs longitude and latitude"),
        ({}, "closest", "Choose directed"),
    ],
)
def test_bad_coordinates_are_named(places, links, message):
    with pytest.raises(MnarError, match=message):
        neighbours({"region": list("abcd"), **places}, links)
