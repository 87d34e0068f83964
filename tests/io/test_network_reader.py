"""EPANET files as people save them."""

import pickle

import numpy as np
import pytest

import pmleak
from pmleak.io.network_reader import parse_network
from tests.networks import TIMES, inp_text, town
from tests.oracle import epyt_network, run_epanet

ACCENTED = town().inp.replace(" f ", " Põhja ").replace("\nf ", "\nPõhja ")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, newline):
    path = tmp_path / "linn ä.inp"
    path.write_bytes(ACCENTED.replace("\n", newline).encode(encoding))
    net = pmleak.read_network(path)
    assert net.junctions == ("a", "b", "e", "c", "d", "Põhja")
    np.testing.assert_array_equal(pmleak.simulate(net)["head"], pmleak.simulate(town())["head"])
    assert list(tmp_path.iterdir()) == [path]


def test_a_stated_encoding(tmp_path):
    path = tmp_path / "town.inp"
    path.write_bytes(ACCENTED.replace("Põhja", "Узел").encode("cp1251"))
    assert pmleak.read_network(path, encoding="cp1251").junctions[-1] == "Узел"
    with pytest.raises(pmleak.PmleakError, match="line 7: this is not utf-8"):
        pmleak.read_network(path, encoding="utf-8")


def in_units(units, pressure_unit, gravity):
    """One network with a PRV, an emitter, leakage, pressure-driven demand and a pump."""
    flow = {"LPS": 1, "CMH": 3.6, "GPM": 15.850323, "MGD": 0.02282447}[units]
    is_us, psi = units in ("GPM", "MGD"), 0.4333 / 0.3048 * gravity
    length, diameter, emitter = (1 / 0.3048, 1 / 25.4, psi) if is_us else (1, 1, 1)
    pressure = {"METERS": 1, "FEET": 1 / 0.3048, "PSI": psi, "KPA": 6.895 * psi, "BAR": 0.068948 * psi}
    pipe = f"{300 * length} {150 * diameter} {0.5 * length}"
    text = inp_text(
        junctions=";".join(f"{name} {5 * length} {4 * flow}" for name in "abcd"),
        reservoirs=f"R {20 * length}",
        pumps="u R a HEAD lift",
        curves=f"lift {15 * flow} {45 * length}",
        pipes=f"p a b {pipe};q c d {pipe}",
        valves=f"v b c {150 * diameter} PRV {22 * pressure[pressure_unit]}",
        emitters=f"d {0.05 * flow / emitter**1.2}",
        leakage=f"q {10 / length} {0.5 / length}",
        options=f"Units {units};Pressure {pressure_unit};Specific Gravity {gravity};Headloss D-W;"
        f"Emitter Exponent 1.2;Demand Model PDA;Required Pressure {30 * pressure[pressure_unit]}",
    )
    return parse_network(text)


@pytest.mark.parametrize("units", ["LPS", "CMH", "GPM", "MGD"])
@pytest.mark.parametrize(
    ("pressure", "gravity"), [("METERS", 1.2), ("FEET", 1), ("PSI", 1.2), ("KPA", 1), ("BAR", 0.9)]
)
def test_units(units, pressure, gravity):
    net = in_units(units, pressure, gravity)
    result, plain = pmleak.simulate(net), pmleak.simulate(in_units("LPS", "METERS", 1))
    assert float(result["pressure"].sel(node="c")[0]) == pytest.approx(22)
    np.testing.assert_allclose(result["head"], plain["head"], atol=1e-4)
    np.testing.assert_allclose(result["head"], run_epanet(net).head, atol=2e-3)


def test_constant_power_follows_epanet_and_its_metric_fault_is_reported():
    def lift(units, demand):
        net = parse_network(
            inp_text(
                junctions=f"j 0 {demand}", reservoirs="r 0", pumps="p r j POWER 1", options=f"Units {units}"
            )
        )
        head = float(pmleak.simulate(net)["head"][0, 0])
        assert head == pytest.approx(run_epanet(net).head[0, 0], rel=1e-4)
        return head

    assert lift("GPM", 158.503) == pytest.approx(745.7 / 9802 / 0.01, rel=1e-3)
    with pytest.warns(pmleak.PmleakWarning, match="pumps p have a constant power in kW"):
        assert lift("LPS", 10) == pytest.approx(1000 / 0.7457 / 9802 / 0.01, rel=1e-3)


@pytest.mark.parametrize("default", ["Pattern day", "Pattern none", ""])
def test_demand_categories_and_patterns(default):
    net = town(
        demands="a 1 day;a 2 night;a 0.5",
        patterns="day 0.3 1 1.8;night 2 1;1 0.5 0.7;tide 1 0.9 0.95 1.05",
        reservoirs="R 70 tide",
        tanks="",
        junctions="a 10 4;b 12 6;e 8 3;c 5 5 night;d 8 7;f 6 2;T 3",
        times="Pattern Timestep 0:30;Pattern Start 1:30",
        options=f"Demand Multiplier 1.3;{default}",
    )
    result, expected = pmleak.simulate(net, TIMES), run_epanet(net, TIMES)
    np.testing.assert_allclose(result["demand"], expected.demand)
    np.testing.assert_allclose(result["head"], expected.head, atol=1e-3)


def test_an_empty_leakage_section_and_a_saved_hydraulics_file():
    net = town(leakage="", options="Hydraulics Use missing.hyd")
    assert pmleak.simulate(net).equals(pmleak.simulate(town()))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (town().inp.replace("p3 a e", "p3 a zz"), r"line 15: Error 203: undefined node zz.*p3 a zz"),
        (town().inp.replace("e 8 3", "e eight 3"), r"line 4: Error 202.*eight"),
        (town().inp.replace("f 6 2", "f 6 2\nlone 1 1"), "lone"),
        ("hour,a\n0,1\n", "not an EPANET input file"),
        ("", "not an EPANET input file"),
        ("PK\x03\x04\x00\x01binary", "not a text file"),
    ],
)
def test_a_refused_file(tmp_path, content, message):
    path = tmp_path / "bad.inp"
    path.write_text(content)
    with pytest.raises(pmleak.PmleakError, match=message) as caught:
        pmleak.read_network(path)
    assert "bad.inp" in str(caught.value)


def test_what_is_no_file(tmp_path):
    for source, message in (
        (tmp_path / "none.inp", "none.inp: No such"),
        (tmp_path, "Cannot read"),
        (3, "not int"),
    ):
        with pytest.raises(pmleak.PmleakError, match=message):
            pmleak.read_network(source)


@pytest.mark.filterwarnings("ignore")
def test_a_wntr_model():
    import wntr

    model = wntr.network.WaterNetworkModel(str(epyt_network("Net1")))
    expected = run_epanet(pmleak.read_network(epyt_network("Net1")), TIMES).head
    np.testing.assert_allclose(
        pmleak.simulate(pmleak.read_network(model), TIMES)["head"], expected, atol=1e-3
    )


def test_a_network_is_immutable_and_can_be_pickled():
    net = town()
    with pytest.raises(ValueError, match="read-only"):
        net.elevation[0] = 0
    assert pmleak.simulate(pickle.loads(pickle.dumps(net))).equals(pmleak.simulate(net))
