"""Checks of the arguments that many functions share. Each returns a clean value, or refuses it by name."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pmleak.errors import PmleakError, unknown

type Seed = int | np.random.Generator | None

_RULES: dict[str, Any] = {
    "finite": np.isfinite,
    "positive": lambda x: x > 0,
    "zero or more": lambda x: x >= 0,
    "above 1": lambda x: x > 1,
    "between 0 and 1": lambda x: (x >= 0) & (x <= 1),
    "above 0 and below 1": lambda x: (x > 0) & (x < 1),
    "above 0 and at most 1": lambda x: (x > 0) & (x <= 1),
}


def numbers(name: str, value: Any, rule: str = "finite") -> NDArray[np.float64]:
    """An array of finite numbers that obey one of `_RULES`."""
    try:
        if value is None or isinstance(value, str | bool):  # NumPy would convert these.
            raise TypeError
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise PmleakError(f"{name} must be numeric, not {value!r}.") from None
    if not (good := np.isfinite(array) & _RULES[rule](array)).all():
        bad = array[~good].flat[0]
        raise PmleakError(f"{name} must be {'finite' if np.isinf(bad) else rule}, not {bad:g}.")
    return array


def number(name: str, value: Any, rule: str = "finite") -> float:
    """Likewise, for one number."""
    if (array := numbers(name, value, rule)).ndim:
        raise PmleakError(f"{name} must be one number.")
    return float(array)


def whole_number(name: str, value: Any, least: int = 1, most: float = np.inf) -> int:
    """An integer within these limits."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        limits = f"of at least {least}" if most == np.inf else f"from {least} to {most}"
        raise PmleakError(f"{name} must be a whole number {limits}, not {value!r}.")
    return int(value)


def one_of(what: str, name: Any, valid: Iterable[str]) -> None:
    """Refuse a name that is not among `valid`."""
    if name not in (choices := list(valid)):
        raise unknown(what, name, choices)


def as_names(names: str | Iterable[str]) -> list[str]:
    """One name or several, as a list."""
    return [names] if isinstance(names, str) else list(names)


def seed_of(random_seed: Seed) -> int:
    """One integer that can be recorded, and that repeats the run."""
    if random_seed is None or isinstance(random_seed, np.random.Generator):
        return int(np.random.default_rng(random_seed).integers(2**31))
    seed = whole_number("random_seed", random_seed, least=0)
    if seed >= 2**63:
        raise PmleakError(f"random_seed must be below 2**63, not {seed}.")
    return seed
