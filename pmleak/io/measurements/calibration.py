"""EPANET's calibration files."""

import re
from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from pmleak.errors import PmleakError
from pmleak.io.measurements.spellings import kinds_mentioned
from pmleak.io.measurements.table import Table, check_size, looks_like_time


def _tokens(line: str) -> list[str]:
    return line.partition(";")[0].split()


def is_calibration(sample: list[str]) -> bool:
    """Whether a file's first lines are those of a calibration file."""
    rows = [tokens for tokens in map(_tokens, sample) if tokens]
    if rows and not any(map(looks_like_time, rows[0])):
        if not re.fullmatch(r"(location|id|node|link)\S* time\S* value", " ".join(rows[0]), re.IGNORECASE):
            return False
        rows = rows[1:]
    return bool(rows) and len(rows[0]) in (2, 3) and all(map(looks_like_time, rows[0][-2:]))


def calibration_table(text: Iterable[str], name: str) -> Table:
    """Lines of location, time and value, as a long table. A line without a location keeps the last."""
    rows, lines, comments, location = [["location", "time [h]", "value"]], [0], "", None
    for number, line in enumerate(text, 1):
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
