"""Join the tables' readings into one series for each sensor, on model time."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from pmleak.errors import PmleakError
from pmleak.io.measurements.clock import Timeline
from pmleak.io.measurements.options import Log, count
from pmleak.io.measurements.readings import Readings
from pmleak.network.network import Floats, Ints, Network
from pmleak.network.observations import KINDS


@dataclass(frozen=True, eq=False)
class Track:
    """One sensor's readings at rising model times."""

    kind: str
    element: str
    position: int  # Among the network's nodes or links
    origin: str  # The first table that it is in
    size: float  # The conversion of that table's cells, as in `Sensor`
    shift: float
    time: Floats
    values: Floats

    @property
    def label(self) -> str:
        return f"{self.kind}:{self.element}"

    @property
    def is_flow(self) -> bool:
        return self.kind in ("flow", "velocity", "demand")


@dataclass(frozen=True, eq=False)
class _Pool:
    """One sensor's readings in the order given, with the table and row of each."""

    time: Floats
    values: Floats
    table: Ints
    row: Ints


def merge(
    tables: Sequence[Readings],
    times: Sequence[Floats],
    net: Network,
    timeline: Timeline,
    window: tuple[float, float],
    duplicates: str,
    log: Log,
) -> list[Track]:
    """A track for each sensor, in the order of kinds and then of the network's elements."""
    pieces = defaultdict(list)
    for number, table in enumerate(tables):
        for series in table.series:
            pieces[series.sensor.kind, series.sensor.element].append((number, series))
    resolver = _Duplicates(tables, times, timeline, duplicates)
    tracks, outside, early = [], 0, 0
    for (kind, element), own in pieces.items():
        parts = [(times[n][s.rows], s.values, np.full(len(s.rows), n), s.rows) for n, s in own]
        columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
        wanted = (columns[0] >= window[0]) & (columns[0] <= window[1])
        keep = wanted & (columns[0] >= 0)
        outside, early = outside + int((~wanted).sum()), early + int((wanted & ~keep).sum())
        if keep.any():
            time, values = resolver.resolve(_Pool(*(c[keep] for c in columns)), f"{kind}:{element}")
            position = int(net.index(KINDS[kind], [element])[0])
            name, sensor = tables[own[0][0]].name, own[0][1].sensor
            tracks.append(Track(kind, element, position, name, abs(sensor.size), sensor.shift, time, values))
    first, last = (timeline.describe(end([end(time) for time in times])) for end in (np.min, np.max))
    if not tracks and (outside or early):
        where = "before model time zero. Check start=" if early else "outside between="
        raise PmleakError(f"The readings run from {first} to {last}, and all are {where}.")
    if outside:
        log.note(f"Dropped {count(outside, 'reading')} outside between=.")
    if early:
        log.doubt(
            f"Dropped {count(early, 'reading')} from before model time zero ({timeline.describe(0)}); the "
            f"first is at {first}. Give an earlier start= to keep them."
        )
    resolver.report(log)
    return sorted(tracks, key=lambda track: (list(KINDS).index(track.kind), track.position))


class _Duplicates:
    """Leaves one reading for each time of a sensor, and counts the rest."""

    def __init__(
        self, tables: Sequence[Readings], times: Sequence[Floats], timeline: Timeline, rule: str
    ) -> None:
        self.tables, self.times, self.timeline, self.rule = tables, times, timeline, rule
        self.same = self.conflicting = self.second_pass = 0
        self.repeated_at = 0.0
        self.is_guess = False
        self._is_repeated = cache(timeline.is_repeated_hour)

    def resolve(self, pool: _Pool, label: str) -> tuple[Floats, Floats]:
        order = np.argsort(pool.time, kind="stable")
        time, values = pool.time[order], pool.values[order]
        starts = np.flatnonzero(np.r_[True, np.diff(time) > 0])
        if len(starts) == len(time):
            return time, values
        ends = np.r_[starts[1:], len(time)]
        spread = np.maximum.reduceat(values, starts) - np.minimum.reduceat(values, starts)
        differ = spread > 1e-9 * np.abs(values[starts])
        self.same += int((ends - starts - 1)[~differ].sum())
        chosen = values[ends - 1 if self.rule == "last" else starts]
        if self.rule == "mean":
            chosen = np.where(differ, np.add.reduceat(values, starts) / (ends - starts), chosen)
        if self.rule != "error":
            self.conflicting += int((ends - starts - 1)[differ].sum())
            return time[starts], chosen
        for group in np.flatnonzero(differ):
            members = order[starts[group] : ends[group]]
            if (earlier := self._first_pass(pool, members)) is None:
                raise self._conflict(pool, members, label)
            chosen[group] = pool.values[earlier]
            self.second_pass += len(members) - 1
            self.repeated_at = float(pool.time[earlier])
        return time[starts], chosen

    def _first_pass(self, pool: _Pool, members: Ints) -> int | None:
        """Of readings in the hour that clocks repeat, the earlier. None if that is not why they differ."""
        if len(np.unique(pool.values[members])) != 2:
            return None
        places = list(zip(pool.table[members], pool.row[members], strict=True))
        stamps = [self.tables[table].times.take(np.array([row])) for table, row in places]
        instants = np.array([np.nan if s.offset is None else (s.seconds - s.offset)[0] for s in stamps])
        if np.isfinite(instants).all():
            first = members[instants == instants.min()]
            is_clean = np.ptp(instants) > 0 and np.ptp(pool.values[first]) == 0
            return int(first[0]) if is_clean else None
        table, rows = pool.table[members[0]], pool.row[members]
        in_one_column = (pool.table[members] == table).all() and len(set(rows)) == len(rows) == 2
        if not (in_one_column and stamps[0].dated and self._is_repeated(float(pool.time[members[0]]))):
            return None
        self.is_guess |= self.timeline.zone is None
        own = self.times[table]
        return int(members[rows.argmax() if own[0] > own[-1] else rows.argmin()])

    def _conflict(self, pool: _Pool, members: Ints, label: str) -> PmleakError:
        first = members[0]
        second = members[np.abs(pool.values[members] - pool.values[first]).argmax()]
        shown = [
            f"{pool.values[i]:.8g} ({self.tables[pool.table[i]].where(pool.row[i])})" for i in (first, second)
        ]
        return PmleakError(
            f"Conflicting duplicates: {label} at {self.timeline.describe(pool.time[first])} is both "
            f"{shown[0]} and {shown[1]}. Remove one, or give duplicates='mean', 'first' or 'last'."
        )

    def report(self, log: Log) -> None:
        if self.same:
            log.note(f"Dropped {count(self.same, 'exact duplicate')}.")
        if self.conflicting:
            log.note(f"Merged {count(self.conflicting, 'conflicting duplicate')}, keeping the {self.rule}.")
        if self.second_pass:
            day = self.timeline.describe(self.repeated_at)[:10]
            message = (
                f"Dropped {count(self.second_pass, 'reading')} from the second pass of the hour that clocks "
                f"repeat when daylight saving ends ({day})."
            )
            if self.is_guess:
                log.doubt(f"{message} Give timezone= to confirm that this is why those times occur twice.")
            else:
                log.note(message)


def averaged(track: Track, width: float) -> Track:
    """The mean of each period of `width` seconds from model time zero, placed at the period's middle."""
    periods, period = np.unique(track.time // width, return_inverse=True)
    means = np.bincount(period, track.values) / np.bincount(period)
    return replace(track, time=(periods + 0.5) * width, values=means)
