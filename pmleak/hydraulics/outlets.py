"""Every leak law as the one that the kernel knows: outlets of ``coefficient * pressure**exponent``."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmleak.errors import PmleakError
from pmleak.hydraulics.kernel import data
from pmleak.hydraulics.laws import AreaLeak, OrificeLeak, PipeLeak, PowerLeak
from pmleak.hydraulics.tables import Tables
from pmleak.network.network import Ints, Network

_GRAVITY = 9.80665
# L/s through 1 mm² at 1 m of pressure, with EPANET's discharge coefficient of 0.6 and its value of g.
_AREA_FLOW = 0.6 * (2 * 32.2 * 0.3048) ** 0.5 / 1000
_NOT_NEGATIVE, _POSITIVE = "non-negative", "positive"


@dataclass(frozen=True, eq=False)
class OutletGroup:
    """Outlets at the junctions `a` or, where `b` differs, on the pipes `link` from `a` to `b`."""

    coefficient: Any
    exponent: Any
    a: Ints
    b: Ints | None = None
    link: Ints | None = None
    kind: int = data.LEAK

    def fields(self) -> Ints:
        """The rows kind, a, b and link of `data.Outlets`."""
        b, link = self.a if self.b is None else self.b, 0 if self.link is None else self.link
        return np.array(np.broadcast_arrays(self.kind, self.a, b, link))


def file_outlets(tables: Tables) -> Iterator[OutletGroup]:
    """The file's emitters and [LEAKAGE]."""
    net = tables.net
    at = np.flatnonzero(net.emitter[: len(net.junctions)])
    kind = data.BACKFLOWING if net.emitter_backflow else data.BACKGROUND
    yield OutletGroup(net.emitter[None, at], np.full((1, 1), net.emitter_exponent), at, kind=kind)
    for area, exponent in (net.leak_area, 0.5), (net.leak_expansion, 1.5):
        if area.any():
            which, junction, share = _pipe_halves(net, np.arange(len(net.links)))
            total = np.bincount(junction, _AREA_FLOW * area[which] * share)
            at = np.flatnonzero(total)
            yield OutletGroup(total[None, at], np.full((1, 1), exponent), at, kind=data.BACKGROUND)


def junction_outlets(tables: Tables, k: Any, beta: Any) -> OutletGroup:
    """The leaks of the arguments `k` and `beta`."""
    width = len(tables.net.junctions)
    exponent = tables.table(beta, "beta", width, _POSITIVE)
    if (by_id := tables.by_id(k)) is None:
        return OutletGroup(tables.table(k, "k", width, _NOT_NEGATIVE), exponent, np.arange(width))
    at = tables.net.index("junction", by_id, "k")
    columns = [tables.column(value, f"k[{key!r}]", _NOT_NEGATIVE) for key, value in by_id.items()]
    return OutletGroup(tables.join(columns, [1] * len(at)), tables.pick(exponent, at), at)


def law_outlets(tables: Tables, law: Any) -> Iterator[OutletGroup]:
    """The leaks of one law."""
    if not isinstance(law, PowerLeak | OrificeLeak | PipeLeak | AreaLeak):
        raise PmleakError(
            f"leaks takes PowerLeak, OrificeLeak, PipeLeak or AreaLeak, not {type(law).__name__}."
        )
    net, title = tables.net, type(law).__name__
    at = _positions(
        net, "pipe" if isinstance(law, PipeLeak | AreaLeak) else "junction", law.at, f"{title}.at"
    )

    def parameter(name: str, sign: str = _NOT_NEGATIVE) -> Any:
        return tables.table(getattr(law, name), f"{title}.{name}", len(at), sign)

    if isinstance(law, PowerLeak):
        yield OutletGroup(parameter("k"), parameter("beta", _POSITIVE), at)
    elif isinstance(law, OrificeLeak):
        area = np.pi / 4 * parameter("diameter") ** 2
        yield OutletGroup(
            1000 * (2 * _GRAVITY) ** 0.5 * parameter("discharge") * area, np.full((1, 1), 0.5), at
        )
    elif isinstance(law, AreaLeak):
        which, junction, share = _pipe_halves(net, at)
        scale = _AREA_FLOW * net.length[None, at[which]] / 100 * share
        for name, exponent in ("area", 0.5), ("expansion", 1.5):
            yield OutletGroup(
                tables.pick(parameter(name), which) * scale, np.full((1, 1), exponent), junction
            )
    else:
        beta = parameter("beta", _POSITIVE)
        coefficient = parameter("c") * (
            net.length[None, at] ** beta if law.weight is None else parameter("weight")
        )
        a, b = np.sort([net.start[at], net.end[at]], axis=0)
        junctions = len(net.junctions)
        if (a >= junctions).any():  # A pipe between two sources changes no head.
            kept = np.flatnonzero(a < junctions)
            coefficient, beta = tables.pick(coefficient, kept), tables.pick(beta, kept)
            a, b, at = a[kept], b[kept], at[kept]
        yield OutletGroup(coefficient, beta, a, np.where(b < junctions, b, a), at)


def _positions(net: Network, group: str, ids: Sequence[str] | None, argument: str) -> Ints:
    """Positions among the junctions, or those of pipes among the links."""
    names = [ids] if isinstance(ids, str) else getattr(net, f"{group}s") if ids is None else list(ids)
    positions = net.index(group, names, argument)
    return net.index("link", names) if group == "pipe" else positions


def _pipe_halves(net: Network, links: Ints) -> tuple[Ints, Ints, Any]:
    """For each junction at an end of these links: which link, the junction, and its share of the length."""
    ends = np.array([net.start[links], net.end[links]])
    is_junction = ends < len(net.junctions)
    which = np.nonzero(is_junction)[1]
    return which, ends[is_junction], 1 / is_junction.sum(axis=0)[which]
