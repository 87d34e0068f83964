"""What must hold on any network."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import pmleak
from benchmarks.robustness import census
from pmleak.hydraulics.system import System
from tests.networks import CHAINED_VALVES, TIMES, inp_text, parse_network, random_network, town
from tests.oracle import epyt_network, run_epanet

SEEDS = range(8)
LEAKS = {"k": {"j3": 0.2, "j11": 0.05, "j20": 0.1}, "beta": 0.9, "m": 1.2}


def net_inflow(net, flow):
    nodes = np.arange(len(net.junctions))
    return np.asarray(flow) @ ((net.end[:, None] == nodes) * 1.0 - (net.start[:, None] == nodes))


@pytest.mark.parametrize("seed", SEEDS)
def test_mass_and_energy_balance(seed):
    net = random_network(seed)
    result = pmleak.simulate(net, TIMES, **LEAKS)
    np.testing.assert_allclose(net_inflow(net, result["flow"]), result["demand"] + result["leak"], atol=1e-6)

    pipes = net.index("link", net.pipes)
    flow, head, diameter = result["flow"].values[:, pipes] / 1000, result["head"].values, net.diameter[pipes]
    friction = 10.6668 * net.length[pipes] * (abs(flow) / net.roughness[pipes]) ** 1.852 / diameter**4.871
    minor = net.minor_loss[pipes] * (flow / (np.pi / 4 * diameter**2)) ** 2 / (2 * 9.8157)
    drop = head[:, net.start[pipes]] - head[:, net.end[pipes]]
    is_shut = (flow == 0) & (np.array(net.link_kind)[pipes] == "cv")
    np.testing.assert_allclose(
        drop[~is_shut], (np.sign(flow) * (friction + minor))[~is_shut], rtol=2e-5, atol=1e-6
    )
    assert (drop[is_shut] < 1e-6).all()


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    "change", [{"units": "GPM"}, {"units": "CMH"}, {"shuffle": 1}, {"flip": True}], ids=str
)
def test_results_do_not_depend_on_how_the_file_is_written(seed, change):
    headloss = ["H-W", "D-W", "C-M"][seed % 3]
    plain, other = (random_network(seed, headloss=headloss, **options) for options in ({}, change))
    expected, result = (pmleak.simulate(net, TIMES, **LEAKS) for net in (plain, other))
    np.testing.assert_allclose(result["head"].sel(node=expected.node), expected["head"], atol=1e-6, rtol=0)
    np.testing.assert_allclose(abs(result["flow"].sel(link=expected.link)), abs(expected["flow"]), atol=1e-4)


def test_results_do_not_depend_on_threads_or_earlier_calls():
    system = System(random_network(0), np.arange(20) * 1800)
    leaks = np.random.default_rng(0).exponential(0.1, (40, 24))
    expected = [system.solve(k=k).head for k in leaks]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda k: system.solve(k=k).head, leaks[::-1]))
    np.testing.assert_array_equal(found[::-1], expected)


def test_snapshots_do_not_depend_on_their_neighbours():
    net, times = random_network(1), np.arange(19) * 3600
    together = pmleak.simulate(net, times, **LEAKS)["head"]
    alone = [pmleak.simulate(net, time, **LEAKS)["head"][0] for time in times]
    np.testing.assert_allclose(together, alone, atol=1e-7, rtol=0)


def test_chained_valves_keep_continuity_where_epanet_does_not():
    net = town(**CHAINED_VALVES)
    result, reference = pmleak.simulate(net, TIMES), run_epanet(net, TIMES)
    assert abs(net_inflow(net, reference.flow) - reference.demand).max() > 1
    np.testing.assert_allclose(net_inflow(net, result["flow"]), result["demand"], atol=1e-6)
    passes = result["flow"].sel(link="y") > 0
    np.testing.assert_array_equal(passes, result["pressure"].sel(node="b") > 54 - 1e-6)


@pytest.mark.parametrize(("headloss", "roughness"), [("H-W", 100), ("D-W", 0.3), ("C-M", 0.012)])
def test_a_loop_without_flow_has_the_right_gradient(headloss, roughness):
    ends = ["R a", "a b", "b c", "c d", "d b"]
    pipes = ";".join(f"p{i} {pair} 300 150 {roughness}" for i, pair in enumerate(ends))
    options = f"Units LPS;Headloss {headloss}"
    net = parse_network(
        inp_text(junctions="a 0 9;b 0;c 0;d 0", reservoirs="R 50", pipes=pipes, options=options)
    )
    system = System(net)
    solution = system.solve()
    np.testing.assert_allclose(solution.flow[0], [9, 0, 0, 0, 0], atol=1e-3)
    up, down = (
        [system.solve(demand=system.demand + h * row).head[0, 2] for row in np.eye(4)] for h in (1e-5, -1e-5)
    )
    slopes = np.subtract(up, down) / 2e-5
    np.testing.assert_allclose(solution.pullback(head=np.eye(5)[2]).outflow[0], slopes, rtol=1e-4)


@pytest.mark.parametrize("law", [None, pmleak.PressureDriven(0, 0.1), pmleak.ExponentialDemand(20)], ids=repr)
def test_wide_prior_converges(anytown, law):
    for net, draws in (anytown, 2000), (pmleak.read_network(epyt_network("L-TOWN")), 200):
        converged, silent = census(net, draws, demand_law=law)
        assert converged >= 0.999 * draws
        assert silent == 0
