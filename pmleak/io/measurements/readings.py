"""The readings in one table, by sensor, in m and L/s but still on the table's own clock."""

import datetime as dt
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from pmleak.errors import PmleakError, listing
from pmleak.io.measurements.dates import Times
from pmleak.io.measurements.layout import Layout, find_layout
from pmleak.io.measurements.numbers import Numbers
from pmleak.io.measurements.options import Log, Options, count
from pmleak.io.measurements.rows import data_rows, without_empty_rows
from pmleak.io.measurements.sensors import Directory, Sensor, Stated
from pmleak.io.measurements.spellings import fold, is_unit, kind_named, kinds_mentioned, split_unit
from pmleak.io.measurements.table import Table, distinct, filled, looks_like_number, matches
from pmleak.io.measurements.times import read_times
from pmleak.network.network import Floats, Ints
from pmleak.network.observations import KINDS

# What loggers write when they have no reading: rows of nines, and the ends of integer ranges.
_NINES = [999, 999.9, 999.99, 999.999, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999, 9999999, 99999999]
_SENTINELS = [*_NINES, *(-n for n in _NINES), -99, -99.9, -99.99, -8888, 32767, -32767, -32768, 65535, 2**31 - 1, -(2**31), 2**32 - 1]  # fmt: skip
_OWN_COLUMNS = ["time", "kind", "element", "value"]
_SI = {"flow": "L/s", "demand": "L/s", "velocity": "m/s"}


@dataclass(frozen=True, eq=False)
class Series:
    """One sensor's readings, and the rows of the table that they are in."""

    sensor: Sensor
    rows: Ints
    values: Floats


@dataclass(frozen=True, eq=False)
class Readings:
    """What is kept of a table once its cells are read."""

    origin: Table  # Without its cells
    times: Times
    zone: dt.tzinfo | None
    series: list[Series]

    @property
    def name(self) -> str:
        return self.origin.name

    def where(self, row: int) -> str:
        return self.origin.where(row)


def read_table(table: Table, directory: Directory, options: Options, log: Log) -> Readings | None:
    """The readings in a table, or None if it has no rows of them."""
    table = without_empty_rows(table)
    if (layout := find_layout(table, directory, log)) is None:
        return None
    if not len(table := data_rows(table, layout, log)):
        return None
    numbers = Numbers(table, {j: layout.labels[j] for j in layout.time + layout.values}, options, log)
    if _is_own_frame(table, layout, numbers, options):
        log.note(f"{table.name}: read as a table from Observations.to_frame(), in s, m and L/s.")
        units = {kind: _SI.get(kind, "m") for kind in KINDS} | {"time": "s"}
        options = replace(options, units=units)
        directory = Directory(directory.net, options)
    default = _default(table, options, log)
    times, zone = read_times(table, layout, numbers, options, directory.net.clock.start_clock, log)
    series, empty = [], 0
    for j in layout.values:
        groups = list(_sensors_in(table, layout, j, directory, default, log))
        if not groups:
            continue
        used = np.zeros(len(table), dtype=bool)
        for _, _, rows in groups:
            used[rows] = True
        empty += int((used & ~filled(table.columns[j])).sum())
        values = numbers.read(j, used & ~_flagged(table, layout, used, options, log))
        for label, sensor, rows in groups:
            rows = rows[~np.isnan(values[rows])]
            rows = rows[~_sentinels(values[rows], rows, table, label, log)]
            if rows.size:
                series.append(Series(sensor, rows, sensor.size * values[rows] + sensor.shift))
            else:
                log.doubt(f"{table.name}: {label!r} has no readings, and is left out.")
    numbers.report(empty)
    _doubt_bare_kinds(series, table, layout, log)
    return Readings(replace(table, columns=[], widths=None, typed=None), times, zone, series)


def _is_own_frame(table: Table, layout: Layout, numbers: Numbers, options: Options) -> bool:
    """Whether this is what `Observations.to_frame` returns, whose units are not the usual ones."""
    if [label for label in layout.labels if label] != _OWN_COLUMNS or options.units:
        return False
    if not looks_like_number(table.row(0)[layout.time[0]]):
        return False
    seconds = np.unique(numbers.read(layout.time[0], None))
    steps = np.diff(seconds if len(seconds) > 1 else np.r_[0, seconds])
    return bool(np.median(steps) >= 60 and seconds.max() < 6e8)


def _default(table: Table, options: Options, log: Log) -> Stated:
    """The kind and unit of bare IDs: from `kind`, or else a sheet name such as "Flows (m3_h)"."""
    name, unit = split_unit(table.heading)
    heading = Stated(kind, unit if is_unit(unit) else "") if (kind := kind_named(name)) else Stated()
    given = options.kind
    if isinstance(given, Mapping):
        names = table.name, Path(table.name).name, table.heading
        given = next((given[name] for name in names if name in given), None)
    if given and given != heading.kind:
        return Stated(given)
    if heading.kind:
        said = f"{heading.kind} in {heading.unit}" if heading.unit else heading.kind
        log.note(f"{table.name}: by its heading, IDs without a kind are read as {said}.")
    return heading


def _sensors_in(
    table: Table, layout: Layout, j: int, directory: Directory, default: Stated, log: Log
) -> Iterator[tuple[str, Sensor, Ints]]:
    """Each sensor with readings in column `j`: its label, what it measures, and its rows."""
    for label, stated, rows in _groups(table, layout, j):
        place = table.where(rows[0]) if layout.roles else f"{table.name}, column {label!r}"
        try:
            sensor = directory.resolve(label, stated, default)
        except PmleakError as error:
            if not (layout.roles or directory.knows(label) or matches(table.columns[j], r"\W*\d.*").any()):
                log.note(f"{place}: skipped, as it names no sensor and holds no numbers.")
                continue
            raise PmleakError(f"{place}: {error}") from None
        if sensor is None:
            log.note(f"{table.name}: ignored {label!r}, as sensors= asks.")
            continue
        is_number = j in layout.numeric_labels
        if layout.roles and table.typed:
            is_number = bool(table.typed[layout.roles["element"]][rows[0]])
        if is_number and len(alike := directory.lookalikes(label)) > 1:
            log.doubt(
                f"{place}: the ID is stored as a number, so it may stand for any of {listing(alike)}. Store "
                f"it as text, or write '{sensor.kind}:{label}'."
            )
        yield label, sensor, rows


def _groups(table: Table, layout: Layout, j: int) -> Iterator[tuple[str, Stated, Ints]]:
    """The label, stated kind and unit, and rows of each sensor in column `j`."""
    if not layout.roles:
        if layout.labels[j]:
            yield layout.labels[j], layout.stated[j], np.arange(len(table))
        return
    name, unit = split_unit(layout.labels[j])
    column = Stated(kind_named(name) or layout.stated[j].kind, unit or layout.stated[j].unit)
    key = np.zeros(len(table), dtype=np.int64)
    for role in layout.roles.keys() - {"quality"}:
        texts, codes = distinct(table.columns[layout.roles[role]])
        key = key * len(texts) + codes
    # Where kinds have a column each, a sensor leaves those that it does not measure empty.
    rows = np.flatnonzero(filled(table.columns[j])) if len(layout.values) > 1 else np.arange(len(table))
    for members in pd.Series(rows).groupby(key[rows], sort=False).indices.values():
        cells = table.row(first := rows[members[0]])
        label, kind, unit = (
            cells[layout.roles[r]] if r in layout.roles else "" for r in ("element", "kind", "unit")
        )
        if not label:
            raise PmleakError(f"{table.where(first)}: the sensor's name is empty. Give it in every row.")
        yield label, Stated(kind_named(kind) or kind or column.kind, unit or column.unit), rows[members]


def _flagged(table: Table, layout: Layout, used: np.ndarray, options: Options, log: Log) -> np.ndarray:
    """The rows of a long table that its quality column marks as bad."""
    if "quality" not in layout.roles:
        return np.zeros(len(table), dtype=bool)
    label = layout.labels[layout.roles["quality"]]
    texts, codes = distinct(table.columns[layout.roles["quality"]])
    listed = {fold(str(item)) for item in options.missing}
    bad = matches(texts, "bad.*|invalid|error|fault.*|fail.*") | [
        fold(t) in listed for t in texts.to_pylist()
    ]
    if (flagged := bad[codes] & used).any():
        log.note(f"{table.name}: dropped {count(flagged.sum(), 'reading')} marked bad in {label!r}.")
    kept = np.array(texts.to_pylist())[~bad]
    if len(kept) > 1 and not matches(texts, "|good|ok|valid")[~bad].all():
        log.doubt(
            f"{table.name}: kept readings whose {label!r} is {listing(map(repr, kept.tolist()))}. List the "
            "marks of bad ones in missing=."
        )
    return np.asarray(flagged)


def _sentinels(values: Floats, rows: Ints, table: Table, label: str, log: Log) -> np.ndarray:
    """Readings such as -9999, unless the sensor's other readings come near them."""
    suspect = np.isin(values, _SENTINELS) | (np.abs(values) > 1e20)
    others = values[~suspect]
    for value in np.unique(values[suspect]):
        own = values == value
        if (np.abs(others - value) < 0.3 * abs(value)).any() or (not others.size and -999 < value < 1000):
            suspect &= ~own
            continue
        log.doubt(
            f"{table.where(rows[own.argmax()])}: {label!r} reads {value:.10g}, a logger's code for no reading. "
            f"Dropped {count(own.sum(), 'such reading')}; missing=[{value:.10g}] does so without a warning."
        )
    return suspect


def _doubt_bare_kinds(series: list[Series], table: Table, layout: Layout, log: Log) -> None:
    """Doubt reading bare junctions as pressures in a file called Demands.csv."""
    mentioned = kinds_mentioned(f"{Path(table.name).name} {layout.title}")
    if len(mentioned) == 1 and all(each.sensor.kind not in mentioned for each in series):
        (kind,) = mentioned
        if bare := [each.sensor for each in series if each.sensor.bare]:
            log.doubt(
                f"{table.name} mentions {kind} in its name or title, but {bare[0].element!r} alone means "
                f"{bare[0].kind}. Give kind= to settle it."
            )
