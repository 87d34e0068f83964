"""Where a pump's water can come from and go to, given the links that pass it only one way."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array, csgraph

from pmleak.network.network import Network

type Mask = NDArray[np.bool_]


def takes_any_flow(net: Network, pump: int, sources: Mask, usable: Mask) -> bool:
    """Whether a pump can draw from one of these sources and deliver to one, with no valve to limit it."""
    supply = _beyond(net, pump, usable & ~np.isin(net.link_kind, ["psv", "fcv"]), upstream=True)
    outlet = _beyond(net, pump, usable & ~np.isin(net.link_kind, ["prv", "fcv"]), upstream=False)
    return bool((supply & sources).any() and (outlet & sources).any())


def only_pumps_move(net: Network, tank: int, pumps: Sequence[int], *, filling: bool) -> bool:
    """Whether some of these pumps carry all the water that enters a tank, or that leaves it, and no other."""
    every, gives, takes = np.ones(len(net.links), dtype=bool), is_source(net), is_source(net)
    gives[net.demands.junction[net.demands.base < 0]] = True
    takes[net.demands.junction[net.demands.base > 0]] = True
    rivals, other_ends = (takes, gives) if filling else (gives, takes)
    own = [
        pump
        for pump in pumps
        if np.flatnonzero(_beyond(net, pump, every, upstream=not filling) & rivals).tolist() == [tank]
    ]
    others = ~np.isin(np.arange(len(net.links)), own)
    return bool(own) and (_reached(net, tank, others, upstream=filling) & other_ends).sum() == 1


def is_source(net: Network) -> Mask:
    """Mark the nodes that set a head: reservoirs, tanks and a district's inlets."""
    return np.arange(len(net.nodes)) >= len(net.junctions)


def _beyond(net: Network, pump: int, usable: Mask, *, upstream: bool) -> Mask:
    """The nodes on one side of a pump, as far as the first reservoirs and tanks."""
    end = (net.start if upstream else net.end)[pump]
    return _reached(net, end, usable & ~is_source(net)[end], upstream=upstream)


def _reached(net: Network, origin: int, usable: Mask, *, upstream: bool) -> Mask:
    """The nodes that water from the origin can reach, or come from, without passing another source."""
    first, last = (net.end, net.start) if upstream else (net.start, net.end)
    against = usable & ~np.isin(net.link_kind, ["pump", "cv", "prv", "psv"])
    tails, heads = np.r_[first[usable], last[against]], np.r_[last[usable], first[against]]
    kept = ~is_source(net)[tails] | (tails == origin)
    graph = coo_array((np.ones(kept.sum()), (tails[kept], heads[kept])), shape=(len(net.nodes),) * 2)
    return np.isfinite(csgraph.dijkstra(graph.tocsr(), indices=origin))
