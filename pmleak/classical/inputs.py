"""What the classical methods share: checks of their arguments, and sensor noise."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import stats

from pmleak.errors import PmleakError, unknown
from pmleak.network.network import Floats

type Noise = Mapping[str, float] | None

# Half the width of a central 90% interval, in standard deviations
Z90 = float(stats.norm.ppf(0.95))

_HEAD_NOISE = 0.05  # m
_METER_NOISE = 0.01  # Of the meter's largest reading
_RULES: dict[str, Any] = {
    "finite": np.isfinite,
    "positive": lambda x: x > 0,
    "zero or more": lambda x: x >= 0,
    "between 0 and 1": lambda x: (x >= 0) & (x <= 1),
    "above 0 and below 1": lambda x: (x > 0) & (x < 1),
}


def numbers(value: Any, name: str, rule: str = "finite") -> Floats:
    """`value` as an array of finite numbers that obey one of `_RULES`."""
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise PmleakError(f"{name} must be numeric, not {value!r}.") from None
    if not (good := np.isfinite(array) & _RULES[rule](array)).all():
        raise PmleakError(f"{name} must be {rule}, not {array[~good].flat[0]:g}.")
    return array


def number(value: Any, name: str, rule: str = "finite") -> float:
    """Likewise, for one number."""
    if (array := numbers(value, name, rule)).ndim:
        raise PmleakError(f"{name} must be one number.")
    return float(array)


def count(value: Any, name: str, least: int = 1) -> int:
    """A whole number of at least `least`."""
    if not isinstance(value, int | np.integer) or value < least:
        raise PmleakError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def generator(random_seed: Any) -> np.random.Generator:
    """Random numbers from a seed, or fresh ones for None."""
    try:
        return np.random.default_rng(random_seed)
    except (TypeError, ValueError):
        raise PmleakError(f"random_seed must be a whole number of at least 0, not {random_seed!r}.") from None


def by_id(value: Any, name: str, rule: str = "finite") -> dict[str, float]:
    """A mapping or Series from IDs to numbers, which must not be empty."""
    if not hasattr(value, "items") or not len(value):
        raise PmleakError(f"{name} must map IDs to numbers, as in {{'ID': value}}.")
    return {str(key): number(item, f"{name}[{key!r}]", rule) for key, item in value.items()}


def per_id(value: Any, name: str, ids: Sequence[str], rule: str = "finite") -> dict[str, float]:
    """One number for all of `ids`, or a mapping from some of them."""
    if not hasattr(value, "items"):
        return dict.fromkeys(ids, number(value, name, rule))
    stated = by_id(value, name, rule)
    for key in stated.keys() - set(ids):
        raise unknown(f"ID in {name}", key, ids)
    return stated


def id_list(value: Any, name: str) -> list[str]:
    """One ID or several, none of them twice."""
    ids = [str(item) for item in ([value] if isinstance(value, str) or not np.iterable(value) else value)]
    if not ids or len(set(ids)) < len(ids):
        raise PmleakError(f"{name} must list at least one ID, and none twice.")
    return ids


def noise_levels(noise: Noise, kinds: list[str], grid: Floats) -> Floats:
    """The standard deviation of each sensor, given its kind and its column of `grid`."""
    stated = by_id(noise, "noise", "positive") if noise is not None and noise != {} else {}
    for kind in stated.keys() - {"pressure", "head", "flow", "velocity"}:
        raise unknown("kind in noise", kind, ["pressure", "head", "flow", "velocity"])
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
