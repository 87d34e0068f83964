"""Random readings, saved with a random mix of every habit, come back as they were."""

import csv
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

import pmleak

START = pd.Timestamp("2024-06-12")
# Each sensor's usual reading, in the order that the reader gives them.
SENSORS = {
    ("pressure", "007"): 55, ("pressure", "7"): 56, ("pressure", "Jõe"): 60, ("head", "X"): 68,
    ("level", "T"): 3, ("flow", "P1"): 50, ("velocity", "P2"): 0.6, ("demand", "J1"): 20,
}  # fmt: skip
LENGTHS, FLOWS = {"m": 1, "ft": 0.3048}, {"L/s": 1, "m³/h": 1 / 3.6, "gpm": 0.0630901964, "L/h": 1 / 3600}
UNITS = {
    "pressure": LENGTHS | {"psi": 0.3048 / 0.4333}, "head": LENGTHS, "level": LENGTHS,
    "flow": FLOWS, "demand": FLOWS, "velocity": {"m/s": 1, "ft/s": 0.3048},
}  # fmt: skip
STAMPS = (
    "%Y-%m-%d %H:%M:%S",
    "%Y-%m-%dT%H:%M+03:00",
    "%d.%m.%Y %H:%M",
    "%d/%m/%Y %H:%M",
    "%m/%d/%Y %I:%M %p",
    "%d-%b-%y %H:%M",
)


def pick(rng, choices):
    return list(choices)[rng.integers(len(choices))]


def draw_rows(rng):
    """Rows of cells, and the readings in them."""
    minutes = np.r_[np.sort(rng.choice(1440, rng.integers(2, 12), replace=False)), 1507]
    sensors = [sensor for sensor in SENSORS if rng.random() < 0.6] or [("flow", "P1")]
    units = [pick(rng, UNITS[kind]) for kind, _ in sensors]
    sizes = np.array([UNITS[kind][unit] for (kind, _), unit in zip(sensors, units, strict=True)])
    usual = np.array([SENSORS[sensor] for sensor in sensors])
    cells = (usual / sizes * rng.uniform(0.95, 1.05, (len(minutes), len(sensors)))).round(4)
    cells[1:-1][rng.random((len(minutes) - 2, len(sensors))) < 0.2] = np.nan
    readings = [(60.0 * minutes[i], *sensors[j], cells[i, j] * sizes[j]) for i, j in np.argwhere(cells > 0)]

    stamp, gap = pick(rng, STAMPS), pick(rng, ["", "NaN", "n/a", "#N/A"])
    time_label, write_time = pick(
        rng,
        [
            ("Timestamp", lambda m: (START + pd.Timedelta(minutes=m)).strftime(stamp)),
            ("time", lambda m: f"{m // 60}:{m % 60:02}"),
            ("hour", lambda m: round(m / 60, 5)),
            ("time [s]", lambda m: 60.0 * m),
        ],
    )
    times = [write_time(int(m)) for m in minutes]
    values = [[gap if np.isnan(cell) else float(cell) for cell in row] for row in cells]
    case = pick(rng, [str, str.upper, str.title])
    names, order = [f"{case(kind)}:{element}" for kind, element in sensors], rng.permutation(len(sensors))
    if (shape := rng.integers(3)) == 0:
        header = [[time_label, "sensor", "value", "unit"]]
        body = [[t, names[j], row[j], units[j]] for t, row in zip(times, values, strict=True) for j in order]
    else:
        header = [[time_label, *(f"{names[j]} [{units[j]}]" if shape == 1 else names[j] for j in order)]]
        header += [["", *(units[j] for j in order)]] * int(shape == 2)
        body = [[t, *(row[j] for j in order)] for t, row in zip(times, values, strict=True)]
    body += [[]] * rng.integers(3) + body[: rng.integers(2)]
    title = [["Export of 14 June"], ["Site", "North"], []][: rng.integers(4)]
    return title + header + [body[i] for i in rng.permutation(len(body))], readings


def save_rows(rng, rows, folder):
    if rng.random() < 0.2:
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(path := folder / "log.xlsx")
        return path
    mark, pad, text = pick(rng, ".,"), pick(rng, ["", " "]), io.StringIO()
    quoting = pick(rng, [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    writer = csv.writer(
        text, delimiter=pick(rng, ",;\t"), quoting=quoting, lineterminator=pick(rng, ["\n", "\r\n"])
    )
    for row in rows:
        writer.writerow(pad + (f"{c:.5f}".replace(".", mark) if isinstance(c, float) else c) for c in row)
    (path := folder / "log.csv").write_bytes(
        text.getvalue().encode(pick(rng, ["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    )
    return path


@pytest.mark.filterwarnings("ignore:Readings are far from the model")  # They are random.
@pytest.mark.parametrize("seed", range(60))
def test_round_trip(seed, tmp_path, town):
    rng = np.random.default_rng(seed)
    rows, readings = draw_rows(rng)
    obs = pmleak.read_observations(save_rows(rng, rows, tmp_path), town)
    expected = pd.DataFrame(readings, columns=["time", "kind", "element", "value"])
    pd.testing.assert_frame_equal(obs.to_frame(), expected, rtol=1e-9, atol=0)
