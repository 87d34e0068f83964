"""Loggers on tanks and pumps, with their noise, must give the states that EPANET had."""

import numpy as np
import pandas as pd
import pytest

import pmleak
from pmleak.network.boundary import split_readings
from tests.networks import town
from tests.oracle import epyt_network, run_epanet

HOURS = np.arange(12)
# With some other sizes, rounding keeps EPANET from seeing that the tank is full.
FILLING_TANK = "T 35 7 1 8 12 0"
PUMP_CURVE = "c 0 60;c 30 45;c 60 10"


def logged(net, truth, tanks=(), pumps=(), offset=-0.02):
    """Exact pressures, levels with an offset and 1 cm of noise, and pump flows with 1% of noise."""
    rng, log = np.random.default_rng(0), {"hour": truth.time / 3600}
    log |= {f"pressure:{name} [m]": truth.pressure[:, i] for i, name in enumerate(net.junctions)}
    for tank in tanks:
        log[f"level:{tank} [m]"] = rng.normal(truth.pressure[:, net.nodes.index(tank)] + offset, 0.01)
    for pump in pumps:
        log[f"flow:{pump} [L/s]"] = truth.flow[:, net.links.index(pump)] * rng.normal(
            1, 0.01, len(truth.time)
        )
    return pmleak.read_observations(pd.DataFrame(log), net)


def largest_miss(net, obs, **leaks):
    conditions, rest = split_readings(obs)
    state = pmleak.simulate(net, rest.times, conditions=conditions, **leaks)
    return np.abs(rest.values - rest.predict(state))[rest.kind == "pressure"].max()


def test_a_full_tank_is_full_whatever_its_sensor_adds():
    net = town(tanks=FILLING_TANK)
    truth = run_epanet(net, 3600 * HOURS)
    assert 3 < (truth.flow[:, net.links.index("p8")] == 0).sum() < len(HOURS)
    assert largest_miss(net, logged(net, truth, tanks=["T"])) < 0.1


def test_a_level_that_only_passes_near_the_top_is_left_as_read():
    level = 7.98 - 0.004 * np.abs(np.arange(-36, 37))
    log = pd.DataFrame({"hour": np.arange(73) / 12, "level:T": level, "pressure:a": 55 + np.sin(level * 99)})
    conditions, _ = split_readings(pmleak.read_observations(log, town()))
    np.testing.assert_allclose(conditions.source_head["T"], 30 + level)


@pytest.mark.parametrize(
    ("link", "sections"),
    [
        pytest.param("pumps x b c HEAD c", {"tanks": "T 90 7 1 8 5 0"}, id="its tank fills"),
        pytest.param(
            "pumps x b c HEAD c;y b c HEAD c",
            {
                "tanks": "",
                "junctions": "a 10 4 day;b 12 6;e 8 3;c 5 5 day;d 8 7;f 6 2;T 6 1",
                "status": "y Closed",
            },
            id="its standby is off",
        ),
        pytest.param(
            "pumps x b g HEAD c",
            {
                "junctions": "a 10 4 day;b 12 6;e 8 3;c 5 5 day;d 8 7;f 6 2;g 5 0",
                "valves": "v g c 200 PRV 35",
            },
            id="a PRV follows it",
        ),
    ],
)
def test_a_pump_whose_flow_the_network_decides_keeps_its_curve(link, sections):
    net = town(link, curves=PUMP_CURVE, **sections)
    obs = logged(net, run_epanet(net, 3600 * HOURS), tanks=net.tanks, pumps=net.links_of("pump"))
    assert "flow:x" in split_readings(obs)[1].labels
    assert largest_miss(net, obs) < 0.1


def test_a_bypass_follows_its_metered_pump():
    net, leaks = pmleak.read_network(epyt_network("Net3")), {"203": 4.0}
    times = 3600 * np.arange(24)
    truth, bypass = run_epanet(net, times, k=leaks), net.links.index("330")
    assert ((truth.flow[:, bypass] == 0) != (run_epanet(net, times).flow[:, bypass] == 0)).any()
    conditions, _ = split_readings(logged(net, truth, net.tanks, ["335"]))
    flow = pmleak.simulate(net, times, conditions=conditions, k=leaks)["flow"].values
    np.testing.assert_array_equal(np.abs(flow[:, bypass]) < 1, truth.flow[:, bypass] == 0)
