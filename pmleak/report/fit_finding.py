"""What a fit found, in plain words."""

from collections.abc import Sequence

import numpy as np

from pmleak.network.network import Floats
from pmleak.report.posterior_plots import INTERVAL
from pmleak.report.text import number, percent, series

# A flow is clearly above zero if its interval starts above this share of its median. One that piles up
# against zero, as at a dry junction, starts below a twentieth.
_CLEAR = 0.2
_MOST_NAMED = 4


def estimate(draws: Floats, unit: str = " L/s") -> str:
    """A mean with its 95% interval."""
    low, high = np.quantile(draws, INTERVAL)
    low *= abs(low) > 1e-3 * abs(high)  # A sparse prior's tail reaches down to numbers such as 1e-11.
    return f"{number(draws.mean())}{unit} (95% interval {number(low)} to {number(high)})"


def is_clear(flow: Floats) -> np.ndarray:
    """Whether draws of a flow, along the first axis, keep well away from zero."""
    low, median = np.quantile(flow, [INTERVAL[0], 0.5], axis=0)
    return low > _CLEAR * median


def p_largest(flow: Floats) -> Floats:
    """The probability that each candidate has the largest leak, from draws with shape (draw, candidate)."""
    return np.bincount(flow.argmax(axis=1), minlength=flow.shape[1]) / len(flow)


def leaks_in_words(flow: Floats, places: Sequence[str], uniform: bool) -> str:
    """How much leaks and where, from draws with shape (draw, candidate)."""
    total = flow.sum(axis=1)
    if not is_clear(total):
        return (
            f"The readings show no clear leak. With 95% probability, the candidates lose {_at_most(total)}."
        )
    if uniform:
        return f"Leakage, taken as spread over all candidates, is {estimate(total)}."
    order = np.argsort(-flow.mean(axis=0), kind="stable")
    clear = [int(i) for i in order if is_clear(flow[:, i])]
    rest = np.setdiff1d(order, clear)
    sentences = []
    if len(clear) > _MOST_NAMED:
        sentences.append(f"{len(clear)} candidates leak, {estimate(flow[:, clear].sum(axis=1))} in all.")
        sentences.append(f"The largest mean flows are at {series(places[i] for i in clear[:_MOST_NAMED])}.")
    elif clear:
        each = (f"{estimate(flow[:, i])} at {places[i]}" for i in clear)
        sentences.append(f"The readings point to {'leaks' if clear[1:] else 'a leak'} of {series(each)}.")
    if len(rest):
        sentences.append(_unplaced(flow[:, rest], [places[i] for i in rest], further=bool(clear)))
    return " ".join(sentences)


def _unplaced(flow: Floats, places: Sequence[str], further: bool) -> str:
    total = flow.sum(axis=1)
    if not is_clear(total):
        return f"The other candidates lose {_at_most(total)}."
    chance = p_largest(flow)
    likeliest = [i for i in np.argsort(-chance, kind="stable")[:3] if chance[i] >= 0.01]
    where = series((f"{places[i]} ({percent(chance[i])})" for i in likeliest), "or")
    return (
        f"{'A further' if further else 'About'} {estimate(total)} leaks, but the readings do not settle "
        f"where. Its largest part is most likely at {where}."
    )


def _at_most(total: Floats) -> str:
    return f"less than {number(np.quantile(total, 0.95))} L/s in all"
