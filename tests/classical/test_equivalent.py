from dataclasses import replace

import numpy as np
import pytest

import pmleak
from pmleak.classical import equivalent_network
from pmleak.io.network_reader import parse_network
from tests.classical.cases import CHAIN, STATION_SENSORS, network, observe, steady, varied_loads

NET = network("tevyashev")
# A ring with a diagonal between two stations. Junction X only splits a pipe.
RING = """[JUNCTIONS]\nA 0 100\nB 5 200\nC 2 50\nD 0 150\nX 0 0\n[RESERVOIRS]\nPS1 60\nPS2 60\n[PIPES]
PS1-A PS1 A 300 500 {0}\nPS2-C PS2 C 500 400 {0}\nAX A X 400 300 {0}\nXB X B 400 300 {0}\nBC B C 900 300 {1}
CD C D 700 300 {0}\nDA D A 600 250 {1}\nBD B D 500 200 {0}\n[OPTIONS]\nUnits LPS\nHeadloss H-W"""


def loads(count, seed, **options):
    return observe(NET, varied_loads(NET, count, np.random.default_rng(seed), **options), STATION_SENSORS)


@pytest.fixture(scope="module")
def equivalent():
    return equivalent_network(NET, loads(40, 0), noise={"pressure": 0.01, "flow": 2})


def test_a_looped_network_is_recovered_from_a_file_with_wrong_roughness_demands_and_an_extra_pipe():
    truth = parse_network(RING.format(110, 90))
    wrong = RING.format(130, 130).replace("B 5 200", "B 5 120").replace("\nBD", "\nAC A C 900 200 100\nBD")
    state = varied_loads(truth, 30, np.random.default_rng(0), gap=(-6, 6))
    sensors = ["head:PS1", "head:PS2", "flow:PS1-A", "flow:PS2-C", *(f"pressure:{name}" for name in "ABCD")]
    net = parse_network(wrong)
    obs = replace(observe(truth, state, sensors), network=net)
    found = equivalent_network(net, obs, noise={"pressure": 1e-3, "flow": 0.01})
    pairs = ["".join(sorted(pair)) for pair in found.pipes[["start", "end"]].to_numpy()]
    assert sorted(pairs) == ["AB", "AD", "APS1", "BC", "BD", "CD", "CPS2"]
    assert found.shares.to_numpy() == pytest.approx([0.2, 0.4, 0.1, 0.3], abs=1e-3)
    hazen_williams = 10.667 * 800 / (110**1.852 * 0.3**4.871) / 1000**1.852
    assert found.pipes["resistance"].iloc[pairs.index("AB")] == pytest.approx(hazen_williams, rel=0.01)


def test_it_holds_under_conditions_it_was_not_fitted_to(equivalent):
    errors = equivalent.errors(loads(100, 1))
    assert errors.filter(like="head", axis=0)["rmse"].max() < 0.05  # Heads range over 8 m.
    assert errors.filter(like="supply", axis=0)["rmse"].max() < 8  # 1% of the demand


def test_the_identified_structure_beats_the_papers_chain(equivalent):
    chain = equivalent_network(NET, loads(40, 0), pipes=CHAIN, noise={"pressure": 0.01, "flow": 2})
    assert chain.pipes[["start", "end"]].to_numpy().tolist() == [list(pair) for pair in CHAIN]
    assert (equivalent.errors(loads(100, 1))["rmse"] < chain.errors(loads(100, 1))["rmse"]).all()


def test_epanet_runs_the_equivalent_file_to_the_same_errors(equivalent):
    small, original = parse_network(equivalent.network.inp), varied_loads(NET, 5, np.random.default_rng(2))
    total = original.flow[:, :2].sum(axis=1)
    state = steady(small, np.outer(total, equivalent.shares), original.head[:, -2:])
    largest = np.abs(state.head - original.head[:, NET.index("node", small.nodes)]).max(axis=0)[:4]
    assert equivalent.errors(observe(NET, original, STATION_SENSORS))["largest"][
        :4
    ].to_numpy() == pytest.approx(largest, abs=1e-3)


def test_a_darcy_weisbach_grid_is_reduced_from_readings_with_gaps():
    net, rng = network("poulakis"), np.random.default_rng(0)
    state = steady(net, net.demand(0) * rng.uniform(0.4, 1, (20, 1)))
    obs = observe(net, state, ["flow:p50", *(f"pressure:{name}" for name in (4, 13, 16, 30))])
    found = equivalent_network(net, obs.select(rng.random(len(obs)) < 0.9))
    # The friction factor varies with the flow, so no quadratic law can do better than this.
    loss = 52 - state.head[:, 29]
    unavoidable = np.sqrt(np.linalg.lstsq(state.flow[:, -1:] ** 2, loss)[1][0] / len(loss))
    assert found.errors(obs)["rmse"].max() == pytest.approx(unavoidable, rel=0.1)


def test_too_few_conditions_are_doubted():
    with pytest.warns(pmleak.PmleakWarning, match="Only 5 readings"):
        equivalent_network(NET, loads(1, 0))


def test_bad_input_is_named(anytown):
    obs = loads(3, 0)
    with pytest.raises(pmleak.PmleakError, match="lacks PS2-22"):
        equivalent_network(NET, obs.select(obs.to_frame()["element"] != "PS2-22"))
    with pytest.raises(pmleak.PmleakError, match="reach every source"):
        equivalent_network(NET, obs, pipes=CHAIN[:-1])
    with pytest.raises(pmleak.PmleakError, match="Unknown node in pipes '3'"):
        equivalent_network(NET, obs, pipes=[*CHAIN, ("3", "11")])
    with pytest.raises(pmleak.PmleakError, match="cannot stand in for 82"):
        equivalent_network(anytown, observe(anytown, steady(anytown, anytown.demand(0)), ["pressure:90"]))
