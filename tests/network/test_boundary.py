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
# Beyond the link x lies a zone without a source, which the pipe y also joins to the rest.
BOOSTED = {
    "tanks": "",
    "junctions": "a 10 4 day;b 12 6;e 8 3;c 5 5 day;d 8 7;f 6 2;T 6 1",
    "pipes": "p1 R a 500 300 120;p2 a b 400 200 100;p3 a e 300 150 110;p5 c d 300 150 120;"
    "p6 d f 250 100 100;p8 d T 900 150 100;y e c 100 150 100",
}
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
        pytest.param("pumps x b c HEAD c", BOOSTED | {"status": "y Closed"}, id="its zone is valved off"),
        pytest.param(
            "pumps x b c HEAD c",
            BOOSTED | {"controls": "LINK y CLOSED AT TIME 3"},
            id="a control shuts it off",
        ),
        pytest.param(
            "pumps x b c HEAD c",
            BOOSTED | {"rules": "RULE 1;IF SYSTEM TIME >= 3;THEN PIPE y STATUS IS CLOSED"},
            id="a rule shuts it off",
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


def test_a_bypass_follows_a_metered_pump_that_keeps_its_curve():
    def boosted(start):
        controls = f"LINK x CLOSED AT TIME 0;LINK y OPEN AT TIME 0;LINK x OPEN AT TIME {start};"
        controls += f"LINK y CLOSED AT TIME {start}"
        return town("pumps x b c HEAD c", curves=PUMP_CURVE, controls=controls, **BOOSTED)

    net = boosted(start=3)
    obs = logged(net, run_epanet(boosted(start=7), 3600 * HOURS), pumps=["x"])
    assert "flow:x" in split_readings(obs)[1].labels
    assert largest_miss(net, obs) < 0.01


def test_a_pump_with_a_free_outlet_is_given_its_flow():
    net = town("pumps x b c HEAD c", curves=PUMP_CURVE, tanks="T 60 4 1 8 60 0")
    conditions, rest = split_readings(logged(net, run_epanet(net, 3600 * HOURS), ["T"], ["x"]))
    assert list(conditions.pump_flow) == ["x"]
    assert "flow:x" not in rest.labels


@pytest.mark.parametrize(
    ("link", "sections", "offset"),
    [
        pytest.param(
            "pumps x b T HEAD c",
            {"tanks": "T 70 7.7 1 8 25 0", "controls": "LINK x CLOSED IF NODE T ABOVE 7.98"},
            0.08,
            id="filled to near the top",
        ),
        pytest.param(
            "pumps x T c HEAD c",
            {
                "tanks": "T 10 1.4 1 8 25 0;U 40 4 1 8 40 0",
                "pipes": "p1 R a 500 300 120;p2 a b 400 200 100;p3 a e 300 150 110;p5 c d 100 300 120;"
                "p6 d f 250 100 100;p8 d U 100 300 100;p9 b T 3000 50 100 0 CV",
                "controls": "LINK x CLOSED IF NODE T BELOW 1.02",
            },
            -0.08,
            id="drawn to near the bottom",
        ),
    ],
)
def test_a_level_sensor_does_not_shut_a_tank_that_a_metered_pump_is_using(link, sections, offset):
    net = town(link, curves=PUMP_CURVE, times="Hydraulic Timestep 0:05;Report Timestep 0:05", **sections)
    times = 300 * np.arange(72)
    truth, pump = run_epanet(net, times), net.links.index("x")
    obs = logged(net, truth, ["T"], ["x"], offset)
    level, is_running = obs.values[obs.kind == "level"], truth.flow[:, pump] > 0
    assert (is_running & (np.abs(level - 4.5) > 3.5)).any() and not is_running.all()
    conditions, rest = split_readings(obs)
    assert "flow:x" not in rest.labels
    flow = pmleak.simulate(net, times, conditions=conditions)["flow"].values[:, pump]
    np.testing.assert_allclose(flow, truth.flow[:, pump], rtol=0.04, atol=1e-3)
    assert largest_miss(net, obs) < 0.3


def test_a_pump_has_no_outlet_through_a_full_tank():
    pipes = "p1 R a 500 300 120;p2 a b 400 200 100;p3 a e 300 150 110;p5 c d 300 150 120;"
    pipes += "p6 d f 250 100 100;p8 d T 900 150 100;p9 T S 5000 25 100"
    tank = "T 90 7 1 8 5 0"
    net = town("pumps x b c HEAD c", curves=PUMP_CURVE, tanks=tank, reservoirs="R 70;S 97", pipes=pipes)
    log = pd.DataFrame({"hour": HOURS, "level:T": 8.0, "flow:x": 15 + np.sin(HOURS)})
    assert "flow:x" in split_readings(pmleak.read_observations(log, net))[1].labels
