from types import SimpleNamespace

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from matplotlib.colors import to_hex

import pmleak
from pmleak.report.compare_page import compare_page
from pmleak.report.figures import RED, render

rng = np.random.default_rng(0)
M = rng.normal(1.1, 0.01, (2, 500))
POSTERIOR = {
    "k": np.stack([rng.gamma(0.05, 0.1, M.shape), rng.normal(2, 0.1, M.shape)], axis=-1),
    "m": M,
    "leaked": 130 - 100 * M,
    "registered": np.full(M.shape, 100.0),
    "unregistered": 100 * (M - 1),
}
PRIOR = {"k": rng.uniform(0, 10, (1, 500, 2)), "m": rng.lognormal(0, 0.15, (1, 500))}
IDATA = az.from_dict(
    {"posterior": POSTERIOR, "prior": PRIOR}, coords={"at": ["007", r"$\x{$"]}, dims={"k": ["at"]}
)


def titles(figure):
    return [axes.get_title() for axes in figure.axes]


def test_prior_and_posterior_are_drawn_for_each_parameter_largest_first():
    figure = pmleak.plot_prior_posterior(IDATA)
    assert titles(figure) == ["m", r"k[\$\x{\$]", "k[007]"]
    prior, posterior = (patch.get_data() for patch in figure.axes[1].patches)
    assert posterior.edges[posterior.values.argmax()] == pytest.approx(2, abs=0.3)
    assert (prior.values > 0).all()
    assert rb"k[$\x{$]" in render(figure, "svg")


def test_the_water_balance_and_its_trade_off():
    bars = pmleak.plot_water_balance(IDATA).axes[0].patches
    assert [bar.get_width() for bar in bars] == pytest.approx([100, 10, 20], abs=0.2)
    assert titles(pmleak.plot_m_leakage(IDATA)) == ["correlation -1.00"]


def test_missing_draws_are_explained():
    fixed = az.from_dict({"posterior": {"leaked": M}})
    with pytest.raises(pmleak.PmleakError, match="no 'm': it was held fixed"):
        pmleak.plot_m_leakage(fixed)
    with pytest.raises(pmleak.PmleakError, match="no prior draws"):
        pmleak.plot_prior_posterior(fixed)


def test_checks_show_the_worst_sensors_and_mark_readings_outside_the_band():
    sensors = [f"pressure:{i}" for i in range(20)]
    readings = pd.DataFrame({"time": 0.0, "sensor": sensors, "low": 49.0, "median": 50.0, "high": 51.0})
    readings["observed"], readings["loo_pit"] = 50 + np.arange(20) / 18, np.linspace(0, 1, 20)
    check = SimpleNamespace(readings=readings, prob=0.9, held_out=readings.tail(1))
    figure = pmleak.plot_checks(check, "residuals")
    assert titles(figure) == [f"{name} (m)" for name in sensors[8:]]
    marks = [axes.collections[-1] for axes in figure.axes]
    assert [to_hex(mark.get_facecolor()) == RED for mark in marks] == [False] * 11 + [True]
    assert marks[-1].get_offsets()[0, 1] == pytest.approx(19 / 18)
    assert titles(pmleak.plot_checks(check, "held-out")) == ["pressure:19 (m)"]
    with pytest.raises(pmleak.PmleakError, match="loo-pit"):
        pmleak.plot_checks(check, "pit")


def test_rank_plots_mark_bars_outside_their_band():
    flat = np.arange(202) % 101  # 101 ranks do not divide into ten equal bins.
    ranks = pd.DataFrame({"right": flat, "too sure": flat % 2 * 100})
    right, wrong = pmleak.plot_ranks(SimpleNamespace(ranks=ranks, max_rank=100)).axes
    assert sum(bar.get_height() for bar in right.containers[0]) == 202
    assert not any(to_hex(bar.get_facecolor()) == RED for bar in right.containers[0])
    assert all(to_hex(bar.get_facecolor()) == RED for bar in wrong.containers[0])


def test_samplers_that_converge_to_different_answers_are_not_said_to_agree():
    def around(mean):
        return lambda model: az.from_dict(
            {"posterior": {"x": np.random.default_rng(1).normal(mean, 1, (4, 1000))}}
        )

    with pm.Model() as model:
        pm.Normal("x")
    methods = {"right": around(0), "biased": around(0.5)}
    comparison = pmleak.compare_samplers(model, methods, reference="right", progressbar=False)
    page = compare_page(comparison, {}, [])
    assert "but disagree" in page.finding
    assert page.doubts == ["biased converged, but not to the posterior of right."]
    assert len(pmleak.plot_marginals(comparison).axes[0].lines) == 2
