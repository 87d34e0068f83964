"""What the classical methods share: arguments given by ID, and sensor noise."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import stats

from pmleak.arguments import number, one_of
from pmleak.errors import PmleakError, unknown
from pmleak.network.network import Floats

type Noise = Mapping[str, float] | None

# Half the width of a central 90% interval, in standard deviations
Z90 = float(stats.norm.ppf(0.95))

_HEAD_NOISE = 0.05  # m
_METER_NOISE = 0.01  # Of the meter's largest reading


def by_id(name: str, value: Any, rule: str = "finite") -> dict[str, float]:
    """A mapping or Series from IDs to numbers, which must not be empty."""
    if not hasattr(value, "items") or not len(value):
        raise PmleakError(f"{name} must map IDs to numbers, as in {{'ID': value}}.")
    return {str(key): number(f"{name}[{key!r}]", item, rule) for key, item in value.items()}


def per_id(name: str, value: Any, ids: Sequence[str], rule: str = "finite") -> dict[str, float]:
    """One number for all of `ids`, or a mapping from some of them."""
    if not hasattr(value, "items"):
        return dict.fromkeys(ids, number(name, value, rule))
    stated = by_id(name, value, rule)
    for key in stated.keys() - set(ids):
        raise unknown(f"ID in {name}", key, ids)
    return stated


def id_list(name: str, value: Any) -> list[str]:
    """One ID or several, none of them twice."""
    ids = [str(item) for item in ([value] if isinstance(value, str) or not np.iterable(value) else value)]
    if not ids or len(set(ids)) < len(ids):
        raise PmleakError(f"{name} must list at least one ID, and none twice.")
    return ids


def noise_levels(noise: Noise, kinds: list[str], grid: Floats) -> Floats:
    """The standard deviation of each sensor, given its kind and its column of `grid`."""
    stated = by_id("noise", noise, "positive") if noise is not None and noise != {} else {}
    for kind in stated:
        one_of("kind in noise", kind, ["pressure", "head", "flow", "velocity"])
    # A pressure and a head come from the same instrument.
    of_heads = stated.get("pressure", stated.get("head", _HEAD_NOISE))
    largest = np.nanmax(np.abs(grid), axis=0)
    default = np.where(np.isin(kinds, ["flow", "velocity"]), _METER_NOISE * largest, of_heads)
    levels = np.array([stated.get(kind, level) for kind, level in zip(kinds, default, strict=True)])
    if not levels.all():
        raise PmleakError(f"noise: give it for {kinds[levels.argmin()]!r}, since a meter reads only zero.")
    return levels


def misfit_doubt(misfit: float, freedom: int) -> str:
    """A sentence if a sum of squared standard residuals is too large to be noise, or else nothing."""
    if stats.chi2.sf(misfit, max(freedom, 1)) > 1e-3:
        return ""
    return (
        f"The best fit misses the readings by {np.sqrt(misfit / max(freedom, 1)):.1f} times their noise, so "
        "the model or the stated noise is wrong."
    )
