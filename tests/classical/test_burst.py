import numpy as np
import pytest

import pmleak
from pmleak.classical import burst_day
from pmleak.classical.burst import PAPER_LEAKAGE
from pmleak.io.network_reader import parse_network
from tests.classical.cases import day, network

EVENT = {"diameter": 0.1, "close": ["TM1c", "TM1d"], "required": 20, "step": 900}
MODELS = {
    "fixed": {},
    "pressure-dependent": {"required": 20},
    "leaking": {"required": 20, "leakage": PAPER_LEAKAGE},
}


@pytest.fixture(scope="module")
def days():
    return burst_day(network("hillside"), "B", **EVENT)


@pytest.mark.parametrize("model", MODELS)
def test_the_day_matches_epanet(days, model):
    net, ours = network("hillside"), days.sel(model=model)
    theirs = day(net, 900, burst={"B": 0.1}, close=EVENT["close"], **MODELS[model])
    empty_at = theirs.time[theirs.pressure[:, net.nodes.index("SR1")] < 1e-3][0]
    assert ours["empty_at"].sel(tank="SR1").item() == pytest.approx(empty_at, abs=5)
    assert np.isnan(ours["empty_at"].sel(tank="SR2"))
    rows, is_fed = theirs.time < empty_at, np.array(net.nodes) != "B"
    assert ours["head"].sel(time=theirs.time[rows]).values[:, is_fed] == pytest.approx(
        theirs.head[rows][:, is_fed], abs=2e-3
    )


def test_fixed_demand_empties_the_reservoir_hours_too_early(days):
    fixed, dependent, leaking = days["empty_at"].sel(tank="SR1").values / 3600
    assert fixed + 1.5 < leaking < dependent
    assert ["Negative pressure" in note for note in days["notes"].values] == [True, False, False]


def test_the_burst_flows_only_until_it_is_isolated(days):
    flow = days["leak"].sel(model="fixed", junction="B")
    assert (flow["time"][flow > 0] / 3600).values.tolist() == [7, 7.25, 7.5, 7.75]


def test_the_demand_law_has_its_worked_values():
    net = parse_network(
        "[JUNCTIONS]\nJ 0 1\n[RESERVOIRS]\nR 20\n[PIPES]\nP R J 1 1000 140\n[OPTIONS]\nUnits LPS"
    )
    heads = 20 * np.array([[1], [0.4606], [0.4605], [0.2]])
    state = pmleak.simulate(net, [0] * 4, source_head=heads, demand_law=pmleak.ExponentialDemand(20))
    share = state["demand"].values.ravel()
    assert share[0] == pytest.approx(0.9326, abs=5e-5)
    assert share[1] > 1e-4
    assert share[2:] == pytest.approx(0, abs=1e-6)


def test_a_model_that_is_cut_off_stops_and_the_others_go_on(days):
    net = parse_network(network("hillside").inp.replace("Bypass C D1 250 PRV 28 0", ""))
    with pytest.warns(pmleak.PmleakWarning, match="'fixed' stops after 16.00 h.*cut off"):
        stopped = burst_day(net, "B", **EVENT)
    assert stopped["head"].sel(time=24 * 3600, node="H1").isnull().values.tolist() == [True, False, False]
    assert stopped["empty_at"].values[:, 0] == pytest.approx(days["empty_at"].values[:, 0], abs=5)


def test_demand_is_fixed_even_if_the_file_makes_it_depend_on_pressure(days):
    text = network("hillside").inp.replace("Units LPS", "Units LPS\nDemand Model PDA\nRequired Pressure 25")
    fixed = burst_day(parse_network(text), "B", **EVENT)["empty_at"][0, 0]
    assert fixed.item() == pytest.approx(days["empty_at"][0, 0].item(), abs=1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"close": ["TM1x"]}, "close: Unknown link"),
        ({"isolated": 8}, "Times are in seconds"),
        ({"diameter": -1}, "diameter must be zero or more"),
        ({"required": 0}, "required must be finite and positive"),
    ],
)
def test_a_bad_event_is_named(change, message):
    with pytest.raises(pmleak.PmleakError, match=message):
        burst_day(network("hillside"), "B", **EVENT | change)
