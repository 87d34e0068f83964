"""The leak laws and demand laws that `simulate` and `solve` take.

Every parameter is a number, a vector over the law's elements, or a (time, element) table. In `solve` it may be
a tensor, and so a random variable. Pressures p are in m and flows in L/s. No leak flows inward.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any


@dataclass(frozen=True, eq=False)
class PowerLeak:
    """Leaks of ``k * p**beta`` at junctions.

    Parameters
    ----------
    k
        In L/s per m^beta.
    beta
    at : sequence of str, optional
        Junction IDs; all by default.
    """

    k: Any
    beta: Any = 0.5
    _: KW_ONLY
    at: Sequence[str] | None = None


@dataclass(frozen=True, eq=False)
class OrificeLeak:
    """Round holes at junctions, each leaking ``discharge * area * sqrt(2 g p)``.

    Parameters
    ----------
    diameter
        In m.
    at : sequence of str, optional
        Junction IDs; all by default.
    discharge
        The discharge coefficient.
    """

    diameter: Any
    _: KW_ONLY
    at: Sequence[str] | None = None
    discharge: Any = 1.0


@dataclass(frozen=True, eq=False)
class PipeLeak:
    """Leaks of ``c * weight * p**beta`` along pipes, with p the mean of the end pressures.

    Half leaves at each end. A pipe from a reservoir or tank leaks at its one junction, by that pressure.

    Parameters
    ----------
    c
    beta
    at : sequence of str, optional
        Pipe IDs; all by default.
    weight : optional
        By default ``length**beta``, which is Germanopoulos's law. With 1.0, c is an ordinary k.
    """

    c: Any
    beta: Any = 1.18
    _: KW_ONLY
    at: Sequence[str] | None = None
    weight: Any = None


@dataclass(frozen=True, eq=False)
class AreaLeak:
    """EPANET's pipe leakage: ``0.6 * (area + expansion * p) * sqrt(2 g p)`` for each 100 m of pipe.

    Each half of a pipe leaks by the pressure at its own end.

    Parameters
    ----------
    area
        In mm² per 100 m.
    expansion
        In mm² per 100 m, per m of pressure.
    at : sequence of str, optional
        Pipe IDs; all by default.
    """

    area: Any
    expansion: Any = 0.0
    _: KW_ONLY
    at: Sequence[str] | None = None


@dataclass(frozen=True, eq=False)
class PressureDriven:
    """EPANET's demand law: the share ``((p - minimum) / (required - minimum))**exponent``, from 0 to 1."""

    minimum: Any
    required: Any
    exponent: Any = 0.5


@dataclass(frozen=True, eq=False)
class ExponentialDemand:
    """Germanopoulos's demand law: the share ``1 - a * exp(-b * p / required)``, and never below zero."""

    required: Any
    a: Any = 10.0
    b: Any = 5.0


type LeakLaw = PowerLeak | OrificeLeak | PipeLeak | AreaLeak
type DemandLaw = PressureDriven | ExponentialDemand
