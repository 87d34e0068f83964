"""The readings of a search, with any baseline, reduced to a few groups of hydraulically similar snapshots."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pmleak.errors import PmleakError
from pmleak.hydraulics.system import System
from pmleak.inference.model_error_cells import Cells
from pmleak.network.boundary import split_readings
from pmleak.network.conditions import Conditions
from pmleak.network.network import Floats, Ints, Network
from pmleak.network.observations import Observations

MAX_SENSORS = 400
MAX_FLOWS = 20_000_000  # Snapshots times links
_CELLS, _FEWEST_GROUPS, MOST_GROUPS = 600, 6, 24
_LONG_AGO = 30 * 86400.0  # Separates a baseline whose model times overlap those of the search


@dataclass(frozen=True, eq=False)
class Periods:
    """The baseline's snapshots followed by those of the search."""

    cells: Cells
    times: Floats  # Model time of each snapshot
    conditions: Conditions  # At each snapshot
    system: System  # At each snapshot
    typical: Ints  # The snapshot that stands for each group
    leaking: NDArray[np.bool_]  # Whether each group belongs to the search

    def at_typical(self, repeats: int = 1) -> System:
        """The hydraulics at the typical snapshots, several times over."""
        return self.system.take(np.tile(self.typical, repeats))


def check_inputs(net: Any, obs: Any, baseline: Any, conditions: Any) -> None:
    """Refuse arguments of the wrong type, or that do not go together."""
    for argument, value, wanted, origin in (
        ("net", net, Network, "read_network"),
        ("obs", obs, Observations, "read_observations"),
        ("baseline", baseline, Observations | None, "read_observations"),
        ("conditions", conditions, Conditions | None, "pmleak.Conditions"),
    ):
        if not isinstance(value, wanted):
            raise PmleakError(f"{argument} must come from {origin}, but it is a {type(value).__name__}.")
    if baseline is not None and not is_steady(conditions):
        raise PmleakError(
            "conditions: with baseline=, each value must be one number, which holds in both periods. "
            "Give heads, levels and demands that change as readings."
        )


def is_steady(conditions: Conditions | None) -> bool:
    """Whether every value is one number for all times."""
    stated = vars(conditions or Conditions()).values()
    return all(np.ndim(value) == 0 for values in stated for value in values.values())


def gather(
    net: Network,
    obs: Observations,
    baseline: Observations | None,
    conditions: Conditions | None,
    most_groups: int = MOST_GROUPS,
) -> Periods:
    """Split off the readings that are boundary conditions, and group the snapshots of the others."""
    parts = [_split(net, obs, conditions, "obs")]
    if baseline is not None:
        parts.insert(0, _split(net, baseline, conditions, "baseline"))
        if not set(parts[0][1].sensors) & set(parts[1][1].sensors):
            raise PmleakError("baseline has no pressure or flow sensor in common with obs.")
    sensors = tuple(sorted({sensor for _, rest in parts for sensor in rest.sensors}))
    times = np.concatenate([rest.times for _, rest in parts])
    if len(sensors) > MAX_SENSORS or len(times) * len(net.links) > MAX_FLOWS:
        raise PmleakError(
            f"{len(sensors)} sensors and {len(times):,} times are too many: the limits are {MAX_SENSORS} and, for "
            f"this network, {MAX_FLOWS // len(net.links):,}. Read the log with average= or between=, or cut out a "
            "district."
        )
    stated = join_conditions([(stated, len(rest.times)) for stated, rest in parts])
    system = System(net, times, stated)
    system.review(system.solve())
    grid = pd.concat(pd.DataFrame(rest.to_grid(), columns=list(rest.labels)) for _, rest in parts)
    grid = grid[[f"{kind}:{element}" for kind, element in sensors]].to_numpy()

    first = len(times) - len(parts[-1][1].times)
    clock = times.copy()
    if first and times[first - 1] >= times[first]:
        clock[:first] -= times[first - 1] - times[first] + _LONG_AGO
    count = int(np.clip(_CELLS / len(sensors) * (0.75 if first else 1), _FEWEST_GROUPS, most_groups))
    states = _states(system.nominal.flow)
    groups = [
        rows for period in np.split(np.arange(len(times)), [first]) for rows in _bisect(states, period, count)
    ]
    member = np.empty(len(times), dtype=np.int64)
    for group, rows in enumerate(groups):
        member[rows] = group
    typical = np.array([rows[_scatter(states[rows]).argmin()] for rows in groups])
    named = replace(parts[-1][1].select(np.zeros(len(parts[-1][1]), dtype=bool)), sensors=sensors)
    return Periods(Cells(named, grid, clock, member), times, stated, system, typical, typical >= first)


def _split(
    net: Network, obs: Observations, conditions: Conditions | None, argument: str
) -> tuple[Conditions, Observations]:
    measured, rest = split_readings(replace(obs, network=net))
    if not len(rest):
        raise PmleakError(
            f"{argument} has no pressure at a junction and no flow in a pipe or valve. Tank levels, source heads, "
            "demands and pump flows only set the loading conditions."
        )
    if conditions is not None:
        measured |= conditions.take(np.searchsorted(obs.times, rest.times), len(obs.times))
    return measured, rest


def join_conditions(parts: list[tuple[Conditions, int]]) -> Conditions:
    """Conditions for several runs of snapshots, one after another. Each comes with its number of snapshots."""
    joined = {}
    for name in Conditions.names():
        series = [(stated.series(name, count), np.full(count, np.nan)) for stated, count in parts]
        elements = dict.fromkeys(element for own, _ in series for element in own)
        joined[name] = {key: np.concatenate([own.get(key, gap) for own, gap in series]) for key in elements}
    return Conditions(**joined)


def _states(flow: Floats) -> Floats:
    """A few coordinates for each snapshot, close together where the flows are alike."""
    size = np.sqrt(np.mean(flow**2, axis=0))
    relative = (flow - flow.mean(axis=0)) / (size + 0.1 * np.median(size) + 1e-9)
    directions = np.linalg.svd(relative[:: 1 + len(flow) // 200], full_matrices=False)[2][:12]
    # Time breaks ties, so that a steady log still falls into groups whose scatter shows the noise.
    return np.c_[relative @ directions.T, np.linspace(0, 1e-3, len(flow))]


def _scatter(points: Floats) -> Floats:
    return np.sum((points - points.mean(axis=0)) ** 2, axis=1)


def _bisect(states: Floats, rows: Ints, count: int) -> list[Ints]:
    """Split `rows` into at most `count` groups, each time cutting the most scattered across its long axis."""
    if len(rows) <= count:
        return list(rows[:, None])
    groups = [rows]
    while len(groups) < count:
        widest = groups.pop(int(np.argmax([_scatter(states[group]).sum() for group in groups])))
        centred = states[widest] - states[widest].mean(axis=0)
        along = centred @ np.linalg.svd(centred, full_matrices=False)[2][0]
        order, left = np.argsort(along), np.arange(1, len(widest))
        cut = 1 + np.argmax(np.cumsum(along[order])[:-1] ** 2 / (left * left[::-1]))
        groups += [np.sort(widest[order[:cut]]), np.sort(widest[order[cut:]])]
    return sorted(groups, key=lambda group: group[0])
