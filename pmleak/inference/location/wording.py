"""A search's result in plain words."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pmleak.errors import listing

if TYPE_CHECKING:
    from pmleak.inference.location.result import Location

_SURPRISE = 3.0  # Prior standard deviations by which a log scale may exceed its median
_ADVICE = "`pmleak check` shows which added sensor would help most."


def percent(probability: float) -> str:
    """A probability in words that never claim certainty."""
    return "over 99%" if probability > 0.99 else "under 1%" if probability < 0.01 else f"{probability:.0%}"


def figure(value: float) -> str:
    """Two or three significant digits, without an exponent."""
    return np.format_float_positional(value, 3 if value >= 100 else 2, fractional=False, trim="-")


def finding(found: Location, prior_p_leak: float) -> str:
    """Whether there is a leak, how large it is and where to look."""
    noun, area = found.table.index.name, found.search_area(0.9)
    new = "new " if found.baseline is not None else ""
    chance = f"probability {percent(found.p_leak)}"
    odds_ratio = found.p_leak * (1 - prior_p_leak) / max((1 - found.p_leak) * prior_p_leak, 1e-300)
    if 1 / 3 < odds_ratio < 3 or (found.p_leak < 0.5 and odds_ratio >= 3):
        opening = (
            f"These readings cannot tell whether there is a {new}leak: its probability was {percent(prior_p_leak)} "
            f"before them and is {percent(found.p_leak)} now."
        )
    elif found.p_leak < 0.5:
        return (
            f"The readings show no {new}leak ({chance} that there is one). Small leaks, and leaks far from "
            "every sensor, can go unseen."
        )
    else:
        opening = f"There is {'probably ' * (found.p_leak < 0.95)}a {new}leak ({chance})."
    main = found.leaks.iloc[0]
    size = f"about {figure(main.flow_mean)} L/s (90% interval {figure(main.flow_low)} to {figure(main.flow_high)})"
    several = len(found.leaks) > 1
    subject = "The largest" if several else "It"
    sentences = [opening]
    if several:
        sentences.append(
            f"The most probable number is {len(found.leaks)} ({percent(found.n_leaks[len(found.leaks)])})."
        )
    if found.p_leak >= 0.5 and odds_ratio >= 3:
        sentences.append(f"{subject} loses {size}.")
    if not found.resolved:
        sentences.append(
            f"The location is unresolved: it takes {len(area)} of the {len(found.table)} {noun}s to hold "
            f"{'the largest' if several else 'a leak'} with 90% probability. {_ADVICE}"
        )
    elif len(area) == 1:
        sentences.append(f"With at least 90% probability it is at {noun} {area[0]}.")
    else:
        sentences.append(f"With 90% probability it is at one of {len(area)} {noun}s: {listing(area)}.")
    sentences += [
        f"Another, of about {figure(leak.flow_mean)} L/s, may be at {noun} {name}"
        + (f" or {len(leak.area) - 1} more." if len(leak.area) > 1 else ".")
        for name, leak in found.leaks.iloc[1:].iterrows()
    ]
    return " ".join(sentences)


def doubts(
    scales: pd.DataFrame, spreads: pd.Series, n_leaks: pd.Series, *, settled: bool, misfit: float
) -> list[str]:
    """Reasons to distrust a result. `misfit` is the whitened residual's root mean square, which should be one."""
    reasons = []
    surprising = scales[np.log(scales["estimate"] / scales["prior"]) > _SURPRISE * spreads.clip(lower=1e-9)]
    if len(surprising):
        sizes = (
            f"{name} {figure(row.estimate)}, not {figure(row.prior)}" for name, row in surprising.iterrows()
        )
        reasons.append(
            f"The readings fit only with errors far larger than expected ({'; '.join(sizes)}). Check start=, the "
            "units, the sensors' elevations and the states of valves, and whether the leak began within the period."
        )
    if misfit > 2:
        reasons.append(
            f"The best explanation misses the readings by {misfit:.1f} times the stated errors, so the "
            "probabilities are too sure. Let the error sizes be inferred, or allow more leaks."
        )
    if not settled:
        reasons.append(
            "The fit did not settle: the network is far from its file, or near a change of valve state."
        )
    if len(n_leaks) > 2 and n_leaks.iloc[-1] > 0.5:
        reasons.append(f"There may be more leaks than the {len(n_leaks) - 1} that max_leaks allows.")
    return reasons
