import zipfile

import openpyxl
import pandas as pd
import pytest

import pmleak
from pmleak import PmleakError, PmleakWarning
from pmleak.io.measurements import sources, table


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "There are no readings in .*log.csv"),
        ("hour,J1\n", "There are no readings"),
        ("hour,J1,P1\n0,n/a,\n1,n/a,\n", "There are no readings"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR", "log.csv"),
        (b"PK\x03\x04 cut short", "Cannot read .*log.csv as a workbook"),
        ("0,58\n1,59\n", "line 1: the readings have no header"),
        ("J1,Jõe\n58,60\n", "the first column, 'J1', is a sensor"),
        ("hour,J1\n0,58\n1,5O.2\n", r"line 3, column 'J1': '5O.2' is not a number.*missing=\['5O.2'\]"),
        ("hour,J1\n0,58 m\n1,59 m\n", "line 2.*Move units to the header"),
        ("hour,J1\n0,58,5\n1,59,25\n", "line 2: '5' is in column 3, which has no header.*Decimal commas"),
        ('hour,J1\n0,"58\n1,59\n2,58\n', "line 2: a quotation mark is not closed"),
        ("hour J1 Jõe\n0 58 60\n1 60\n2 58 60\n", "line 3 has 2 cells where the header has 3"),
        ("hour,J1,Jõe\n0,58,60\nhour,Jõe,J1\n1,60,58\n", "line 3.*'hour' is not a time"),
        ("hour;P1\n0;1.234\n1;987\n", "line 2, column 'P1': '1.234' could be 1.234 or 1234. Give decimal="),
        ('hour,P1\n0,"1,234"\n', "could be 1.234 or 1234"),
        ("hour;P1\n0;1.234\n1;2,345\n", "line 3.*could be 2.345 or 2345"),
        ("hour\tP1\n0\t1,234\n", "could be 1.234 or 1234"),
        ("hour;J1\n0;58,946\n1;59.88\n", "line 2.*could be 58.946 or 58946"),
        ("hour;J1\n0;58,9\n1;59.8\n", "line 3.*another decimal mark than '58,9'"),
        ("hour,sensor,value\n0,J1,58\n1,,59\n", "line 3: the sensor's name is empty"),
        (
            "hour,J1\n0,58\n1,59\n0,57\n",
            r"pressure:J1 at 0 h is both 58 \(.*line 2\) and 57 \(.*line 4\).*duplicates=",
        ),
        ("hour,J1,j1\n0,58,57\n", "Conflicting duplicates"),
    ],
)
def test_refused_files(read, text, message):
    with pytest.raises(PmleakError, match=message):
        read(text)


@pytest.mark.parametrize(("rule", "value"), [("mean", 57.5), ("first", 58), ("last", 57)])
def test_rule_for_duplicates(read, rule, value):
    obs = read("hour,J1\n0,58\n1,59\n1,59\n0,57\n", duplicates=rule)
    assert list(obs.values) == [value, 59]
    assert obs.notes == ("Dropped 1 exact duplicate.", f"Merged 1 conflicting duplicate, keeping the {rule}.")


FIXED = "".join(f"{hour},{58 + hour / 20:.2f}\n" for hour in range(12))


@pytest.mark.parametrize(
    ("text", "message", "readings"),
    [
        ("hour,J1,Jõe\n0,58,60\n1,59,61\n2,5", "line 4: dropped this last line", 4),
        ("time,J1\n2024-03-13 00:00,58\n2024-03-1", "line 3: dropped this last line", 1),
        ("hour,J1\n0,58.1\n1,58.25\n2,58.3\n3,5", "line 5: dropped the last cell, '5'", 3),
        (f"hour,J1\n{FIXED}12,58.6", "dropped the last cell, '58.6'", 12),
        ("hour,J1,Jõe\n0,58\n1,59,61\n", "line 2 has 2 cells where the header has 3", 3),
        ("hour,J1,Jõe\n0,58,\n1,59,\n", "'Jõe' has no readings", 2),
        ("hour,J1,Jõe\n,High St,Mill Lane\n0,58,60\n", "line 2: skipped this row below the header", 2),
        ("hour,J1\n0,58\n1,-9999\n2,-9999.0\n", "line 3: 'J1' reads -9999, a sentinel.*Dropped 2", 1),
        ("hour,J1 [bar]\n0,5.8\n1,32767\n", "reads 32767, a sentinel", 1),
        (
            "hour,J1\n0,58\n1,5800\n2,58.5\n",
            "1 reading far beyond anything in the model, first 5800 at 1 h",
            3,
        ),
        (
            "hour,tag,value,status\n0,J1,58,192\n1,J1,59,24\n",
            "kept readings whose 'status' is '192', '24'",
            2,
        ),
    ],
)
def test_doubted_files(read, text, message, readings):
    with pytest.warns(PmleakWarning, match=message):
        obs = read(text)
    assert len(obs) == readings
    assert obs.notes


def test_nines_among_like_readings_are_no_sentinel(read):
    assert len(read("hour,P1 [L/min]\n0,1100\n1,999\n")) == 2


def test_quality_flags(read):
    obs = read("hour,tag,value,quality\n0,J1,58,Good\n1,J1,0,Bad\n2,J1,0,Stale\n", missing=["stale"])
    assert list(obs.values) == [58]
    assert "dropped 2 readings marked bad" in obs.notes[0]


def test_empty_file_among_others(save, town):
    with pytest.warns(PmleakWarning, match=r"b.csv: skipped"):
        assert len(pmleak.read_observations([save("hour,J1\n0,58\n"), save("hour,J1\n", "b.csv")], town)) == 1


@pytest.mark.parametrize(
    "options",
    [
        {"start": 5}, {"sensors": ["J1"]}, {"sensors": {"J1": {"elev": 3}}},
        {"sensors": {"J1": {"scale": 0}}},
        {"units": {"presure": "m"}}, {"units": {"flow": "bar"}}, {"units": {"time": "weeks"}},
        {"units": "bar"},
        {"kind": "ph"}, {"kind": {"other.csv": "flow"}}, {"dayfirst": "yes"}, {"timezone": "Mars/Olympus"},
        {"decimal": ";"}, {"missing": [[1]]}, {"duplicates": "max"}, {"average": "soon"}, {"average": 0},
        {"between": "today"}, {"between": ["2024-03-13", ""]}, {"sheet": 1}, {"encoding": "latin-99"},
    ],
    ids=str,
)  # fmt: skip
def test_bad_option_is_named(read, options):
    with pytest.raises(PmleakError, match=f"^{next(iter(options))}"):
        read("hour,J1\n0,58\n", **options)


def test_bad_arguments(town, tmp_path):
    for source, message in (
        (tmp_path / "no.csv", "Cannot read"),
        (tmp_path, "Cannot read"),
        ([], "empty list"),
        (3, "not int"),
        (pd.DataFrame(), "no readings"),
    ):
        with pytest.raises(PmleakError, match=message):
            pmleak.read_observations(source, town)
    with pytest.raises(PmleakError, match="net must be a Network"):
        pmleak.read_observations("log.csv", "town.inp")


def test_file_beyond_the_size_limit_is_refused_unread(tmp_path, town):
    with (path := tmp_path / "huge.csv").open("wb") as file:
        file.truncate(sources.MAX_FILE_BYTES + 1_000_000)
    with pytest.raises(PmleakError, match=r"huge.csv is 501 MB. The limit is 500 MB"):
        pmleak.read_observations(path, town)


def test_cell_limit(read, monkeypatch):
    monkeypatch.setattr(table, "MAX_CELLS", 5)
    with pytest.raises(PmleakError, match=r"too large.*The limit is 5 cells"):
        read("hour,J1\n0,58\n1,59\n")


def test_workbook_limits(tmp_path, town, monkeypatch):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1000000"] = "time", "stray"
    book.save(path := tmp_path / "log.xlsx")
    with pytest.raises(PmleakError, match="1,000,000 rows of 16,384 columns"):
        pmleak.read_observations(path, town)
    monkeypatch.setattr(sources, "MAX_UNPACKED_BYTES", 1_000_000)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("padding", bytes(2_000_000))
    with pytest.raises(PmleakError, match=r"unpacks to 2 MB. The limit is 1 MB"):
        pmleak.read_observations(path, town)


def test_pressure_that_drops_out_to_zero(read):
    with pytest.warns(PmleakWarning, match="1 reading far beyond anything in the model, first 0 at 1 h"):
        read("hour,J1\n0,58\n1,0\n2,58.5\n")
