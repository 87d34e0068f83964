"""A table's time column: timestamps, h:mm, or numbers in a stated or usual unit."""

import datetime as dt
import re
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pmleak.errors import PmleakError
from pmleak.io.measurements.dates import DAY, Place, Times, is_span, read_spans, read_stamps
from pmleak.io.measurements.layout import Layout
from pmleak.io.measurements.numbers import Numbers
from pmleak.io.measurements.options import Log, Options
from pmleak.io.measurements.spellings import TIME_UNITS, fold, split_unit, zone_named
from pmleak.io.measurements.table import Table, distinct, filled, looks_like_number, matches
from pmleak.network.network import Floats

_EXCEL_1970 = 25569  # Excel's number for 1 January 1970
_EXCEL_DAYS = (25569, 73050)  # Up to 2100
_COMPACT_DATE = r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d([0-2]\d[0-5]\d([0-5]\d)?)?"
_OF = ("of", "the")  # As in "hour of the day"
_LONGEST = 30 * 365 * DAY
_NUMBER_FORMS = ("excel", "unix")


@dataclass(frozen=True)
class _Hints:
    """What a time column's header, or `units`, says about it."""

    unit: float | str | None  # Seconds in one unit, or one of _NUMBER_FORMS
    zone: dt.tzinfo | None
    dayfirst: bool | None
    foreign: str  # Text in the place of a unit that is none


def read_times(
    table: Table, layout: Layout, numbers: Numbers, options: Options, start_clock: int, log: Log
) -> tuple[Times, dt.tzinfo | None]:
    """Each row's time, and the zone that the header gives for timestamps that state none."""
    hints = [_hints(layout.labels[j], layout.stated[j].unit, options) for j in layout.time]
    is_pair = len(layout.time) == 2
    columns = [
        _Column(table, j, layout.labels[j], numbers, log).read(hint, is_pair)
        for j, hint in zip(layout.time, hints, strict=True)
    ]
    times, is_clock = columns[0]
    if is_pair:
        (date, _), (clock, _) = sorted(columns, key=lambda column: not column[0].dated)
        if not date.dated or clock.dated or (date.seconds % DAY).any() or clock.seconds.max() > DAY:
            names = " and ".join(repr(layout.labels[j]) for j in layout.time)
            raise PmleakError(
                f"{table.name}: {names} are two time columns, but not a date and a time of day. Remove one, "
                f"or skip it with sensors={{{layout.labels[layout.time[1]]!r}: 'ignore'}}."
            )
        times = Times(date.seconds + clock.seconds, True, date.offset)
    elif is_clock:
        log.note(f"{table.name}: took times with AM or PM as clock times in the model's first 24 hours.")
        times = Times((times.seconds - start_clock) % DAY, False)
    elif not times.dated:
        _check_midnight(table, times.seconds, log)
    zone = next((hint.zone for hint in hints if hint.zone), None)
    return Times(_snap(times.seconds), times.dated, times.offset), zone


def _hints(label: str, stated: str, options: Options) -> _Hints:
    header = fold(f"{label} {stated}")
    words = re.findall(r"[a-z]+", re.sub(r"\w+([:/.-]\w+)+", " ", header))
    units = [TIME_UNITS[w] for before, w in pairwise(["", *words]) if w in TIME_UNITS and before not in _OF]
    unit: float | str | None = units[-1] if units else None
    written = stated or split_unit(label)[1]
    if "excel" in words:
        unit = "excel"
    if {"unix", "epoch", "posix"} & set(words):
        unit = "unix"
    zones = [split_unit(label)[1], stated, *re.findall(r"(?:utc|gmt) ?[-+][\d:]+", header)]
    zone = next(filter(None, map(zone_named, zones + [w for w in words if w in ("utc", "gmt")])), None)
    if given := options.units.get("time"):
        named = fold(given) if fold(given) in _NUMBER_FORMS else TIME_UNITS.get(fold(given))
        if not named and not zone_named(given):
            raise PmleakError(f"units=: time takes s, min, h, d, excel, unix or a time zone, not {given!r}.")
        unit, zone = unit or named, zone or zone_named(given)
    # "time [weeks]", "time [5 min]" and "time [mm:ss]" must not pass for hours.
    is_foreign = bool(written) and not zone and not re.search(r"h:m|yy", header) and unit not in _NUMBER_FORMS
    is_foreign &= (not unit or bool(re.search(r"\d", written))) and not given
    order = re.search(r"\b(dd?)[-/.]mm?[-/.]yy|\bmm?[-/.]dd?[-/.]yy", header)
    dayfirst = bool(order[1]) if order and options.dayfirst is None else options.dayfirst
    return _Hints(unit, zone, dayfirst, written if is_foreign else "")


@dataclass(frozen=True)
class _Column:
    table: Table
    j: int
    label: str
    numbers: Numbers
    log: Log

    def read(self, hints: _Hints, is_pair: bool) -> tuple[Times, bool]:
        """The times, and whether they are times of day with AM or PM."""
        cells = self.table.columns[self.j]
        if is_pair and not is_span(cells[:1])[0] and not looks_like_number(cells[0].as_py()):
            # A date in a merged cell stands on the day's first row only.
            cells = pc.fill_null_forward(pc.if_else(filled(cells), cells, None)).fill_null("")
        texts, codes = distinct(cells)

        def place(position: int) -> str:
            return self.table.where(int((codes == position).argmax()), self.label)

        if not (present := filled(texts)).all():
            raise PmleakError(f"{place(int(present.argmin()))}: the time is empty. Add it or remove the row.")
        spans = is_span(texts)
        is_number = matches(texts, r"[-+−]?(\d*[.,]?\d+(e[-+]?\d+)?|\d{1,3}([ ,.\x{a0}]\d{3})+([.,]\d*)?)")
        is_compact = not isinstance(hints.unit, float) and matches(texts, _COMPACT_DATE).all()
        if is_compact or not (spans | is_number)[0]:
            return self._stamps(texts, codes, is_number & (not is_compact), hints, place), False
        is_other_unit = spans.any() and hints.unit not in (None, 3600.0) and (is_number.any() or not is_pair)
        if is_other_unit or (hints.foreign and (is_number.any() or "m:s" in fold(hints.foreign))):
            raise PmleakError(
                f"{place(0)}: {texts[0].as_py()!r} does not go with the unit that is given for it. Times "
                "are h:mm, or numbers under a header such as 'time [min]', with s, min, h or d."
            )
        seconds, is_clock = np.full(len(texts), np.nan), False
        if (rows := np.flatnonzero(~is_number)).size:
            if not spans[rows].any() and is_number[0] and _are_serial(self._values()[is_number[codes]]):
                return self._stamps(texts, codes, is_number, hints, place), False
            seconds[rows], is_clock = read_spans(texts.take(rows), lambda i: place(int(rows[i])))
        if not is_number.any():
            return Times(seconds[codes], False), is_clock
        values = np.where(is_number[codes], self._values(), seconds[codes] / 3600)
        if not (finite := np.abs(values) < 1e14).all():
            row = int(finite.argmin())
            raise PmleakError(f"{self.table.where(row, self.label)}: {cells[row].as_py()!r} is not a time.")
        return self._from_numbers(values, 3600.0 if spans.any() else hints.unit, is_pair), False

    def _values(self) -> Floats:
        return self.numbers.read(self.j, None)

    def _stamps(
        self, texts: pa.Array, codes: np.ndarray, serial: np.ndarray, hints: _Hints, place: Place
    ) -> Times:
        """Timestamps, among which a spreadsheet may have left some dates as its serial numbers."""
        if serial.any() and _are_serial(
            values := self._values()[np.unique(codes, return_index=True)[1]][serial]
        ):
            moments = np.rint((values - _EXCEL_1970) * DAY).astype(np.int64).astype("M8[s]").astype(str)
            texts = pc.replace_with_mask(texts, pa.array(serial), pa.array(moments, pa.string()))
        return read_stamps(texts, hints.dayfirst, place, self.table.name, self.log).take(codes)

    def _from_numbers(self, values: Floats, unit: float | str | None, is_pair: bool) -> Times:
        is_unix = any(((values > 6e8 * scale) & (values < 4.2e9 * scale)).all() for scale in (1, 1000))
        if unit == "unix" or (is_unix and unit in (None, 1.0, 0.001)):
            self.log.note(f"{self.table.name}: read {self.label!r} as Unix time.")
            return Times(values / (1000 if values.min() > 1e11 else 1), True, np.zeros(len(values)))
        is_dated = (values % 1).any() or is_pair or bool(re.search("dat|stamp", fold(self.label)))
        if unit == "excel" or (unit is None and is_dated and _are_serial(values)):
            times = Times((values - _EXCEL_1970) * DAY, True)
            day = np.datetime64(int(times.seconds.min() // DAY), "D")
            self.log.note(f"{self.table.name}: read {self.label!r} as Excel's serial dates, from {day}.")
            return times
        if unit is None and is_pair and values.max() < 1:
            return Times(values * DAY, False)  # Excel's time of day
        if unit is None:
            self._check_hours(values)
        seconds = values * (unit if isinstance(unit, float) else 3600.0)
        if seconds.max() > _LONGEST:
            raise PmleakError(
                f"{self.table.where(values.argmax(), self.label)}: {values.max():.12g} is more than 30 years "
                "of model time. If these are dates, call the column 'date'."
            )
        return Times(seconds, False)

    def _check_hours(self, values: Floats) -> None:
        steps = np.diff(np.unique(values))
        is_sparse = (
            bool(steps.size) and np.median(steps) >= 60 and bool((steps % 24).any() or steps.min() >= 600)
        )
        if is_sparse or values.min() > 20_000:
            raise PmleakError(
                f"{self.table.name}, column {self.label!r}: times from {values.min():.12g} to "
                f"{values.max():.12g} are unlikely to be hours. State the unit, as in 'time [s]', or give "
                "units={'time': ...} with 's', 'min', 'h', 'd' or 'excel'."
            )
        if steps.size > 1 and not (values % 5).any() and np.ptp(steps) == 0:
            self.log.doubt(
                f"{self.table.name}, column {self.label!r}: took steps of {steps[0]:g} as hours. If they are "
                "minutes, write 'time [min]'; 'time [h]' ends this warning."
            )


def _are_serial(values: Floats) -> bool:
    return bool(((values > _EXCEL_DAYS[0]) & (values < _EXCEL_DAYS[1])).all())


def _check_midnight(table: Table, seconds: Floats, log: Log) -> None:
    """Doubt 22:00, 23:00, 0:00, 1:00, which is more likely a clock passing midnight than unsorted rows."""
    steps = np.diff(seconds)
    back = np.flatnonzero(steps < 0)
    falls_once = back.size == 1 and seconds[-1] < seconds[0] and seconds.max() < DAY
    if falls_once and 0 < steps[back[0]] + DAY <= steps.max():
        log.doubt(
            f"{table.where(back[0] + 1)}: the time falls back at midnight, and is read as earlier on the "
            "same day. For the next day, count on from 24:00 or add dates."
        )


def _snap(seconds: Floats) -> Floats:
    """Undo the rounding of times such as 0.0833 h, so that sensors logged together share a snapshot."""
    for step, slack in (60, 0.45), (1, 0.05):
        if (np.abs(seconds - (whole := np.rint(seconds / step) * step)) <= slack).all():
            return whole + 0.0
    return np.round(seconds, 3)
