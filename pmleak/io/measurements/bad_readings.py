"""Readings that a logger itself marks as bad, with a quality flag or a sentinel value."""

import numpy as np

from pmleak.errors import listing
from pmleak.io.measurements.layout import Layout
from pmleak.io.measurements.options import Log, Options, count
from pmleak.io.measurements.spellings import fold
from pmleak.io.measurements.table import Mask, Table, distinct, matches
from pmleak.network.network import Floats, Ints

# Rows of nines, and the ends of integer ranges
_NINES = [999, 999.9, 999.99, 999.999, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999, 9999999, 99999999]
_RANGE_ENDS = [32767, -32767, -32768, 65535, 2**31 - 1, -(2**31), 2**32 - 1]
_SENTINELS = [*_NINES, *(-n for n in _NINES), -99, -99.9, -99.99, -8888, *_RANGE_ENDS]


def flagged_rows(table: Table, layout: Layout, used: Mask, options: Options, log: Log) -> Mask:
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


def sentinels(values: Floats, rows: Ints, table: Table, label: str, log: Log) -> Mask:
    """Readings such as -9999, unless the sensor's other readings come near them."""
    suspect = np.isin(values, _SENTINELS) | (np.abs(values) > 1e20)
    others = values[~suspect]
    for value in np.unique(values[suspect]):
        own = values == value
        if (np.abs(others - value) < 0.3 * abs(value)).any() or (not others.size and -999 < value < 1000):
            suspect &= ~own
            continue
        log.doubt(
            f"{table.where(rows[own.argmax()])}: {label!r} reads {value:.10g}, a sentinel for no reading. "
            f"Dropped {count(own.sum(), 'such reading')}; missing=[{value:.10g}] does so without a warning."
        )
    return suspect
