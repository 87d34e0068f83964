"""The junctions or pipes that may leak."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from pmleak.errors import PmleakError, listing
from pmleak.hydraulics.laws import PipeLeak, PowerLeak
from pmleak.network.network import Floats, Ints, Network


@dataclass(frozen=True, eq=False)
class Sites:
    """Candidates of one kind. Each leaks k·p^β, half at each of its ends."""

    net: Network
    ids: pd.Index
    ends: Ints  # Junctions, (2, candidate). A junction, or a pipe from a source, has the same one twice.
    beta: float

    @property
    def pipes(self) -> bool:
        return self.ids.name == "pipe"

    def select(self, keep: np.ndarray) -> Self:
        """Some of the candidates."""
        return replace(self, ids=self.ids[keep], ends=self.ends[:, keep])

    def per_k(self, pressure: Floats, chosen: Any = slice(None)) -> Floats:
        """The flow (time, candidate) for k = 1, at pressures (time, node)."""
        return pressure[:, self.ends[:, chosen]].mean(axis=1).clip(0) ** self.beta

    def law(self, chosen: Ints, k: Floats) -> PipeLeak | PowerLeak:
        """Leaks at distinct candidates, with coefficients (time, chosen)."""
        at = list(self.ids[chosen])
        return PipeLeak(k, self.beta, at=at, weight=1.0) if self.pipes else PowerLeak(k, self.beta, at=at)

    def lengths(self) -> pd.Series:
        """The length in m of each pipe, or half that of the pipes that meet at each junction."""
        net = self.net
        if self.pipes:
            return pd.Series(net.length[net.index("link", self.ids)], self.ids)
        halves = np.bincount(np.r_[net.start, net.end], np.tile(net.length / 2, 2), len(net.nodes))
        return pd.Series(halves[self.ends[0]], self.ids)


def read_sites(net: Network, candidates: Any, beta: float) -> Sites:
    """Read the `candidates=` argument: None, "pipes", or IDs in which ``pipe:`` marks a pipe."""
    count = len(net.junctions)
    if isinstance(candidates, str) and candidates == "pipes":
        links = net.index("link", net.pipes)
        names = [f"pipe:{net.links[i]}" for i in links if min(net.start[i], net.end[i]) < count]
    elif candidates is None:
        names = list(net.junctions)
    else:
        names = [
            str(name)
            for name in (
                candidates if np.iterable(candidates) and not isinstance(candidates, str) else [candidates]
            )
        ]
    if not names:
        raise PmleakError("candidates is empty.")
    if repeated := [name for name, times in Counter(names).items() if times > 1]:
        raise PmleakError(f"candidates: {listing(repeated)} is listed more than once.")
    junctions = set(net.junctions)
    is_pipe = [name.startswith("pipe:") and name not in junctions for name in names]
    if not any(is_pipe):
        position = net.index("junction", names, "candidates")
        return Sites(net, pd.Index(names, name="junction"), np.array([position, position]), beta)
    if not all(is_pipe):
        raise PmleakError("candidates must be all junctions, or all pipes written as 'pipe:ID'.")
    ids = pd.Index([name.removeprefix("pipe:") for name in names], name="pipe")
    net.index("pipe", ids, "candidates")
    links = net.index("link", ids)
    ends = np.array([net.start[links], net.end[links]])
    if (stray := ends.min(axis=0) >= count).any():
        raise PmleakError(
            f"candidates: pipe {listing(ids[stray])} joins two sources, so its leak cannot be seen."
        )
    return Sites(net, ids, np.where(ends < count, ends, ends[::-1]), beta)
