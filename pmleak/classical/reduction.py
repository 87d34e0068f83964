"""A network reduced to some of its nodes: the first guess at it, and its EPANET file."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from pmleak.hydraulics.coefficients import friction
from pmleak.hydraulics.system import Solution
from pmleak.io.network_reader import parse_network
from pmleak.network.network import Floats, Ints, Network

# For each formula: the power of flow and of diameter in the head loss, and an ordinary roughness
FORMULAS = {"H-W": (1.852, -4.871, 120.0), "C-M": (2.0, -5.333, 0.013)}
_LEAST_DROP = 1e-6  # m
_LEAST_SHARE = 1e-4


@dataclass(frozen=True, eq=False)
class Reduction:
    """Pipes with ``head loss = resistance * flow**alpha`` among the nodes that are kept of `original`."""

    original: Network
    nodes: Ints  # Positions in the original: the measured junctions, then every source
    ends: Ints  # (pipe, 2): positions in `nodes`
    resistance: Floats
    share: Floats  # Each junction's share of the total supply

    @property
    def formula(self) -> str:
        return "H-W" if self.original.headloss == "H-W" else "C-M"

    def without(self, pipe: int) -> "Reduction":
        return replace(
            self, ends=np.delete(self.ends, pipe, axis=0), resistance=np.delete(self.resistance, pipe)
        )

    def is_connected(self) -> bool:
        """Whether every node has a pipe, and every junction a path to a source."""
        graph = coo_array((np.ones(len(self.ends)), tuple(self.ends.T)), shape=(len(self.nodes),) * 2)
        label, junctions = connected_components(graph, directed=False)[1], len(self.share)
        return len(np.unique(self.ends)) == len(self.nodes) and set(label[:junctions]) <= set(
            label[junctions:]
        )

    def to_network(self, total: float, source_head: Floats) -> Network:
        """Each pipe is as long as the shortest path between its ends, and as wide as its resistance needs."""
        net, (_, power, roughness) = self.original, FORMULAS[self.formula]
        names = [net.nodes[i] for i in self.nodes]
        distance = net.distances(names).to_numpy()[:, self.nodes]
        lengths = np.nan_to_num(distance[tuple(self.ends.T)], posinf=1000.0).clip(1.0)
        demands = list(zip(names, net.elevation[self.nodes], total * self.share, strict=False))

        def build(diameters: Floats) -> Network:
            pipes = enumerate(zip(self.ends, lengths, 1000 * diameters, strict=True), 1)
            places = zip(names, net.coordinates[self.nodes], strict=True)
            sections = {
                "TITLE": ["Equivalent network"],
                "JUNCTIONS": [f"{name} {z:.12g} {demand:.12g}" for name, z, demand in demands],
                "RESERVOIRS": [
                    f"{name} {head:.12g}" for name, head in zip(net.sources, source_head, strict=True)
                ],
                "PIPES": [
                    f"E{i} {names[a]} {names[b]} {x:.12g} {d:.12g} {roughness}" for i, ((a, b), x, d) in pipes
                ],
                "OPTIONS": ["Units LPS", f"Headloss {self.formula}"],
                "COORDINATES": [f"{name} {x:.12g} {y:.12g}" for name, (x, y) in places if np.isfinite(x + y)],
                "END": [],
            }
            return parse_network(
                "\n".join("\n".join([f"[{name}]", *rows, ""]) for name, rows in sections.items())
            )

        return build((self.resistance / friction(build(np.ones(len(lengths))))) ** (1 / power))


def eliminate_nodes(state: Solution, points: Ints, pairs: Sequence[tuple[int, int]] | None) -> Reduction:
    """Treat each link as linear at its mean flow, and eliminate every junction but `points` (Kron reduction).

    Two nodes get a pipe if the original joins them by a path through no other kept node, or else as `pairs`
    says.
    """
    net = state.net
    nodes = np.r_[points, len(net.junctions) : len(net.nodes)]
    rest = np.setdiff1d(np.arange(len(net.nodes)), nodes)

    def mean_drop(a: Ints, b: Ints) -> Floats:
        return np.abs(state.head[:, a] - state.head[:, b]).mean(axis=0) + _LEAST_DROP

    conductance = (np.abs(state.flow).mean(axis=0) + 1e-6) / mean_drop(net.start, net.end)
    links = np.arange(len(net.links))
    incidence = coo_array(
        (np.repeat([1.0, -1.0], len(links)), (np.r_[links, links], np.r_[net.start, net.end]))
    )
    laplacian = (incidence.T @ (incidence * conductance[:, None])).tocsr()
    coupling = laplacian[rest][:, nodes].toarray()
    # How each eliminated junction's head follows the kept ones, which is also where its demand goes
    weights = -splu(laplacian[rest][:, rest].tocsc()).solve(coupling) if rest.size else coupling
    reduced = -(laplacian[nodes][:, nodes].toarray() + coupling.T @ weights)
    outflow = (state.demand + state.background).mean(axis=0)
    share = (outflow[points] + outflow[rest] @ weights[:, : len(points)]).clip(0)
    share = share + _LEAST_SHARE * max(share.sum(), 1.0)

    through = -np.diag(reduced)
    negligible = 1e-3 * np.minimum.outer(through, through)
    ends = np.argwhere(np.triu(reduced > negligible, 1)) if pairs is None else np.array(pairs)
    drop = mean_drop(*nodes[ends.T])
    flow = np.maximum(reduced, negligible)[tuple(ends.T)] * drop
    guess = Reduction(net, nodes, ends, drop, share / share.sum())
    return replace(guess, resistance=drop / flow ** FORMULAS[guess.formula][0])
