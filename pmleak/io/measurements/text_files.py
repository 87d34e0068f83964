"""Delimited text and EPANET calibration files, split into cells."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pmleak.errors import PmleakError
from pmleak.io.measurements.spellings import kinds_mentioned
from pmleak.io.measurements.table import (
    SAMPLE_ROWS,
    Table,
    check_size,
    looks_like_number,
    looks_like_time,
    trimmed,
)

# On a tie the first wins: a file with semicolons may have decimal commas too.
_DELIMITERS = "\t;|, "
# In aligned text, a space does not part a name from its unit or a date from its time.
_GAP = re.compile(
    r"(?<![-/.]\d\d[-/.]\d\d)(?<![-/.]\d{4})\s+(?![\s\[(]|[AP]M\b)|\s+(?![\s\[(]|[AP]M\b|\d+:\d)"
)
_CHUNK_ROWS = 256  # Short-lived rows never reach the garbage collector's slow generations.


def text_table(data: bytes, name: str) -> Table:
    """Split UTF-8 text with plain line ends."""
    sample = list(islice(_lines(data), SAMPLE_ROWS))
    if Path(name).suffix.lower() in (".dat", ".cal") and _is_calibration(sample):
        return _calibration_table(data, name)
    declared = re.fullmatch(r'"?sep=(.)"?\s*', sample[0], re.IGNORECASE) if sample else None
    delimiter = declared[1] if declared else max(_DELIMITERS, key=lambda d: _data_rows(sample, d))
    rows = _split(_lines(data), delimiter)
    try:
        cells, widths = _gather(rows, name)
    except csv.Error:
        raise _open_quote(name, data) from None
    lines = np.arange(1, len(widths) + 1)
    starts = np.cumsum(widths) - widths
    if b'"' in data and (breaks := pc.count_substring(cells, "\n").to_numpy()).any():
        # A cell may have several lines, but not rows of readings.
        if pc.any(pc.match_substring_regex(cells, rf"\n[^\n]*\d[^\n]*[{delimiter}] *-?\d")).as_py():
            raise _open_quote(name, data)
        lines += np.r_[0, np.cumsum(breaks)][starts]
    columns = [
        trimmed(cells.take(pa.array(starts + j, mask=widths <= j))) for j in range(widths.max(initial=0))
    ]
    return Table(name, columns, lines, widths, delimiter=delimiter, unterminated=not data.endswith(b"\n"))


def _lines(data: bytes) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(data), "utf-8", newline="\n")


def _split(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        return ([cell.strip('"') for cell in _GAP.split(line.strip())] for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _data_rows(sample: list[str], delimiter: str) -> tuple[int, int]:
    """How many lines this delimiter splits into at least a time and a number, and how many it splits."""
    try:
        rows = [[cell.strip(" \xa0\t'=\"") for cell in row] for row in _split(sample, delimiter)]
    except csv.Error:
        return 0, 0
    if delimiter == " ":  # Spaces beside another delimiter are padding.
        rows = [row for row in rows if not any(re.search(r"[;|]|^,|,$", cell) for cell in row)]
    timed = (row for row in rows if sum(map(looks_like_time, row)) > 1 and any(map(looks_like_number, row)))
    found = sum(1 for _ in timed)
    return found, 0 if found or delimiter == " " else sum(len(row) > 1 for row in rows)


def _gather(rows: Iterator[list[str]], name: str) -> tuple[pa.Array, np.ndarray]:
    """All cells in reading order, and the number in each row."""
    cells, widths, widest = [], [np.empty(0, np.int32)], 0
    while chunk := list(islice(rows, _CHUNK_ROWS)):
        nested = pa.array(chunk, pa.list_(pa.string()))
        cells.append(nested.flatten())
        widths.append(np.diff(nested.offsets.to_numpy()))
        widest = max(widest, int(widths[-1].max()))
        check_size(name, (len(cells) - 1) * _CHUNK_ROWS + len(chunk), widest)
    joined = pa.concat_arrays(cells) if cells else pa.array([], pa.string())
    return joined, np.concatenate(widths)


def _open_quote(name: str, data: bytes) -> PmleakError:
    odd = next((i for i, line in enumerate(_lines(data), 1) if line.count('"') % 2), None)
    if odd is None:
        return PmleakError(f"{name} is not a table of readings: it has a cell of extreme length.")
    return PmleakError(f"{name}, line {odd}: a quotation mark is not closed. Remove or close it.")


def _tokens(line: str) -> list[str]:
    return line.partition(";")[0].split()


def _is_calibration(sample: list[str]) -> bool:
    rows = [tokens for tokens in map(_tokens, sample) if tokens]
    if rows and not any(map(looks_like_time, rows[0])):
        if not re.fullmatch(r"(location|id|node|link)\S* time\S* value", " ".join(rows[0]), re.IGNORECASE):
            return False
        rows = rows[1:]
    return bool(rows) and len(rows[0]) in (2, 3) and all(map(looks_like_time, rows[0][-2:]))


def _calibration_table(data: bytes, name: str) -> Table:
    """Lines of location, time and value, as a long table. A line without a location keeps the last."""
    rows, lines, comments, location = [["location", "time [h]", "value"]], [0], "", None
    for number, line in enumerate(_lines(data), 1):
        tokens = _tokens(line)
        if location is None and not any(map(looks_like_time, tokens)):
            comments += line
            continue
        if not tokens:
            continue
        if len(tokens) == 3:
            location = tokens[0]
        # An unindented "40 3" under location 40 has lost its value: it is not a reading at 40 h.
        elif len(tokens) != 2 or location is None or (tokens[0] == location and not line[0].isspace()):
            raise PmleakError(
                f"{name}, line {number}: {line.strip()!r} is not a location, a time and a value. Only the "
                "location may be left blank, below a line that has one."
            )
        rows.append([location, *tokens[-2:]])
        lines.append(number)
    check_size(name, len(rows), 3)
    kinds = kinds_mentioned(comments)
    columns = [pa.array(column, pa.string()) for column in zip(*rows, strict=True)]
    heading = kinds.pop() if len(kinds) == 1 else ""
    return Table(name, columns, np.array(lines), delimiter=" ", heading=heading, comments=comments)
