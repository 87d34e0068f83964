"""The readings of a search, with any baseline, reduced to a few groups of hydraulically similar snapshots."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pmleak.errors import PmleakError
from pmleak.hydraulics.system import System
from pmleak.inference.location.grouping import group_snapshots
from pmleak.inference.location.storage import storage_flows
from pmleak.inference.model_error_cells import Cells
from pmleak.network.boundary import split_readings
from pmleak.network.conditions import Conditions
from pmleak.network.network import Floats, Ints, Network
from pmleak.network.observations import Observations

MAX_SENSORS = 400
MAX_FLOWS = 20_000_000  # Snapshots times links
_CELLS, _FEWEST_GROUPS, MOST_GROUPS = 450, 6, 24
_LONG_AGO = 30 * 86400.0  # Separates a baseline whose model times overlap those of the search


@dataclass(frozen=True, eq=False)
class Periods:
    """The baseline's snapshots followed by those of the search."""

    cells: Cells
    conditions: Conditions  # At each snapshot
    system: System  # At each snapshot
    typical: Ints  # The snapshot that stands for each group
    leaking: NDArray[np.bool_]  # Whether each group belongs to the search
    tank_area: Floats  # For each sensor: the L/m of the tank whose level implies this flow, or else zero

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
        if not set(parts[0].rest.sensors) & set(parts[1].rest.sensors):
            raise PmleakError("baseline has no pressure or flow sensor in common with obs.")
    times = np.concatenate([part.rest.times for part in parts])
    sensors = sorted({sensor for part in parts for sensor in part.rest.sensors})
    _check_size(net, len(sensors), len(times))
    stated = join_conditions([(part.stated, len(part.rest.times)) for part in parts])
    system = System(net, times, stated)
    system.review(system.solve())

    first, clock = len(times) - len(parts[-1].rest.times), times.copy()
    if first and times[first - 1] >= times[first]:
        clock[:first] -= times[first - 1] - times[first] + _LONG_AGO
    tables = [pd.DataFrame(part.rest.to_grid(), columns=list(part.rest.labels)) for part in parts]
    grid = pd.concat(tables, ignore_index=True)[[f"{kind}:{element}" for kind, element in sensors]]
    measured = join_conditions([(part.measured, len(part.rest.times)) for part in parts])
    implied, areas = storage_flows(system, measured, clock)
    unmetered = [link for link in implied if f"flow:{link}" not in grid]
    tank_area = np.r_[np.zeros(len(sensors)), [areas[link] for link in unmetered]]
    sensors += [("flow", link) for link in unmetered]

    count = int(np.clip(_CELLS / len(sensors), _FEWEST_GROUPS, most_groups))
    member, typical = group_snapshots(system.nominal.flow, first, count)
    named = Observations(net, tuple(sensors), np.empty(0, dtype=np.int64), np.empty(0), np.empty(0))
    cells = Cells(named, np.c_[grid, implied[unmetered]], clock, member)
    return Periods(cells, stated, system, typical, typical >= first, tank_area)


def _check_size(net: Network, sensors: int, times: int) -> None:
    if sensors > MAX_SENSORS or times * len(net.links) > MAX_FLOWS:
        raise PmleakError(
            f"{sensors} sensors and {times:,} times are too many: the limits are {MAX_SENSORS} and, for this "
            f"network, {MAX_FLOWS // len(net.links):,}. Read the log with average= or between=, or cut "
            "out a district."
        )


class _Part(NamedTuple):
    measured: Conditions
    stated: Conditions  # Those, and the user's
    rest: Observations


def _split(net: Network, obs: Observations, conditions: Conditions | None, argument: str) -> _Part:
    measured, rest = split_readings(replace(obs, network=net))
    if not len(rest):
        raise PmleakError(
            f"{argument} has no pressure at a junction and no flow in a pipe or valve. Tank levels, "
            "source heads, demands and pump flows only set the loading conditions."
        )
    own = conditions and conditions.take(np.searchsorted(obs.times, rest.times), len(obs.times))
    return _Part(measured, measured | own, rest)


def join_conditions(parts: list[tuple[Conditions, int]]) -> Conditions:
    """Conditions for several runs of snapshots, one after another, each given with its length."""
    joined = {}
    for name in Conditions.names():
        series = [(stated.series(name, count), np.full(count, np.nan)) for stated, count in parts]
        elements = dict.fromkeys(element for own, _ in series for element in own)
        joined[name] = {key: np.concatenate([own.get(key, gap) for own, gap in series]) for key in elements}
    return Conditions(**joined)
