import pytest

import pmleak
from pmleak import PmleakError, PmleakWarning
from pmleak.io.measurements.spellings import unit_size
from pmleak.io.network_reader import parse_network

GALLON = 3.785411784


@pytest.mark.parametrize(
    ("kind", "spellings", "size"),
    [
        ("pressure", "m, mH2O, m H₂O, mWS, mca, metres, m head", 1),
        ("pressure", "ft, feet, ftH2O", 0.3048),
        # Water at about 15 °C, as in EPANET
        ("pressure", "bar, barg, bar(g), BAR", 1e5 / 9.80665 / 999.5),
        ("pressure", "kPa, KPA", 1e3 / 9.80665 / 999.5),
        ("pressure", "psi, psig", 6894.757 / 9.80665 / 999.5),
        ("flow", "LPS, L/s, l/sec, litres per second, dm³/s, l s-1", 1),
        ("flow", "LPM, l/min", 1 / 60),
        ("flow", "MLD, ML/d, Ml/day", 1e6 / 86400),
        ("flow", "CMH, m3/h, m³/h, m^3/hr, m3_h, m³·h⁻¹", 1 / 3.6),
        ("flow", "CMD, m3/d, kL/day", 1 / 86.4),
        ("flow", "CMS, m3/s, cumecs", 1000),
        ("flow", "CFS, ft3/s, cu ft/s", 28.316847),
        ("flow", "GPM, gal/min, US gpm", GALLON / 60),
        ("flow", "MGD, Mgal/d", 1e6 * GALLON / 86400),
        ("flow", "IMGD, Imperial mgd", 4.54609e6 / 86400),
        ("flow", "AFD, acre-ft/day, ac-ft/d", 1233481.84 / 86400),
        ("velocity", "ft/s, fps", 0.3048),
    ],
)
def test_unit_spellings(town, kind, spellings, size):
    for unit in spellings.split(", "):
        assert unit_size(kind, unit, town.units) == pytest.approx(size, rel=1e-4), unit


def test_no_unit_means_the_network_files(read, make_town):
    net = make_town("Units GPM\nSpecific Gravity 1.2\n")
    obs = read("hour,J1,head:Jõe,T,P1,velocity:P2,demand:J1\n0,31,70,3,20,0.001,8\n", net=net)
    expected = [31 / 0.4333 / 1.2 * 0.3048, 21.336, 0.9144, GALLON / 3, 0.0003048, 8 * GALLON / 60]
    assert obs.values == pytest.approx(expected)


def test_bare_ids_and_ids_as_text(read):
    obs = read("hour,P1,T,R,7,007\n0,21,3,70,57,56\n")
    assert obs.labels == ("pressure:007", "pressure:7", "head:R", "level:T", "flow:P1")
    assert list(obs.values) == [56, 57, 70, 3, 21]


def test_an_id_that_was_saved_as_a_float_is_read_unless_two_fit(read):
    net = parse_network(
        "[JUNCTIONS]\n23 0 1\n[RESERVOIRS]\nR 50\n[PIPES]\np R 23 10 100 100\n[OPTIONS]\nUnits LPS\n"
    )
    assert read("hour,sensor,value\n0,23.0,49\n", net=net).labels == ("pressure:23",)
    with pytest.raises(PmleakError, match="'007' or '7'"):
        read("hour,sensor,value\n0,7.0,57\n")


def test_ids_that_look_like_something_else(read):
    ids = ["a:b", "N(1)", "NA", "1e3", "flow_2", "n", "N"]
    junctions = "".join(f"{name} 0 1\n" for name in ids)
    pipes = "".join(f"p{i} R {name} 10 100 100\n" for i, name in enumerate(ids))
    net = parse_network(f"[JUNCTIONS]\n{junctions}[RESERVOIRS]\nR 50\n[PIPES]\n{pipes}[OPTIONS]\nUnits LPS\n")
    wide = f"hour,{','.join(ids)}\n0{',49' * len(ids)}\n"
    long = "hour,sensor,value\n" + "".join(f"0,pressure:{name} [m],49\n" for name in ids)
    for text in wide, long:
        assert read(text, net=net).sensors == tuple(("pressure", name) for name in ids)


def test_mapping_of_logger_names(read):
    sensors = {
        "PT-101": "J1",
        "pt-102": {"sensor": "pressure:X [kPa]", "elevation": 10.5},
        "Meter": {"sensor": "P1", "scale": -1},
        "Jõe": {"elevation": "10 ft"},
        "Battery": "ignore",
        "Spare": "J1",
    }
    text = "hour,PT-101 [bar],PT-102,Meter,Jõe,Battery (V)\n0,5.8,580,-72,65,low\n"
    obs = read(text, sensors=sensors, units={"flow": "m3/h"})
    assert obs.labels == ("pressure:J1", "pressure:Jõe", "pressure:X", "flow:P1")
    assert obs.values == pytest.approx([59.17, 65 + 3.048 - 8, 59.17 + 1.5, 20], abs=0.01)
    assert "ignored 'Battery (V)'" in obs.notes[0]
    assert "'Spare'" in obs.notes[-1]


def test_kind_for_bare_ids(read, save, town):
    assert read("hour,X,flow:P1\n0,60,20\n", kind="pressure").labels == ("pressure:X", "flow:P1")
    paths = [save("X 0 60\n", "a.dat"), save("X 0 1.6\n", "b.dat")]
    obs = pmleak.read_observations(paths, town, kind={"a.dat": "pressure", "b.dat": "flow"})
    assert obs.labels == ("pressure:X", "flow:X")


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("X", "column 'X': 'X' is both a node and a link. Write 'pressure:X' or 'flow:X'"),
        ("J11", "column 'J11': Unknown sensor 'J11'. Did you mean 'J1'.*sensors="),
        ("Node 7 (m)", "Unknown sensor 'Node 7'. Did you mean '7'"),
        ("07", "Did you mean '007' or '7'\\? IDs are text"),
        ("presure:J1", "Unknown kind 'presure'. Did you mean 'pressure'"),
        ("flow:J1", "Flow is measured at a link, and 'J1' is not one"),
        ("level:J1", "'J1' is not a tank"),
        ("J1 [furlong]", "'furlong' is not a unit of pressure"),
        ("J1 [L/s]", "A bare 'J1' means pressure"),
        ("J1 [bara]", "absolute pressure"),
        ("J1 [m]\n,bar", "both 'm' and 'bar'"),
        ("head:J1\n,pressure", "both head and pressure"),
        ("J1\n,[atü]", "'atü' is not a unit of pressure"),
    ],
)
def test_refused_headers(read, header, message):
    with pytest.raises(PmleakError, match=f"log.csv.*{message}"):
        read(f"hour,{header}\n0,58\n")


def test_unknown_sensor_in_a_long_table_names_its_line(read):
    with pytest.raises(PmleakError, match=r"line 3: Unknown sensor 'Jõee'. Did you mean 'Jõe'"):
        read("hour,sensor,value\n0,J1,58\n0,Jõee,59\n")


def test_plain_elevation_is_ambiguous_for_a_network_in_feet(read, make_town):
    with pytest.raises(PmleakError, match="Write it with a unit"):
        read("hour,J1\n0,25\n", net=make_town("Units GPM\n"), sensors={"J1": {"elevation": 12}})


@pytest.mark.parametrize(
    ("name", "title", "message"),
    [("Heads.csv", "", "mentions head.*kind="), ("log.csv", "Pressures in psi\n", "mentions psi.*units=")],
)
def test_title_that_contradicts_the_usual_reading(read, name, title, message):
    with pytest.warns(PmleakWarning, match=message):
        read(f"{title}hour,J1\n0,66\n", name)
