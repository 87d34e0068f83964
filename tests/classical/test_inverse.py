from dataclasses import replace

import numpy as np
import pytest

import pmleak
from pmleak.classical import harmony_search, inverse_solution
from tests.classical.cases import GRID_SENSORS, network, observe, with_outflows
from tests.oracle import run_epanet

GRID = network("poulakis")
EXACT = {"pressure": 1e-3, "flow": 1e-2}


def readings(leaks, sensors=GRID_SENSORS):
    return observe(GRID, with_outflows(GRID, leaks), sensors)


@pytest.mark.parametrize(
    "leaks", [{"16": 12.0}, {"1": 0.5}, {"30": 40.0}, {"9": 5.0, "28": 8.0}, {"5": 20.0, "6": 2.0}]
)
@pytest.mark.parametrize("as_in_the_paper", [True, False])
def test_exact_readings_give_exact_places_and_sizes(leaks, as_in_the_paper):
    fixed = ["flow:p50", "pressure:6"][: len(leaks)] if as_in_the_paper else None
    found = harmony_search(GRID, readings(leaks), len(leaks), fixed=fixed, noise=EXACT, random_seed=0)
    assert found.flow.iloc[0].to_dict() == pytest.approx(leaks, abs=1e-4)
    assert found.doubts == ()


def test_a_known_hydrant_is_not_taken_for_a_leak():
    obs, hydrant = readings({"9": 5.0, "28": 8.0}), pmleak.Conditions(hydrant={"9": 5.0})
    found = inverse_solution(GRID, obs, "28", fixed="pressure:30", noise=EXACT, conditions=hydrant)
    assert found.flow.iloc[0].to_dict() == pytest.approx({"28": 8.0}, abs=1e-4)


def test_fixed_readings_are_matched_and_the_rest_give_the_misfit():
    obs = readings({"16": 12.0})
    with pytest.warns(pmleak.PmleakWarning, match="misses the readings"):
        wrong = inverse_solution(
            GRID, obs, ["25"], fixed=["pressure:22"], noise={"pressure": 0.01, "flow": 1}
        )
    residual = obs.predict(with_outflows(GRID, wrong.flow.iloc[0].to_dict())) - obs.values
    assert residual[obs.labels.index("pressure:22") == obs.sensor] == pytest.approx(0, abs=1e-3)
    assert wrong.misfit == pytest.approx(
        np.sum((residual / np.where(obs.kind == "flow", 1, 0.01)) ** 2), rel=0.01
    )


@pytest.mark.parametrize("k", [{"150": 2.0}, {"30": 0.5, "170": 3.0}])
def test_anytowns_leaks_are_found_with_their_flow_at_each_time(anytown, k):
    state = run_epanet(anytown, np.arange(5) * 3600, k=k)
    obs = observe(anytown, state, [f"pressure:{name}" for name in (40, 90, 120, 140)])
    found = harmony_search(anytown, obs, len(k), noise=EXACT, random_seed=0)
    assert found.junctions == tuple(k)
    assert found.flow.to_numpy() == pytest.approx(state.leak[:, anytown.index("junction", k)], abs=0.02)


def test_the_standard_deviation_is_that_of_repeated_noise():
    obs, rng = readings({"16": 30.0}, GRID_SENSORS[:-1]), np.random.default_rng(0)
    fits = [
        inverse_solution(GRID, replace(obs, values=obs.values + rng.normal(0, 0.05, 8)), ["16"])
        for _ in range(100)
    ]
    assert np.std([fit.flow.iloc[0, 0] for fit in fits]) == pytest.approx(fits[0].flow_sd.iloc[0, 0], rel=0.2)


def test_noise_in_a_fixed_reading_is_not_taken_for_a_wrong_model():
    obs = readings({"30": 30.0})
    obs = replace(obs, values=obs.values + 0.05 * (obs.sensor == obs.labels.index("pressure:13")))
    found = inverse_solution(GRID, obs, ["30"], fixed=["pressure:13"])
    assert found.misfit > 30
    assert found.doubts == ()


def test_rivals_and_absent_leaks_are_doubted():
    with pytest.warns(pmleak.PmleakWarning, match="these fit as well"):
        assert len(harmony_search(GRID, readings({"16": 4.0}), random_seed=0).ranking) == 30
    with pytest.warns(pmleak.PmleakWarning, match="Noise alone could explain the flow at 3"):
        assert inverse_solution(GRID, readings({"16": 12.0}), ["16", "3"], noise=EXACT).flow.min().min() >= 0


def test_the_search_is_repeatable_and_keeps_to_the_candidates():
    options = {
        "candidates": [str(i) for i in range(7, 25)],
        "noise": EXACT,
        "iterations": 300,
        "random_seed": 3,
    }
    first, second = (harmony_search(GRID, readings({"9": 5.0, "22": 8.0}), 2, **options) for _ in range(2))
    assert first.ranking.equals(second.ranking)
    assert set(first.ranking["junctions"].explode()) <= set(options["candidates"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_leaks": 0}, "n_leaks must be a whole number"),
        ({"n_leaks": 9}, "any 9 junctions fit"),
        ({"n_leaks": 2, "fixed": ["flow:p50"]}, "as many readings"),
        ({"fixed": ["pressure:4"]}, "Unknown sensor in fixed"),
        ({"candidates": ["1", "1"]}, "none twice"),
        ({"candidates": ["1"], "n_leaks": 2}, "only 1 candidates"),
        ({"random_seed": -1}, "random_seed must be"),
        ({"recall": 2}, "recall must be between 0 and 1"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(pmleak.PmleakError, match=message):
        harmony_search(GRID, readings({}), **options)
