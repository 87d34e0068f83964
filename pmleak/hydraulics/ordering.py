"""The symbolic factorisation: an order of elimination, and the flat lists that the kernel replays."""

import heapq
from collections.abc import Iterable
from itertools import accumulate

from pmleak.hydraulics.kernel.data import Elimination

type Slots = dict[tuple[int, int], int]


def plan_elimination(
    junctions: int, nodes: int, pairs: Iterable[tuple[int, int]], held: Iterable[int]
) -> tuple[Elimination, Slots]:
    """Plan the elimination of a graph's junctions, and give a matrix slot to each directed pair of neighbours.

    Slots are numbered from `nodes` on. `held` are the junctions whose head a valve may hold: only pairs that
    these can affect need a slot for each direction.
    """
    adjacent: list[set[int]] = [set() for _ in range(junctions)]
    for a, b in pairs:
        adjacent[a].add(b)
        adjacent[b].add(a)
    lopsided = {node for junction in held for node in (junction, *adjacent[junction])}
    pivots = _minimum_degree(adjacent)

    slots: Slots = {}
    free = nodes
    for pivot in pivots:
        is_lopsided = pivot in lopsided
        if is_lopsided:
            lopsided |= adjacent[pivot]
        for neighbour in sorted(adjacent[pivot]):
            slots[pivot, neighbour], slots[neighbour, pivot] = free, free + is_lopsided
            free += 1 + is_lopsided

    entries = [(pivot, neighbour) for pivot in pivots for neighbour in sorted(adjacent[pivot])]
    # Eliminating a pivot couples every pair of its neighbours: once if the two directions share a slot.
    fills = [
        [
            (slots[a, b], slots[a, pivot], slots[pivot, b])
            for a in sorted(adjacent[pivot])
            for b in sorted(adjacent[pivot])
            if a < b or (a > b and slots[a, b] != slots[b, a])
        ]
        for pivot in pivots
    ]
    plan = Elimination(
        pivots,
        [0, *accumulate(len(adjacent[pivot]) for pivot in pivots)],
        [neighbour for _, neighbour in entries],
        [slots[pivot, neighbour] for pivot, neighbour in entries],
        [slots[neighbour, pivot] for pivot, neighbour in entries],
        [0, *accumulate(map(len, fills))],
        *([fill[part] for group in fills for fill in group] for part in range(3)),
    )
    return plan, slots


def _minimum_degree(adjacent: list[set[int]]) -> list[int]:
    """Order the nodes, leaving in `adjacent` the neighbours that each has when it is eliminated.

    SciPy offers minimum degree only inside SuperLU, without the tie-break below, which keeps the chains of
    dependent pivots short. Sorting by depth then lets the processor overlap neighbouring pivots.
    """
    depth, done = [0] * len(adjacent), [False] * len(adjacent)
    queue = [(len(neighbours), 0, node) for node, neighbours in enumerate(adjacent)]
    heapq.heapify(queue)
    while queue:
        degree, level, node = heapq.heappop(queue)
        if done[node] or (degree, level) != (len(adjacent[node]), depth[node]):
            continue
        done[node] = True
        for neighbour in adjacent[node]:
            adjacent[neighbour] |= adjacent[node]
            adjacent[neighbour] -= {node, neighbour}
            depth[neighbour] = max(depth[neighbour], level + 1)
            heapq.heappush(queue, (len(adjacent[neighbour]), depth[neighbour], neighbour))
    return sorted(range(len(adjacent)), key=lambda node: (depth[node], len(adjacent[node])))
