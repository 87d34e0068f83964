import networkx as nx

from tests.networks import town


def test_distances_agree_with_networkx():
    net = town(
        "valves x b c 200 PRV 30",
        pipes=town().inp.split("[PIPES]")[1].split("x b c")[0] + "twin a b 90 99 99",
    )
    graph = net.to_networkx()
    assert graph.number_of_edges("a", "b") == 2
    assert graph.nodes["T"]["kind"] == "tank"
    assert net.distances("R").loc["R"].to_dict() == nx.single_source_dijkstra_path_length(
        graph, "R", weight="length"
    )


def test_distance_from_the_middle_of_a_pipe():
    assert town().distances(["p2"], links=True).loc["p2", ["a", "e", "d"]].tolist() == [200, 500, 700]
