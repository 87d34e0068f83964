"""Schedules, stated and measured conditions, districts and extended runs."""

import numpy as np
import pytest

import pmleak
from pmleak import Conditions
from pmleak.io.epanet import Time
from pmleak.network.boundary import split_readings
from tests.networks import ELEMENTS, TIMES, town
from tests.oracle import epyt_network, run_epanet

PUMPED = ELEMENTS["three-point pump"]


def assert_heads(result, expected, atol=2e-3):
    np.testing.assert_allclose(result["head"], expected.head, atol=atol, rtol=0)


def readings(net, **series):
    """Observations at TIMES, from arguments such as level_T=[4, 5, 6]."""
    sensors = tuple(tuple(name.split("_")) for name in series)
    grid = np.array(list(series.values()), dtype=float).T
    rows, columns = np.nonzero(~np.isnan(grid))
    return pmleak.Observations(net, sensors, columns, np.array(TIMES, float)[rows], grid[rows, columns])


@pytest.mark.parametrize("name", ["Net1", "Net3", "L-TOWN"])
def test_controls_give_each_snapshot_its_states(name):
    net, times = pmleak.read_network(epyt_network(name)), 3600 * np.array([23, 0, 5, 14, 14, 30])
    assert_heads(pmleak.simulate(net, times), run_epanet(net, times), atol=5e-3)


def test_rules_and_timed_valve_controls():
    rule = "RULE 1;IF TANK T LEVEL ABOVE 4.05;THEN PIPE p4 STATUS IS CLOSED"
    net = town(
        "valves x b c 200 PRV 35 2", rules=rule, controls="LINK x 40 AT TIME 1;LINK x CLOSED AT TIME 2"
    )
    result = pmleak.simulate(net, TIMES)
    assert_heads(result, run_epanet(net, TIMES))
    assert (result["flow"].sel(link=["p4", "x"]) == 0).values.tolist() == [
        [False, False],
        [True, False],
        [True, True],
    ]


def test_a_time_between_steps():
    net = town()
    expected = run_epanet(net, [1500], edit=lambda project: project.set_time(Time.REPORTSTEP, 1500))
    assert_heads(pmleak.simulate(net, [1500]), expected)


@pytest.mark.parametrize(
    ("base", "conditions", "changed"),
    [
        ({}, Conditions(closed={"p4": True}), {"status": "p4 Closed"}),
        ({"status": "p4 Closed"}, Conditions(closed={"p4": False}), {"status": ""}),
        ({}, Conditions(source_head={"R": 64}), {"reservoirs": "R 64"}),
        ({}, Conditions(tank_level={"T": 8}), {"tanks": "T 30 8 1 8 25 0"}),
        ({}, Conditions(demand={"e": 9}), {"demands": "e 9"}),
        (PUMPED, Conditions(setting={"x": 0.8}), {"status": "x 0.8"}),
        (PUMPED, Conditions(setting={"x": 0}), {"status": "x Closed"}),
        (PUMPED | {"status": "x Closed"}, Conditions(closed={"x": False}), {"status": ""}),
        (PUMPED, Conditions(pump_flow={"x": 0}), {"status": "x Closed"}),
        (
            PUMPED,
            Conditions(pump_flow={"x": 12}),
            {"link": "", "status": "x Closed", "demands": "b 13.8;c -10.5"},
        ),
        (ELEMENTS["PRV held shut"], Conditions(setting={"x": 30}), {"status": "x 30"}),
        (ELEMENTS["PCV"], Conditions(setting={"x": 40}), {"status": "x 40"}),
        (ELEMENTS["TCV"], Conditions(setting={"x": 40}), {"status": "x 40"}),
    ],
)
def test_a_condition_equals_editing_the_file(base, conditions, changed):
    assert_heads(pmleak.simulate(town(**base), conditions=conditions), run_epanet(town(**base | changed)))


def test_m_leaves_a_hydrant_alone_and_nan_keeps_the_file():
    result = pmleak.simulate(town(), TIMES, m=2.0, conditions=Conditions(hydrant={"e": [5, np.nan, 1]}))
    np.testing.assert_allclose(result["demand"].sel(junction="e"), [11, 6, 7])


def test_boundary_readings_become_conditions():
    net = town(**PUMPED)
    obs = readings(
        net,
        level_T=[5, np.nan, 6],
        head_R=[36, 37, 38],
        demand_e=[1, 2, 3],
        flow_x=[9, 0.01, 7],
        pressure_f=[1, 2, 3],
    )
    conditions, rest = split_readings(obs)
    assert rest.labels == ("pressure:f",)
    result = pmleak.simulate(net, rest.times, conditions=conditions)
    np.testing.assert_allclose(
        obs.predict(result)[obs.kind != "pressure"], [5, 36, 1, 9, 37, 2, 0, 6, 38, 3, 7]
    )
    assert float(result["pressure"].sel(node="T")[1]) == pytest.approx(5.5)


def test_a_zones_only_pump_stays_a_reading():
    net = town(**PUMPED | {"tanks": "", "junctions": "a 10 4;b 12 6;e 8 3;c 5 5;d 8 7;f 6 2;T 6 1"})
    conditions, rest = split_readings(readings(net, flow_x=[15, 16, 17]))
    assert not conditions.pump_flow
    assert rest.labels == ("flow:x",)


def test_predict_reads_every_kind():
    net = town()
    obs = readings(net, pressure_a=[0] * 3, head_c=[0] * 3, flow_p4=[0] * 3, velocity_p6=[0] * 3)
    state = run_epanet(net, TIMES)
    speed = abs(state.flow[:, 5]) / 1000 / (np.pi * 0.05**2)
    expected = np.column_stack([state.pressure[:, 0], state.head[:, 3], state.flow[:, 3], speed]).ravel()
    np.testing.assert_allclose(obs.predict(pmleak.simulate(net, [7200, 1800, 0, 3600])), expected, atol=2e-3)
    with pytest.raises(pmleak.PmleakError, match="no snapshot at 3600"):
        obs.predict(pmleak.simulate(net, [0, 7200]))


def test_a_district_reproduces_the_whole_model():
    net, times = pmleak.read_network(epyt_network("L-TOWN")), [0, 30000]
    district = net.district(["p227", "p235", "PUMP_1"], inside="n100")
    assert len(district.junctions) < len(net.junctions) - 80
    expected = run_epanet(net, times).head[:, net.index("node", district.nodes)]
    np.testing.assert_allclose(pmleak.simulate(district, times)["head"], expected, atol=2e-3)


def test_a_district_follows_its_inlet_head():
    district = town().district(["x", "p8"], inside="f")
    assert (district.junctions, district.sources) == (("c", "d", "f"), ("b", "T"))
    result = pmleak.simulate(district, conditions=Conditions(source_head={"b": 55}))
    assert float(result["head"].sel(node="b")[0]) == 55
    with pytest.raises(pmleak.PmleakError, match="p2 must have one end"):
        town().district(["p2"], inside="a")


def test_extended_run_follows_a_timed_schedule():
    controls = "LINK x CLOSED AT TIME 2.5;LINK x OPEN AT TIME 5"
    net, times, k = town(**PUMPED, controls=controls), 3600 * np.array([3, 4, 9]), {"f": 1.5}
    expected = run_epanet(net, times, k=k)
    assert_heads(pmleak.simulate(net, times, k=k, extended=True), expected)
    assert abs(pmleak.simulate(net, times, k=k)["head"] - expected.head).max() > 0.2


def test_extended_run_with_a_late_leak_and_a_stated_start():
    net, times = town(), [3600, 7200, 10800]
    start = Conditions(tank_level={"T": [6, np.nan, np.nan]})
    dry, wet = (
        pmleak.simulate(net, times, k={"d": [0, k, k]}, conditions=start, extended=True) for k in (0.0, 3.0)
    )
    level = wet["pressure"].sel(node="T").values
    assert level[0] == pytest.approx(6)
    assert level[1] == pytest.approx(float(dry["pressure"].sel(node="T")[1]))
    inflow = wet["flow"].sel(link="p8").values[:2]
    np.testing.assert_allclose(np.diff(level), 3.6 * inflow / (np.pi * 12.5**2))


def test_extended_run_stops_at_a_full_tank():
    result = pmleak.simulate(town(tanks="T 30 7.9 1 8 10 0"), TIMES, k={"f": 0.1}, extended=True)
    np.testing.assert_allclose(result["pressure"].sel(node="T"), [7.9, 8, 8])
    assert not result["flow"].sel(link="p8")[1:].any()
