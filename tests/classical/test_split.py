from dataclasses import replace

import numpy as np
import pytest

from pmleak import PmleakError, PmleakWarning
from pmleak.classical import ContinuousMain, DiscreteMain, split_main, split_network
from pmleak.classical.split import two_offtakes
from tests.classical.cases import main_ends, network, observe
from tests.oracle import run_epanet

DISCRETE = DiscreteMain(resistance=0.5, lengths=(400, 500, 300), offtakes=(0.02, 0.035))
DISCRETE_ENDS = {"inlet": (60, 0.15), "outlet": (51.6143078768, 0.0624601005)}
CONTINUOUS = ContinuousMain(resistance=0.5, length=1200, offtake=5e-5)
CONTINUOUS_ENDS = {"inlet": (60, 0.15), "outlet": (53.1138168953, 0.0579833358)}
PRECISE = {"head": 1e-4, "flow": 1e-6}


def test_the_closed_form_gives_the_worked_answer_where_the_printed_one_does_not():
    (h0, q0), (hl, ql) = DISCRETE_ENDS.values()
    assert two_offtakes(DISCRETE, h0, q0, hl, ql) == pytest.approx((1.2, 2e-4), rel=1e-7)
    h1, h2 = h0 - 0.5 * 400 * q0**2, hl + 0.5 * 300 * ql**2
    r = np.sqrt((h1 - h2) / (0.5 * 500))
    assert (h2 * (q0 - r) - h1 * (r - 0.035)) / (0.02 * h2 - 0.035 * h1) == pytest.approx(2.896, abs=5e-4)


@pytest.mark.parametrize(
    ("main", "ends", "k"),
    [
        (DISCRETE, DISCRETE_ENDS, 2e-4),
        (CONTINUOUS, CONTINUOUS_ENDS, 3e-7),
        (replace(CONTINUOUS, method="constant-offtake"), CONTINUOUS_ENDS, 3e-7),
    ],
)
def test_the_worked_mains_are_split(main, ends, k):
    split = split_main(main, **ends, noise=PRECISE)
    assert (split.m, split.k) == pytest.approx((1.2, k), rel=1e-6)
    assert split.leakage + split.unregistered == pytest.approx(0.15 - ends["outlet"][1] - main.registered)
    assert split.separable


def test_any_number_of_offtakes_is_split_from_epanets_readings():
    main = DiscreteMain(resistance=5e-7, lengths=(400, 250, 500, 100, 300), offtakes=(2, 0, 35, 18), beta=0.7)
    inlet, outlet = main_ends(main, 1.15, 0.3, [60], [1], [50])
    split = split_main(main, inlet=inlet, outlet=outlet, noise={"head": 1e-3, "flow": 1e-2})
    assert (split.m, split.k) == pytest.approx((1.15, 0.3), rel=1e-4)


def test_any_exponents_are_split():
    main = replace(DISCRETE, alpha=1.852, beta=1.5)
    split = split_main(main, inlet=(60, 0.15), outlet=main.outlet(60, 0.15, m=1.1, k=2e-5), noise=PRECISE)
    assert (split.m, split.k) == pytest.approx((1.1, 2e-5), rel=1e-7)


def test_the_expansion_serves_for_small_leakage_and_is_doubted_for_large():
    main = replace(CONTINUOUS, method="small-leakage")
    outlet = CONTINUOUS.outlet(60, 0.15, m=1.2, k=3e-9)
    assert split_main(main, inlet=(60, 0.15), outlet=outlet, noise=PRECISE).k == pytest.approx(3e-9, rel=0.03)
    with pytest.warns(PmleakWarning, match="not small enough.*m = 1.2, k = 3e-07"):
        split_main(main, **CONTINUOUS_ENDS, noise=PRECISE)


@pytest.mark.parametrize(("main", "ends"), [(DISCRETE, DISCRETE_ENDS), (CONTINUOUS, CONTINUOUS_ENDS)])
def test_ordinary_sensors_cannot_separate_the_worked_mains(main, ends):
    with pytest.warns(PmleakWarning, match="cannot separate m from k"):
        split = split_main(main, **ends)
    assert not split.separable
    assert split.correlation < -0.99
    assert "cannot separate" in str(split)


@pytest.mark.parametrize(
    "offtakes", [[0.05], 4e-4 * np.array([55.5, 55.5 - 250 * (0.15 - 4e-4 * 55.5) ** 2])]
)
def test_no_precision_separates_leakage_that_is_spread_like_demand(offtakes):
    main = replace(DISCRETE, lengths=(400, 500, 300)[: len(offtakes) + 1], offtakes=offtakes)
    with pytest.warns(PmleakWarning, match="cannot separate m from k"):
        split_main(main, inlet=(60, 0.15), outlet=main.outlet(60, 0.15, m=0.8, k=8e-5), noise=PRECISE)


def test_several_loads_separate_them_and_the_error_bars_are_honest():
    main = DiscreteMain(resistance=5e-7, lengths=(400, 500, 300), offtakes=(20, 35))
    loads, rng = np.array([0.3, 0.8, 1.4]), np.random.default_rng(0)
    ends, scores = np.array(main_ends(main, 1.2, 0.2, [60] * 3, loads, 60 * loads)), []
    for _ in range(120):
        inlet, outlet = ends + rng.normal(0, [0.05, 1.0], ends.shape)
        split = split_main(main, inlet=inlet, outlet=outlet, load=loads, noise={"head": 0.05, "flow": 1.0})
        scores.append([(split.m - 1.2) / split.m_sd, (split.k - 0.2) / split.k_sd])
    assert np.mean(scores, axis=0) == pytest.approx(0, abs=0.25)
    assert np.std(scores, axis=0) == pytest.approx(1, abs=0.15)


def test_a_wrong_resistance_is_doubted():
    with pytest.warns(PmleakWarning, match="negative leakage or consumption"):
        split_main(replace(DISCRETE, resistance=0.55), **DISCRETE_ENDS, noise=PRECISE)


def test_a_network_is_split_from_its_inflow_and_one_head():
    net = network("poulakis")
    state = run_epanet(net, k=np.full(30, 0.1), beta=1.0, m=1.02)
    obs = observe(net, state, ["flow:p50", "pressure:30"])
    split = split_network(net, obs, noise={"pressure": 0.01, "flow": 0.5})
    assert (split.m, split.k) == pytest.approx((1.02, 0.1), rel=1e-3)
    assert split.leakage == pytest.approx(state.leak.sum(), rel=1e-3)
    with pytest.warns(PmleakWarning, match="cannot separate m from k"):
        split_network(net, obs)


def test_a_network_is_split_over_several_times_and_a_single_leak_is_doubted(anytown):
    times, sensors = np.arange(5) * 3600, ["flow:78", "flow:80", "pressure:90", "pressure:170"]
    obs = observe(anytown, run_epanet(anytown, times, k=np.full(16, 0.05), m=1.1), sensors)
    split = split_network(anytown, obs, beta=1.1)
    assert (split.m, split.k) == pytest.approx((1.1, 0.05), rel=1e-3)
    with pytest.warns(PmleakWarning, match="misses the readings"):
        split_network(
            anytown, observe(anytown, run_epanet(anytown, times, k={"170": 2.0}), sensors), beta=1.1
        )
    with pytest.raises(PmleakError, match="at least two readings"):
        split_network(anytown, obs.select(np.arange(len(obs)) == 0))
    with pytest.raises(PmleakError, match="another network"):
        split_network(network("poulakis"), obs)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"inlet": (60,)}, r"\(head, flow\)"),
        ({"load": [1, 2]}, "for each condition"),
        ({"outlet": (np.nan, 1)}, "outlet must be finite"),
        ({"inlet": (-1, 1)}, "head must be positive"),
        ({"load": 0}, "no registered demand"),
        ({"noise": {"heads": 1}}, "Did you mean 'head'"),
        ({"noise": 0.1}, "noise must map"),
    ],
)
def test_bad_ends_are_named(change, message):
    with pytest.raises(PmleakError, match=message):
        split_main(DISCRETE, **DISCRETE_ENDS | change)
