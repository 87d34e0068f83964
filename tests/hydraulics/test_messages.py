"""Bad arguments and unsolvable networks are named."""

import numpy as np
import pandas as pd
import pytest

import pmleak
from pmleak import Conditions, PmleakError, PmleakWarning, SolveError
from tests.networks import ELEMENTS, town
from tests.oracle import run_epanet


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"k": {"bb": 1}}, "k: Unknown junction 'bb'. Did you mean 'b'"),
        ({"k": {"R": 1}}, "Unknown junction 'R'"),
        ({"k": np.ones(5)}, r"k has shape \(5,\).*\(6,\)"),
        ({"k": np.ones((2, 6))}, r"k has shape \(2, 6\)"),
        ({"k": {"b": -1}}, r"k\['b'\] must be finite and non-negative"),
        ({"k": {"b": [1, 2]}}, "one for each of the 1 times"),
        ({"k": 1, "beta": 0}, "beta must be finite and positive"),
        ({"m": np.nan}, "m must be finite"),
        ({"m": "high"}, "m must hold numbers"),
        ({"roughness": np.zeros(9)}, "roughness must be finite and positive"),
        ({"source_head": {"a": 1}}, "Unknown source 'a'"),
        ({"setting": {"p1": 1}}, "p1 is a pipe"),
        ({"times": [-1]}, "times must be"),
        ({"times": []}, "times must be"),
        ({"times": [1.6e12]}, "check start="),
        ({"times": np.zeros(6_000_000)}, "the limit is 100,000,000"),
        ({"times": [60, 0], "extended": True}, "times must rise"),
        ({"leaks": {"b": 1}}, "leaks takes PowerLeak"),
        ({"leaks": pmleak.PipeLeak(1, at=["a"])}, "PipeLeak.at: Unknown pipe 'a'"),
        ({"demand_law": pmleak.PressureDriven(5, 5)}, "must be above"),
        ({"conditions": {"closed": "x"}}, "must be a pmleak.Conditions"),
        ({"conditions": Conditions(closed={"y": True})}, "conditions.closed: Unknown link 'y'"),
        ({"conditions": Conditions(tank_level={"R": 1})}, "R is not a tank"),
        ({"conditions": Conditions(pump_flow={"x": 1})}, "x must be a pump"),
    ],
)
def test_bad_argument(arguments, message):
    with pytest.raises(PmleakError, match=message):
        pmleak.simulate(town(), **arguments)


def test_a_labelled_vector_goes_by_its_labels():
    k = pd.Series([0.1, 0, 0, 0, 0, 0.5], index=list("fdceba"))
    assert pmleak.simulate(town(), k=k).equals(pmleak.simulate(town(), k=k.to_dict()))


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        ({"junctions": "a 10 4;b 12 6;e 80 3;c 5 5;d 8 7;f 6 2"}, 6, "Negative pressure at junctions e,"),
        (ELEMENTS["one-point pump"] | {"tanks": "T 90 4 1 8 25 0"}, 4, "Pumps x are closed"),
        (ELEMENTS["one-point pump"] | {"reservoirs": "R 120"}, 4, "Pumps x run beyond"),
        ({"link": "valves x b c 200 FCV 500 2"}, 5, "Valves x are wide open"),
    ],
)
def test_epanets_warnings(arguments, code, message):
    net = town(**arguments)
    expected = run_epanet(net)
    assert expected.warning[0] == code
    with pytest.warns(PmleakWarning, match=message):
        np.testing.assert_allclose(pmleak.simulate(net)["head"], expected.head, atol=2e-3)


def test_cut_off_junctions_are_named():
    shut = Conditions(closed={"p6": [False, True], "p7": True})
    with pytest.raises(SolveError, match=r"At 1:00 .*Junctions f are disconnected.*p6, p7"):
        pmleak.simulate(town(), [0, 3600], conditions=shut)
    with pytest.warns(PmleakWarning, match="Junctions f are disconnected.*first at 1:00"):
        pmleak.simulate(town(), [0, 3600], conditions=shut, demand={"f": 0})


def test_an_island_is_named():
    pipes = "p1 R a 500 300 120;p2 a b 400 200 100;p3 b e 300 150 110;p4 e T 300 150 110;p5 c d 9 99 99;p6 d f 9 99 99"
    with pytest.raises(SolveError, match="Junctions c, d, f are disconnected"):
        pmleak.simulate(town(pipes=pipes))


def test_a_flow_valve_that_starves_a_zone_is_named():
    with pytest.raises(SolveError, match=r"Junctions c, d, f .*\(p8, x\)"):
        pmleak.simulate(town("valves x b c 200 FCV 1 2", status="p8 Closed"))
