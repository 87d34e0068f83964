"""Every element and law against EPANET."""

import numpy as np
import pytest

import pmleak
from pmleak.io.epanet import Link
from pmleak.network.graph import cut_off
from tests.networks import ELEMENTS, TIMES, town
from tests.oracle import epyt_network, run_epanet

pytestmark = pytest.mark.filterwarnings("ignore:Negative pressure", "ignore:.*constant power in kW")


def assert_same(result, expected):
    np.testing.assert_allclose(result["head"], expected.head, atol=2e-3, rtol=0)
    np.testing.assert_allclose(result["flow"], expected.flow, atol=5e-3, rtol=0)


@pytest.mark.parametrize("name", ELEMENTS)
def test_element_without_leaks(name):
    net = town(**ELEMENTS[name])
    result, expected = pmleak.simulate(net, TIMES), run_epanet(net, TIMES)
    assert_same(result, expected)
    np.testing.assert_allclose(result["demand"], expected.demand, atol=1e-3)


@pytest.mark.parametrize("name", ELEMENTS)
def test_element_with_leaks_and_tanks_that_respond(name):
    net = town(**ELEMENTS[name])
    given = {"k": {"e": 1.0, "f": 0.5}, "beta": 0.8, "m": 1.1}
    assert_same(pmleak.simulate(net, TIMES, extended=True, **given), run_epanet(net, TIMES, **given))


@pytest.mark.parametrize(
    ("link", "k"),
    [
        ("valves x b c 200 PRV 50 2", {"a": 25.0}),
        ("valves x b c 200 PRV 20 2", {"f": 6.0}),
        ("valves x b c 200 PSV 50 2", {"a": 30.0}),
        ("pipes x c b 200 200 110 0 CV", {"e": 40.0, "b": 60.0}),
    ],
)
def test_states_follow_the_leaks(link, k):
    net = town(link)
    before, after = run_epanet(net), run_epanet(net, k=k)
    x, (b, c) = net.links.index("x"), net.index("node", "bc")
    is_closed = [state.flow[0, x] == 0 for state in (before, after)]
    is_wide_open = [abs(state.head[0, b] - state.head[0, c]) < 1 for state in (before, after)]
    assert is_closed[0] != is_closed[1] or is_wide_open[0] != is_wide_open[1]
    assert_same(pmleak.simulate(net, k=k), after)


@pytest.mark.parametrize("name", ["Anytown", "Hanoi", "Balerma", "KL", "Net3", "L-TOWN", "ky4"])
def test_benchmark_network(name):
    net = pmleak.read_network(epyt_network(name))
    given = {"k": dict.fromkeys(net.junctions[5::7][:10], 0.02), "beta": 1.1, "m": 0.95}
    np.testing.assert_allclose(
        pmleak.simulate(net, **given)["head"], run_epanet(net, **given).head, atol=5e-3
    )


def test_a_network_that_epanet_solves_only_loosely():
    net = pmleak.read_network(epyt_network("Battle*"))
    with pytest.warns(pmleak.PmleakWarning, match="Junctions J28.* are disconnected"):
        head = pmleak.simulate(net)["head"]
    expected = run_epanet(net)
    supplied = np.flatnonzero(~cut_off(net, expected.state[0] > 2))
    np.testing.assert_allclose(head[:, supplied], expected.head[:, supplied], atol=5e-3)


def test_power_law_is_the_same_however_it_is_given():
    net, k = town(), np.array([0, 0.4, 0, 0, 0.7, 0])
    result = pmleak.simulate(net, k=k, beta=1.2)
    np.testing.assert_allclose(result["leak"], k * result["pressure"].values[:, :6] ** 1.2, rtol=1e-10)
    for other in (
        {"k": {"d": 0.7, "b": 0.4}, "beta": 1.2},
        {"leaks": pmleak.PowerLeak([0.7, 0.4], 1.2, at=["d", "b"])},
    ):
        np.testing.assert_allclose(pmleak.simulate(net, **other)["head"], result["head"], atol=1e-9)


def test_orifice_law():
    result = pmleak.simulate(town(), leaks=pmleak.OrificeLeak(0.02, at=["b"])).isel(time=0)
    expected = 1000 * np.pi * 0.01**2 * np.sqrt(2 * 9.80665 * result["pressure"].sel(node="b"))
    assert float(result["leak"].sel(junction="b")) == pytest.approx(float(expected))


@pytest.mark.parametrize(("weight", "factor"), [(None, 400**1.18), (3.0, 3.0)])
def test_pipe_leak_puts_half_at_each_end(weight, factor):
    net = town()
    result = pmleak.simulate(net, leaks=pmleak.PipeLeak(0.05 / factor, at=["p2"], weight=weight))
    half = 0.025 * float(result["pressure"].sel(node=["a", "b"]).mean()) ** 1.18
    np.testing.assert_allclose(result["leak"][0], [half, half, 0, 0, 0, 0])
    # As plain demands, the same outflows give the same heads in EPANET.
    fixed = town(junctions=f"a 10 {1.2 + half};b 12 {1.8 + half};e 8 3;c 5 1.5;d 8 2.1;f 6 2")
    assert_same(result, run_epanet(fixed))


def test_area_leak_is_epanets_leakage():
    net = town()

    def edit(project):
        for link in 1, 2:
            project.call("setlinkvalue", link, Link.LEAK_AREA, 25.0)
            project.call("setlinkvalue", link, Link.LEAK_EXPAN, 1.5)

    result = pmleak.simulate(net, leaks=pmleak.AreaLeak(25.0, 1.5, at=["p1", "p2"]))
    assert result["leak"].sum() > 10
    assert_same(result, run_epanet(net, edit=edit))


def test_exponential_demand_law():
    net = town(junctions="a 10 4;b 12 6;e 68 3;c 5 5;d 8 7;f 6 -2")
    result = pmleak.simulate(net, demand_law=pmleak.ExponentialDemand(60.0))
    share = (1 - 10 * np.exp(-5 * result["pressure"].values[0, :5] / 60)).clip(0)
    assert share[2] == 0 < share[0] < 1
    np.testing.assert_allclose(result["demand"][0], [*(share * [4, 6, 3, 5, 7]), -2], atol=1e-8)


def test_no_inflow_at_a_leak_but_the_files_emitters_keep_their_option():
    high = {"junctions": "a 10 4;b 12 6;e 90 0;c 5 5;d 8 7;f 6 2", "emitters": "e 0.5"}
    for option, flows_back in ("Yes", True), ("No", False):
        net = town(options=f"Backflow Allowed {option}", **high)
        result = pmleak.simulate(net, k={"e": 2.0})
        assert not result["leak"].any()
        assert (result["background"].sum() < -1) == flows_back
        assert_same(result, run_epanet(net))


def test_a_tank_that_is_full_to_within_rounding_shuts_its_inlet():
    # EPANET finds this tank 7e-15 m short of full, and goes on filling it with water that vanishes.
    net, times = town(tanks="T 30 7 1 8 12 0", times="Duration 12"), 3600 * np.arange(6, 13)
    result = pmleak.simulate(net, times)
    np.testing.assert_allclose(result["pressure"].sel(node="T"), 8)
    np.testing.assert_allclose(result["flow"].sel(link="p8"), 0, atol=1e-4)
    np.testing.assert_allclose(result["flow"].sel(link="p1"), result["demand"].sum("junction"), atol=1e-4)
