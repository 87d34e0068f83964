from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad

import pmleak
from pmleak.classical import ContinuousMain, DiscreteMain
from tests.classical.cases import main_ends, main_network

DISCRETE = DiscreteMain(resistance=0.5, lengths=(400, 500, 300), offtakes=(0.02, 0.035))
CONTINUOUS = ContinuousMain(resistance=0.5, length=1200, offtake=5e-5)


def test_two_offtakes_give_the_worked_outlet():
    assert DISCRETE.outlet(60, 0.15, m=1.2, k=2e-4) == pytest.approx((51.6143078768, 0.0624601005), abs=1e-10)


@pytest.mark.parametrize("method", ["ode", "constant-offtake"])
def test_continuous_offtake_gives_the_worked_outlet(method):
    outlet = replace(CONTINUOUS, method=method).outlet(60, 0.15, m=1.2, k=3e-7)
    assert outlet == pytest.approx((53.1138168953, 0.0579833358), abs=1e-10)


def test_constant_offtake_obeys_its_first_integral_and_distance():
    def flow(head):
        return np.cbrt(0.15**3 - 6 * (1.2 * 5e-5 * (60 - head) + 3e-7 * (60**2 - head**2) / 2))

    head, outflow = CONTINUOUS.outlet(60, 0.15, m=1.2, k=3e-7)
    assert outflow == pytest.approx(flow(head), rel=1e-8)
    assert quad(lambda h: 1 / (0.5 * flow(h) ** 2), head, 60)[0] == pytest.approx(1200, rel=1e-8)


@pytest.mark.parametrize(("m", "k"), [(1.2, 0.0), (0.0, 3e-7), (0.0, 0.0), (1.5, -1e-7)])
def test_first_integral_holds_without_one_of_its_terms(m, k):
    by_integral = replace(CONTINUOUS, method="constant-offtake").outlet(60, 0.15, m=m, k=k)
    assert by_integral == pytest.approx(CONTINUOUS.outlet(60, 0.15, m=m, k=k), rel=1e-9)


@pytest.mark.parametrize(("k", "excess"), [(3e-7, 0.0775), (1.5e-7, 0.0193), (7.5e-8, 0.0048)])
def test_small_leakage_is_too_high_by_the_worked_amounts(k, excess):
    expanded = replace(CONTINUOUS, method="small-leakage").outlet(60, 0.15, m=1.2, k=k)[0]
    assert expanded - CONTINUOUS.outlet(60, 0.15, m=1.2, k=k)[0] == pytest.approx(excess, abs=5e-5)


@pytest.mark.parametrize(("alpha", "beta"), [(2, 1), (1.852, 0.5)])
def test_the_discrete_main_converges_to_the_continuous_one_at_second_order(alpha, beta):
    def demand(x):
        return 5e-5 * (1 + np.sin(x / 200))

    law, k = {"resistance": 0.5, "alpha": alpha, "beta": beta}, 1.8e-5 / 60**beta
    limit = ContinuousMain(length=1200, offtake=demand, **law).outlet(60, 0.15, m=1.2, k=k)
    errors = []
    for n in 20, 200, 2000:
        reach = 1200 / n
        places = (np.arange(n) + 0.5) * reach
        main = DiscreteMain(lengths=np.diff([0, *places, 1200]), offtakes=demand(places) * reach, **law)
        errors.append(np.abs(np.subtract(main.outlet(60, 0.15, m=1.2, k=k * reach), limit)))
    assert np.divide(errors[:-1], errors[1:]) == pytest.approx(100, rel=0.05)


def test_the_discrete_main_matches_the_network_solver_and_epanet():
    main = DiscreteMain(
        resistance=5e-7, lengths=(400, 250, 500, 100, 300), offtakes=(20, 0, 35, 8), beta=1.18
    )
    net = main_network(main)
    demand = [*main.offtakes, 50 / 1.2]
    state = pmleak.simulate(net, k=dict.fromkeys(net.junctions[:-1], 0.1), m=1.2, beta=1.18, demand=demand)
    outlet = main.outlet(60, state["flow"][0, 0].item(), m=1.2, k=0.1)
    assert outlet == pytest.approx((state["head"].sel(node="L").item(), 50), abs=1e-3)
    (inlet,), (outlet,) = main_ends(main, 1.2, 0.1, [60], [1], [50])
    assert main.outlet(*inlet, m=1.2, k=0.1) == pytest.approx(outlet, abs=1e-4)


def test_head_rises_where_the_flow_runs_backwards_and_no_leak_flows_inward():
    main = DiscreteMain(resistance=1.0, lengths=(1, 1), offtakes=(3,))
    assert main.outlet(10, 1) == (10 - 1 + 4, -2)
    assert main.outlet(1, 3, k=5) == (-8, 0)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: replace(DISCRETE, lengths=(1, 2)), "one longer"),
        (lambda: replace(DISCRETE, resistance=-1), "resistance must be positive"),
        (lambda: replace(DISCRETE, offtakes=(1, np.nan)), "offtakes must be zero or more"),
        (lambda: replace(CONTINUOUS, offtake=lambda x: 600 - x), "offtake must be zero or more"),
        (lambda: replace(CONTINUOUS, method="small"), "Valid names"),
        (lambda: replace(CONTINUOUS, method="small-leakage", beta=0.5), "needs alpha=2 and beta=1"),
        (lambda: replace(CONTINUOUS, method="constant-offtake", offtake=abs), "one number"),
        (lambda: replace(CONTINUOUS, method="constant-offtake").outlet(60, 0.01), "runs out"),
        (lambda: replace(CONTINUOUS, method="small-leakage").outlet(60, 0.01), "runs out"),
    ],
)
def test_a_bad_main_is_named(build, message):
    with pytest.raises(pmleak.PmleakError, match=message):
        build()
