from dataclasses import replace

import numpy as np
import pytest

import pmleak
from pmleak.classical import head_step_test
from tests.classical.cases import HOLES, STATION_SENSORS, as_emitters, network, observe, steady, stepped

NET = network("tevyashev")
EVERYWHERE, SENSORS = [f"pressure:{name}" for name in NET.junctions], STATION_SENSORS[4:]
PRECISE = {"pressure": 1e-4}


def readings(holes, sensors=SENSORS, count=1, step=1.0):
    return [observe(NET, state, sensors) for state in stepped(NET, count, holes, step)]


def test_every_junction_rises_by_exactly_the_step_without_leaks():
    result = head_step_test(NET, *readings({}, EVERYWHERE), noise=PRECISE)
    assert result.sensors[["rise", "expected"]].to_numpy() == pytest.approx(1, abs=1e-8)
    assert not result.leaking
    assert "No leak shows" in str(result)


def test_every_junction_rises_less_with_leaks():
    result = head_step_test(NET, *readings(HOLES, EVERYWHERE), noise=PRECISE)
    assert (result.sensors["rise"] < 1).all()
    assert result.leaking
    heads = NET.elevation[-2:] + np.array([[0], [1]])
    ours = pmleak.simulate(NET, [0, 0], k=as_emitters(HOLES), source_head=heads)["head"].diff("time")[0]
    rise = result.sensors["rise"].rename(lambda label: label.split(":")[1])
    assert ours.sel(node=list(rise.index)).values == pytest.approx(rise.to_numpy(), abs=1e-6)


def test_the_shortfall_measures_even_leakage():
    holes = dict.fromkeys(NET.junctions, 0.006)
    low, best, high = head_step_test(NET, *readings(holes), noise=PRECISE).leakage
    assert low < best < high
    assert best == pytest.approx(stepped(NET, 1, holes)[0].leak.sum(), rel=1e-3)


def test_ordinary_loggers_cannot_see_the_papers_leaks_and_the_result_says_so():
    result = head_step_test(NET, *readings(HOLES, count=10))
    assert not result.leaking
    assert result.leakage[2] > 34
    assert "could hide" in str(result)


@pytest.mark.parametrize("wavering", [0.0, 0.02])
def test_noise_offsets_and_wavering_demand_give_no_more_false_alarms_than_stated(wavering):
    rng, exact, scores = np.random.default_rng(0), readings({}, count=30), []
    for _ in range(40):
        offset, noisy = rng.normal(0, 1, 4), []
        for obs, step in zip(exact, (0, 1), strict=True):
            state = steady(NET, NET.demand(0) * rng.normal(1, wavering, (30, 1)), NET.elevation[-2:] + step)
            noisy.append(
                replace(obs, values=obs.predict(state) + offset[obs.sensor] + rng.normal(0, 0.01, len(obs)))
            )
        result = head_step_test(NET, *noisy, noise={"pressure": 0.01})
        scores.append(result.shortfall / result.shortfall_sd)
    assert 0.65 < np.sqrt(np.mean(np.square(scores))) < 1.25


def test_logged_sources_set_the_step():
    result = head_step_test(NET, *readings({}, STATION_SENSORS, step=0.8), noise=PRECISE)
    assert result.shortfall == pytest.approx(0, abs=1e-8)


def test_an_uncertain_step_is_no_evidence_of_a_leak():
    short = readings({}, step=0.98)
    assert head_step_test(NET, *short, noise=PRECISE).leaking
    assert not head_step_test(NET, *short, noise=PRECISE, step_sd=0.02).leaking


def test_a_void_test_is_doubted(anytown):
    with pytest.warns(pmleak.PmleakWarning, match="rose by more than the step"):
        head_step_test(NET, *readings({}, step=2.0))
    night, peak = (
        observe(anytown, steady(anytown, anytown.demand([0, 0])), ["pressure:90"]).select(keep)
        for keep in np.eye(2, dtype=bool)
    )
    with pytest.warns(pmleak.PmleakWarning) as caught:
        head_step_test(anytown, night, peak)
    assert "demand differs" in str(caught[0].message)


def test_bad_readings_are_named():
    before, after = readings({})
    with pytest.raises(pmleak.PmleakError, match="only one has pressure:11"):
        head_step_test(NET, before, after.select(after.to_frame()["element"] != "11"))
    with pytest.raises(pmleak.PmleakError, match="must be higher after"):
        head_step_test(NET, before, after, step=0)
    with pytest.raises(pmleak.PmleakError, match="needs a pressure"):
        head_step_test(NET, *readings({}, ["flow:PS1-1"]))
