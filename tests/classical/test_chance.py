import numpy as np
import pytest
from scipy import stats

import pmleak
from pmleak.classical import reliability, share_load
from tests.classical.cases import HOLES, as_emitters, chances, network, required_pressure, steady

NET, REQUIRED = network("tevyashev"), required_pressure()
LEAKS = pmleak.OrificeLeak(list(HOLES.values()), at=list(HOLES))
STATIONS = {"suction": {"PS1": 0, "PS2": 0}, "leaks": LEAKS, "draws": 4000, "random_seed": 0}


def test_the_probabilities_match_an_independent_run():
    heads = {"PS1": 61.2, "PS2": 63.0}
    ours = reliability(
        NET, REQUIRED, leaks=LEAKS, conditions=pmleak.Conditions(source_head=heads), random_seed=0
    )
    kept, supplied = chances(list(heads.values()))
    assert 0.1 < kept.min() < 0.9
    assert (abs(ours.junctions["probability"] - kept) < 4 * np.sqrt(2) * ours.junctions["error"]).all()
    assert ours.sources["probability"].tolist() == supplied.tolist() == [1, 1]
    assert ours.everywhere <= ours.junctions["probability"].min()


def test_fully_correlated_demand_has_a_closed_form():
    net = network("poulakis")
    limit = steady(net, 1.05 * net.demand(0)).pressure[0, 29]
    sigma = np.sqrt(np.log(1.04))
    result = reliability(net, {"30": limit}, spread=0.2, correlation=1, random_seed=0).junctions.loc["30"]
    assert result["probability"] == pytest.approx(
        stats.norm.cdf(np.log(1.05) / sigma + sigma / 2), abs=4 * result["error"]
    )


@pytest.mark.parametrize(("price", "binding"), [(1.0, False), ({"PS1": 1, "PS2": 2}, True)])
def test_the_constraints_hold_in_an_independent_run_and_are_not_slack(price, binding):
    result = share_load(NET, REQUIRED, price=price, supply_probability=0.9, **STATIONS)
    kept, supplied = chances(result.stations["head"].to_numpy())
    assert 0.95 <= kept.min() < 0.975
    assert supplied.min() >= 0.9
    assert (supplied.min() < 0.93) == binding
    assert result.reliability.junctions["probability"].min() == pytest.approx(kept.min(), abs=0.015)


def test_no_split_on_a_grid_is_cheaper():
    result = share_load(NET, REQUIRED, spread=0, **STATIONS | {"draws": 100})
    first, gap = np.meshgrid(np.arange(59, 63, 0.05), np.arange(-1, 5, 0.1))
    heads = np.column_stack([first.ravel(), (first + gap).ravel()])
    state = steady(NET, np.tile(NET.demand(0), (len(heads), 1)), heads, k=as_emitters(HOLES), beta=0.5)
    supply, pressure = state.flow[:, :2], state.pressure[:, NET.index("node", REQUIRED.index)]
    allowed = (pressure >= REQUIRED.to_numpy()).all(axis=1) & (supply > 0).all(axis=1)
    cheapest = (9.80665e-3 * supply * heads).sum(axis=1)[allowed].min()
    assert 0.999 * cheapest < result.stations["cost"].sum() <= cheapest


def test_a_limit_on_one_station_moves_load_to_the_other():
    result = share_load(NET, REQUIRED, max_head={"PS1": 61.0}, **STATIONS)
    assert result.stations["head"]["PS1"] == pytest.approx(61.0)
    assert result.stations["flow"]["PS2"] > result.stations["flow"]["PS1"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"max_head": {"PS1": 60, "PS2": 60}}, "keep the pressure at 11"),
        ({"max_head": {"PS3": 60}}, "Unknown ID in max_head"),
        ({"price": {"PS1": 1}}, "no value for PS2"),
        ({"suction": {"1": 0}}, "suction: Unknown source"),
        ({"head_probability": 95}, "head_probability must be above 0 and below 1"),
        ({"head_probability": 0.9999}, "needs draws=46050"),
    ],
)
def test_what_cannot_be_done_is_named(change, message):
    with pytest.raises(pmleak.PmleakError, match=message):
        share_load(NET, REQUIRED, **STATIONS | {"draws": 200} | change)
