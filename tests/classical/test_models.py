"""The Bayesian counterparts, checked without sampling: `benchmarks.classical_models` samples them."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax
from scipy.stats import chi2, norm

import pmleak
from models import (
    germanopoulos_leakage,
    koppel_main,
    koppel_network,
    rostami_leak,
    tevyashev_equivalent,
    tevyashev_holes,
)
from pmleak.classical.burst import PAPER_LEAKAGE
from tests.classical.cases import HOLES, network, with_outflows
from tests.oracle import DATA


def evaluate(tensor, model, **values):
    given = {name: np.asarray(value, dtype=float) for name, value in values.items()}
    inputs = {model[name]: value for name, value in given.items()}
    return tensor.eval(inputs, mode="FAST_COMPILE", on_unused_input="ignore")


def standard_residuals(model, name, **values):
    mean, sd = model[name].owner.inputs[-2:]
    observed = model.rvs_to_values[model[name]].data
    return evaluate((observed - mean) / sd, model, **values)


def test_the_mains_posterior_peaks_at_the_truth_that_epanet_simulated():
    model = koppel_main.build()
    start, logp = model.initial_point(), model.compile_logp(mode="FAST_COMPILE")
    peak = minimize(
        lambda x: -logp(start | {"m_log__": x[0], "k_log__": x[1]}), [0, -1], method="Nelder-Mead"
    )
    assert np.exp(peak.x) == pytest.approx([1.2, 0.2], abs=0.03)


def test_the_networks_true_split_leaves_only_noise_and_all_use_does_not():
    model = koppel_network.build()
    right, wrong = (standard_residuals(model, "y", m=m, k=k) for m, k in [(1.1, 0.05), (1.24, 0.0)])
    assert 0.005 < chi2.cdf(np.sum(right**2), right.size) < 0.995
    assert chi2.sf(np.sum(wrong**2), wrong.size) < 1e-6


def test_the_papers_leakage_law_leaves_only_noise_and_another_exponent_does_not():
    model, typical = germanopoulos_leakage.build(), PAPER_LEAKAGE * 1e5**1.18
    right, wrong = (
        standard_residuals(model, "y", typical_leak=typical, beta=beta, m=1) for beta in (1.18, 0.5)
    )
    assert np.mean(right**2) == pytest.approx(1, abs=0.3)
    assert np.mean(wrong**2) > 2
    assert np.isfinite(model.compile_logp(mode="FAST_COMPILE")(model.initial_point()))


def test_the_papers_holes_leave_only_noise():
    area = np.pi / 4 * (1000 * np.array(list(HOLES.values()))) ** 2
    residuals = standard_residuals(tevyashev_holes.build(), "rise", area=area, m=1)
    assert 0.005 < chi2.cdf(np.sum(residuals**2), residuals.size) < 0.995


def test_the_equivalent_model_has_the_errors_of_the_deterministic_fit():
    net = network("tevyashev")
    obs = pmleak.read_observations(DATA / "tevyashev-loads.csv", net)
    fitted, model = pmleak.classical.equivalent_network(net, obs), tevyashev_equivalent.build(72)
    values = {
        "factor": np.ones(len(fitted.pipes)),
        "share": fitted.shares,
        "sigma": np.ones(4),
        "sigma_supply": 1,
    }
    errors = np.column_stack([standard_residuals(model, name, **values) for name in ("pressure", "supply")])
    assert np.sqrt(np.mean(errors**2, axis=0)) == pytest.approx(
        fitted.errors(obs)["rmse"].to_numpy()[:5], rel=1e-6
    )


def test_the_sum_over_places_is_epanets():
    net, model = network("poulakis"), rostami_leak.build()
    obs = pmleak.read_observations(DATA / "poulakis-one-leak.csv", net)
    noise = np.where(obs.kind == "flow", 1.0, 0.02)
    flows = dict(zip(net.junctions, evaluate(model["flow_if"], model, signal=80), strict=True))
    means = [obs.predict(with_outflows(net, {name: flow})) for name, flow in flows.items()]
    terms = norm.logpdf(obs.values, means, noise).sum(axis=1)
    assert evaluate(model["place"], model, signal=80) == pytest.approx(softmax(terms), abs=1e-5)
    logp = model.compile_logp(model["y"], mode="FAST_COMPILE")({"signal_log__": np.log(80.0)})
    assert logp == pytest.approx(logsumexp(terms) - np.log(30), abs=1e-3)
