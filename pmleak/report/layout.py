"""Where to draw each node, whether or not the file gives coordinates."""

import numpy as np
from scipy.sparse import coo_array, csgraph, csr_array, eye_array
from scipy.sparse.linalg import splu

from pmleak.network.network import Floats, Network

_PIVOTS = 50
_MOST_REFINED = 1200  # Refining costs the square of the number of nodes.
_REFINING_STEPS = 80


def node_positions(net: Network) -> tuple[Floats, str]:
    """Positions with shape (node, 2), and a remark for the map if any of them is made up."""
    known = np.isfinite(net.coordinates).all(axis=1)
    spread = known.any() and np.ptp(net.coordinates[known], axis=0).any()
    if spread and known.all():
        return net.coordinates, ""
    count = len(net.nodes)
    links = coo_array((np.ones(len(net.links)), (net.start, net.end)), shape=(count, count)).tocsr()
    graph = csr_array((links + links.T) > 0, dtype=float)
    if spread and known.mean() >= 0.5:
        remark = f"{(~known).sum()} of {count} nodes have no coordinates and are drawn by their neighbours"
        return _between_neighbours(graph, net.coordinates, known), remark
    return _schematic(graph), "Schematic: the network file does not give these positions"


def link_path(net: Network, positions: Floats, link: int) -> Floats:
    """The points of a link, shape (point, 2). Its bends count only where its ends are the file's own."""
    ends = [net.start[link], net.end[link]]
    bends = net.vertices.get(net.links[link])
    if bends is None or not np.array_equal(positions[ends], net.coordinates[ends]):
        return positions[ends]
    return np.vstack([positions[ends[0]], bends, positions[ends[1]]])


def _between_neighbours(graph: csr_array, coordinates: Floats, known: np.ndarray) -> Floats:
    """Put each unplaced node at the mean of its neighbours, and nudge it so that dead ends show."""
    free, centre = np.flatnonzero(~known), coordinates[known].mean(axis=0)
    laplacian = csr_array(csgraph.laplacian(graph))[free]
    pull = -laplacian[:, np.flatnonzero(known)] @ (coordinates[known] - centre)
    solver = splu((laplacian[:, free] + 1e-9 * eye_array(len(free))).tocsc())
    spacing = np.ptp(coordinates[known], axis=0).max() / np.sqrt(len(known))
    positions = coordinates.copy()
    positions[free] = centre + solver.solve(pull) + 0.3 * spacing * _directions(len(free))
    return positions


def _schematic(graph: csr_array) -> Floats:
    """Positions whose distances follow the number of links between nodes (pivot MDS, then SMACOF)."""
    count = graph.shape[0]

    def hops(origins: object) -> Floats:
        distance = csgraph.shortest_path(graph, unweighted=True, indices=origins)
        return np.nan_to_num(distance, posinf=distance[np.isfinite(distance)].max() + 2)

    rows = [hops(0)]
    nearest = rows[0]
    while len(rows) < min(_PIVOTS, count):
        rows.append(hops(int(nearest.argmax())))
        nearest = np.minimum(nearest, rows[-1])
    squared = np.array(rows).T ** 2
    centred = squared - squared.mean(axis=0) - squared.mean(axis=1, keepdims=True) + squared.mean()
    vectors, sizes, _ = np.linalg.svd(centred, full_matrices=False)
    positions = vectors[:, :2] * np.sqrt(sizes[:2])
    positions = positions * rows[0].max() / np.ptp(positions) + 0.2 * _directions(count)
    if count > _MOST_REFINED:
        return positions

    target = hops(None)
    weight = np.divide(1.0, target**2, out=np.zeros_like(target), where=target > 0)
    inverse = np.linalg.inv(np.diag(weight.sum(axis=1)) - weight + 1 / count)
    for _ in range(_REFINING_STEPS):
        x, y = positions.T
        push = weight * target / (np.hypot(x[:, None] - x, y[:, None] - y) + 1e-9)
        positions = inverse @ (push.sum(axis=1, keepdims=True) * positions - push @ positions)
    return positions


def _directions(count: int) -> Floats:
    """Unit vectors a golden angle apart: all different, and the same on every run."""
    angle = np.arange(count) * np.pi * (3 - np.sqrt(5))
    return np.column_stack([np.cos(angle), np.sin(angle)])
