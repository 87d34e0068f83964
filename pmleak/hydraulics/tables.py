"""Users' arguments as (time, element) tables, checked. The same code serves NumPy arrays and tensors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmleak.errors import PmleakError
from pmleak.network.network import Floats, Ints, Network


@dataclass(frozen=True)
class Tables:
    """Builds tables for one network and number of snapshots. An axis of length 1 broadcasts.

    `pmleak.tensor` overrides `xp`, `convert` and `with_shape`.
    """

    net: Network
    snapshots: int
    hold: Ints | None = None  # For an extended run: the row of the user's tables that holds at each step

    def xp(self, *values: Any) -> Any:
        """The array library for these values."""
        return np

    def convert(self, value: Any, name: str) -> Any:
        """An argument as an array of floats."""
        try:
            return np.asarray(value, dtype=float)
        except (TypeError, ValueError, NotImplementedError):
            raise PmleakError(
                f"{name} must hold numbers, not {type(value).__name__}. For tensors, use solve()."
            ) from None

    def with_shape(self, value: Any, shape: tuple[int, int], name: str) -> Any:
        """A two-dimensional value, once each axis is known to have this length or 1."""
        if any(size not in (1, full) for size, full in zip(value.shape, shape, strict=True)):
            raise self.shape_error(name, value.shape, shape)
        return value

    def shape_error(self, name: str, found: tuple[Any, ...], shape: tuple[int, int]) -> PmleakError:
        """The error for an argument whose shape does not fit."""
        return PmleakError(f"{name} has shape {found}. Give one number, or shape ({shape[1]},) or {shape}.")

    def table(self, value: Any, name: str, width: int, sign: str | None = None) -> Any:
        """A number, vector or table for `width` elements. `sign` is "positive" or "non-negative"."""
        value, shape = self.convert(value, name), (self.snapshots, width)
        known = getattr(value, "type", value).shape
        if value.ndim > 2 or (value.ndim == 1 and known[0] not in (width, None)):
            raise self.shape_error(name, known, shape)
        if isinstance(value, np.ndarray):
            is_bad = ~np.isfinite(value) | (value <= 0 if sign == "positive" else (value < 0) & bool(sign))
            if is_bad.any():
                raise PmleakError(
                    f"{name} must be finite{f' and {sign}' if sign else ''}, but holds {value[is_bad][0]:g}."
                )
        table = self.with_shape(value[(None,) * (2 - value.ndim)], shape, name)
        return table if self.hold is None or self.rows(table) == 1 else table[self.hold]

    def column(self, value: Any, name: str, sign: str | None = None) -> Any:
        """One element's number, or its value at each time, as a table."""
        value = self.convert(value, name)
        known = getattr(value, "type", value).shape
        if value.ndim > 1 or (value.ndim == 1 and known[0] not in (self.snapshots, None)):
            raise PmleakError(f"{name} must be one number, or one for each of the {self.snapshots} times.")
        return self.table(value[:, None] if value.ndim else value, name, 1, sign)

    def join(self, tables: Sequence[Any], widths: Sequence[int]) -> Any:
        """Tables side by side."""
        if len(tables) < 2:
            return tables[0] if tables else np.zeros((1, 1))
        xp, rows = self.xp(*tables), max(self.rows(table) for table in tables)
        spread = [xp.broadcast_to(table, (rows, width)) for table, width in zip(tables, widths, strict=True)]
        return xp.concatenate(spread, axis=1)

    def rows(self, table: Any) -> int:
        """The length of a table's time axis."""
        if getattr(table, "type", table).shape[0] == 1:
            return 1
        return self.snapshots if self.hold is None else len(self.hold)

    def pick(self, table: Any, positions: Any) -> Any:
        """Some of a table's elements."""
        return table if getattr(table, "type", table).shape[1] == 1 else table[:, positions]

    def replace(self, base: Any, width: int, positions: Any, columns: Sequence[Any]) -> Any:
        """A table with some of its elements replaced."""
        source = np.arange(width)
        source[positions] = width + np.arange(len(columns))
        return self.pick(self.join([base, *columns], [width] + [1] * len(columns)), source)

    def per_element(self, value: Any, name: str, group: str, base: Any, sign: str | None = None) -> Any:
        """An argument over a group's elements: None for `base`, a table, or changes to `base` by ID."""
        width = len(getattr(self.net, f"{group}s"))
        if value is None:
            return base
        if (by_id := self.by_id(value)) is None:
            return self.table(value, name, width, sign)
        columns = [self.column(entry, f"{name}[{key!r}]", sign) for key, entry in by_id.items()]
        return self.replace(base, width, self.net.index(group, by_id, name), columns)

    def by_id(self, value: Any) -> Mapping[Any, Any] | None:
        """A mapping, or a Series or DataArray labelled with IDs, as a mapping. Otherwise None."""
        if isinstance(value, Mapping):
            return value
        if hasattr(value, "indexes") and value.ndim == 1 and value.indexes:
            value = value.to_series()
        if (
            hasattr(value, "items")
            and (value.columns if value.ndim == 2 else value.index).inferred_type == "string"
        ):
            return dict(value.items())
        return None


def as_times(times: Any) -> Floats:
    """The `times` argument as a vector of seconds."""
    try:
        given = np.atleast_1d(times)
        if given.dtype.kind in "Mm":
            given = given / np.timedelta64(1, "s")
        seconds = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise PmleakError("times must be numbers: seconds from model time zero.") from None
    if seconds.ndim != 1 or not seconds.size or not np.all(np.isfinite(seconds) & (seconds >= 0)):
        raise PmleakError("times must be one or more finite, non-negative numbers of seconds.")
    return seconds
