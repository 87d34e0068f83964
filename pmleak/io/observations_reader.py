"""Read measurement tables as `Observations`."""

import re
from typing import Any

import numpy as np
import pandas as pd

from pmleak.network.network import Network
from pmleak.network.observations import Observations


def read_observations(source: Any, net: Network, *, start: Any = None) -> Observations:
    """Read clean tables: time in the first column, and a column named ``kind:ID [unit]`` for each sensor."""
    sources = source if isinstance(source, list | tuple) else [source]
    frames = [
        s.set_index(s.columns[0]) if isinstance(s, pd.DataFrame) else pd.read_csv(s, index_col=0)
        for s in sources
    ]
    table = pd.concat(frames).groupby(level=0).first()
    if pd.api.types.is_numeric_dtype(table.index):
        seconds = table.index.to_numpy(float) * 3600
    else:
        stamps = pd.to_datetime(table.index)
        first = stamps.min().normalize() + pd.Timedelta(seconds=net.clock.start_clock)
        start = first if start is None else pd.Timestamp(start)
        seconds = (stamps - start).total_seconds().to_numpy()
    sensors, sizes = zip(*(_sensor(name, net) for name in table.columns), strict=True)
    grid = table.to_numpy(float) * sizes
    row, sensor = np.nonzero(~np.isnan(grid))
    return Observations(net, sensors, sensor, seconds[row], grid[row, sensor], start)


def _sensor(name: str, net: Network) -> tuple[tuple[str, str], float]:
    kind, element, unit = re.findall(r"^(?:(\w+):)?(\S+)(?: \[(.*)\])?$", name)[0]
    kind = kind or ("level" if element in net.tanks else "pressure" if element in net.nodes else "flow")
    units = net.units
    default = {"pressure": units.pressure, "flow": units.flow, "demand": units.flow}.get(kind, units.length)
    return (kind, element), {"": default, "m": 1.0, "l/s": 1.0, "m/s": 1.0, "m3/h": 1 / 3.6}[unit.lower()]
