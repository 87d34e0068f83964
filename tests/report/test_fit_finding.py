import numpy as np

from pmleak.report.fit_finding import leaks_in_words

PLACES = ["junction A", "junction B", "junction C"]
rng = np.random.default_rng(0)
DRY, WET = rng.exponential(0.1, (3, 4000)), rng.normal(10, 1, (2, 4000))
COIN = np.arange(4000) % 5 < 3


def words(*flows, uniform=False):
    return leaks_in_words(np.column_stack(flows), PLACES, uniform)


def test_a_clear_leak_is_named_with_its_interval():
    text = words(DRY[0], np.linspace(8, 12, 4000), DRY[2])
    assert "a leak of 10.0 L/s (95% interval 8.10 to 11.9) at junction B" in text
    assert "junction A" not in text


def test_two_equal_leaks_are_both_named():
    text = words(WET[0], DRY[1], WET[1])
    assert "at junction A" in text and "at junction C" in text and "not settle" not in text


def test_a_leak_at_one_of_two_places_is_not_put_at_either():
    text = words(WET[0] * COIN, WET[0] * ~COIN, DRY[2])
    assert "do not settle where" in text and "junction A (60%) or junction B (40%)" in text
    assert "point to" not in text


def test_flows_that_pile_up_at_zero_are_no_leak():
    assert words(*DRY**3).startswith("The readings show no clear leak")


def test_uniform_leakage_names_no_place():
    assert "junction" not in words(WET[0], WET[0], WET[0], uniform=True)
