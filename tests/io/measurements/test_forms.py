"""However a table is saved, it gives the same readings."""

import datetime as dt

import numpy as np
import openpyxl
import pandas as pd
import pytest

import pmleak
from pmleak import PmleakError, PmleakWarning

CLEAN = """time,pressure:007 [m],pressure:Jõe [m],flow:P1 [L/s]
2024-03-13 00:00,56.125,60.5,21.75
2024-03-13 01:00,56.25,,22
2024-03-13 13:30,55,59.125,54.5
"""
HEADER, *ROWS = CLEAN.splitlines()
BODY = "\n".join(ROWS) + "\n"
EXPECTED = pd.DataFrame(
    [
        (0.0, "pressure", "007", 56.125),
        (0.0, "pressure", "Jõe", 60.5),
        (0.0, "flow", "P1", 21.75),
        (3600.0, "pressure", "007", 56.25),
        (3600.0, "flow", "P1", 22.0),
        (48600.0, "pressure", "007", 55.0),
        (48600.0, "pressure", "Jõe", 59.125),
        (48600.0, "flow", "P1", 54.5),
    ],
    columns=["time", "kind", "element", "value"],
)
LONG = [(f"{t / 3600:g}", kind, element, value) for t, kind, element, value in EXPECTED.to_numpy()]


def lines(header, pattern, rows=LONG):
    return "\n".join([header, *(pattern.format(*row) for row in rows)]) + "\n"


def assert_clean(obs):
    pd.testing.assert_frame_equal(obs.to_frame(), EXPECTED)


FORMS = {
    "clean": CLEAN,
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16 tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without mark": CLEAN.encode("utf-16-be"),
    "cp1252": CLEAN.encode("cp1252"),
    "bare CR": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": CLEAN.replace(",", "\t").replace(".", ","),
    "quoted decimal commas": "".join(
        '"' + r.replace(",", '","').replace(".", ",") + '"\n' for r in [HEADER, *ROWS]
    ),
    "declared separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "bars": CLEAN.replace(",", " | "),
    "aligned": CLEAN.replace(",,", ",NaN,").replace(",", "   "),
    "title rows": "Logger export\n2024-03-14\nSite,7\nSerial,1234,,\n\n" + CLEAN,
    "comments": "# exported 2024\n" + CLEAN.replace("22\n", "22\n# battery changed, 3.6 V\n"),
    "units row": "time,007,Jõe,P1\n,m,[m],(L/s)\n" + BODY,
    "kinds above, units below": ",Pressure,,Flow\ntime,007,Jõe,P1\nlocal,m,m,l/s\n" + BODY,
    "empty rows": "\n,,,\n" + CLEAN.replace("\n", "\n\n,,,\n"),
    "empty columns": "".join(f",{row},,\n" for row in [HEADER, *ROWS]),
    "case and spaces": " TIME , Pressure : 007  [ M ] ,PRESSURE:JÕE(m), flow p1 l/s\n"
    + BODY.replace(",", " ,\xa0"),
    "line break in a header": 'time,"007\n[m]",Jõe,P1\n' + BODY,
    "bare IDs": "Zeitstempel,007,Jõe,P1\n" + BODY,
    "kept as text": 'time,="007",\'Jõe,P1\n' + BODY,
    "unnamed time": ",007,Jõe,P1\n" + BODY,
    "row numbers": f",{HEADER}\n" + "".join(f"{i},{row}\n" for i, row in enumerate(ROWS)),
    "remarks column": f"{HEADER},Remarks\n" + "".join(f"{row},fine\n" for row in ROWS),
    "unsorted": "\n".join([HEADER, ROWS[2], ROWS[0], ROWS[1], ""]),
    "joined exports": "\n".join(["Export", HEADER, *ROWS[:2], "Export", HEADER, *ROWS[1:], ""]),
    "totals": CLEAN + "Average,55.8,59.8,32.7\nEnd of report\n",
    "long": lines("hour,sensor,value", "{0},{1}:{2},{3}"),
    "long with kinds": lines("Type;ID;Time [h];Reading;Note", "{1};{2};{0};{3};x", LONG[::-1]),
    "long with units": lines("time,node_id,value,unit", "{0},{2},{3},"),
    "long by kind": "hour,id,pressure [m],flow [L/s]\n"
    + "".join(f"{t},{e},{v},\n" if k == "pressure" else f"{t},{e},,{v}\n" for t, k, e, v in LONG),
    **{
        f"gap as {text}": CLEAN.replace(",,", f",{text},")
        for text in ("NaN", "n/a", "#N/A", "--", "#DIV/0!", "inf")
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_saved_form_reads_like_the_clean_one(read, form):
    assert_clean(read(FORMS[form]))


def test_stated_encoding(read):
    assert_clean(read(CLEAN.encode("mac_roman"), encoding="mac_roman"))


def test_calibration_file_repeats_a_blank_location(read):
    text = (
        ";Location Time Value\n007 0 56.125\n  1:00 56.25 ;checked\n\n\t13.5 55\nJõe 0 60.5\n 13:30 59.125\n"
    )
    assert_clean(read(text + "P1 0 21.75\n1 22\n13.5 54.5\n", "field.dat"))


def test_calibration_comment_gives_the_kind(read):
    obs = read(";Measured heads\nX 0 68\n", "field.dat")
    assert obs.sensors == (("head", "X"),)
    assert "read as head" in obs.notes[0]


@pytest.mark.parametrize("text", [" 0 56\n", "7 0 56\n7 1\n", "7 0 56\n1 2 3 4\n"])
def test_damaged_calibration_line(read, text):
    with pytest.raises(PmleakError, match=r"field.dat, line \d: .* is not a location, a time and a value"):
        read(text, "field.dat")


def test_delimited_text_may_be_called_dat(read):
    assert_clean(read(CLEAN, "logger.dat"))


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        sheet.sheet_state = "hidden" if title == "old" else "visible"
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


TIMES = [
    dt.datetime(2024, 3, 13),
    dt.datetime(2024, 3, 13, 0, 59, 59, 995000),
    dt.datetime(2024, 3, 13, 13, 30),
]
CELLS = [[56.125, 60.5, 21.75], ["56,25", "#N/A", 22], [55, 59.125, 54.5]]


@pytest.mark.parametrize(
    "times",
    [
        TIMES,
        [45364, 45364.04167, 45364.5625],
        [TIMES[0], "2024-03-13 01:00", 45364.5625],
        [dt.time(0), dt.time(1), dt.timedelta(hours=13.5)],
    ],
)
def test_workbook(tmp_path, town, times):
    rows = [
        ["Export"],
        [],
        *([None, *row] for row in [HEADER.split(",")] + [[t, *c] for t, c in zip(times, CELLS, strict=True)]),
    ]
    path = workbook(
        tmp_path / "log.xlsx", about=[["Made by the works"]], data=rows, old=[["time", "J1"], [0, 1]]
    )
    obs = pmleak.read_observations(path, town)
    assert_clean(obs)
    assert any("hidden sheet 'old'" in note for note in obs.notes)


def test_sheet_names_give_kind_and_unit(tmp_path, town):
    sheets = {"Demands (L_h)": [["hour", "J1"], [0, 28800]], "Flows (m3_h)": [["hour", "P1"], [0, 72]]}
    path = workbook(tmp_path / "scada.xlsx", **sheets)
    obs = pmleak.read_observations(path, town)
    assert obs.labels == ("flow:P1", "demand:J1")
    assert obs.values == pytest.approx([20, 8])
    assert pmleak.read_observations(path, town, sheet="Flows (m3_h)").labels == ("flow:P1",)
    with pytest.raises(PmleakError, match=r"Unknown sheet 'Flows'.*Flows \(m3_h\)"):
        pmleak.read_observations(path, town, sheet="Flows")


def test_hours_beyond_a_day_in_a_time_cell(tmp_path, town):
    path = workbook(tmp_path / "log.xlsx", data=[["time", "J1"], [0.5, 58], [1, 59], [1.5, 58]])
    book = openpyxl.load_workbook(path)
    for cell in book.active["A"]:
        cell.number_format = "h:mm"
    book.save(path)
    assert list(pmleak.read_observations(path, town).times / 3600) == [12, 24, 36]


def test_id_stored_as_a_number(tmp_path, town, anytown):
    path = workbook(tmp_path / "log.xlsx", data=[["hour", 7], [0, 56]])
    with pytest.warns(PmleakWarning, match="may stand for any of 007, 7"):
        assert pmleak.read_observations(path, town).labels == ("pressure:7",)
    path = workbook(tmp_path / "log.xlsx", data=[["hour", "node", "value"], [0, 120.0, 40]])
    assert pmleak.read_observations(path, anytown).labels == ("pressure:120",)


def test_dataframes(save, town):
    frame = pd.read_csv(save(CLEAN))
    indexed = frame.set_index(pd.to_datetime(frame["time"])).drop(columns="time")
    by_kind = indexed.set_axis(
        pd.MultiIndex.from_tuples([("pressure", "007"), ("pressure", "Jõe"), ("flow", "P1")]), axis=1
    )
    for source in (
        frame,
        frame.iloc[::-1],
        frame.convert_dtypes(),
        indexed,
        indexed.rename_axis(None),
        indexed.tz_localize("Europe/Tallinn"),
        indexed.set_axis(indexed.index - indexed.index[0]),
        indexed.set_axis([0, 1, 13.5]),
        by_kind,
        [indexed[name] for name in indexed],
        EXPECTED,
    ):
        assert_clean(pmleak.read_observations(source, town))


def test_to_frame_reads_back_whatever_the_network_units(read, make_town):
    net = make_town("Units CMH\nPressure KPA\n")
    for hours in "0", "2":
        frame = read(f"hour,J1 [m],P1 [L/s]\n{hours},59,7\n", net=net).to_frame()
        pd.testing.assert_frame_equal(pmleak.read_observations(frame, net).to_frame(), frame)


def test_several_files_share_the_earliest_day(save, town):
    late = save("time,J1\n2024-03-15 01:00,59\n", "late.csv")
    early = save("Datum;P1\n13.03.2024 06:00;60,5\n", "early.csv")
    obs = pmleak.read_observations([late, early], town)
    assert list(obs.time / 3600) == [6, 49]
    assert obs.start == pd.Timestamp("2024-03-13")


def test_gaps_are_counted(read):
    obs = read("hour,J1,Jõe\n0,59,\n1,n/a,60\n2,Bad,-1\n3,58,\n", missing=["bad", -1])
    assert list(obs.values) == [59, 60, 58]
    assert "5 missing readings (2 empty, 1 'n/a', 1 'Bad', 1 '-1')" in obs.notes[0]


def test_log_that_opens_with_a_long_gap(read):
    obs = read("hour,J1\n" + "".join(f"{hour},\n" for hour in range(300)) + "300,59\n")
    assert (list(obs.time), list(obs.values)) == ([300 * 3600], [59])


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        ("0;1.234,5\n1;987", {}, [1234.5, 987]),
        ("0;1 234,5\n1;1.001", {}, [1234.5, 1001]),
        ("0;1'234.5\n1;1,001", {}, [1234.5, 1001]),
        ("0;959.912\n1;957.81\n2;1,234", {}, [959.912, 957.81, 1234]),
        ("0;959,912\n1;957,81\n2;1.234", {}, [959.912, 957.81, 1234]),
        ("0;1,234\n1;2,345", {}, [1.234, 2.345]),
        ("0;1.234\n1;2.345", {}, [1.234, 2.345]),
        ("0;1.234\n1;987", {"decimal": ","}, [1234, 987]),
        ("0;1.234\n1;987", {"decimal": "."}, [1.234, 987]),
        ("0,5;1.234\n1;987", {}, [1234, 987]),
        ("0;−1,5e2\n1;+,5", {}, [-150, 0.5]),
    ],
)
def test_decimal_and_thousands_marks(read, cells, options, expected):
    obs = read(f"hour;flow:P5 [L/h]\n{cells}\n", **options)
    np.testing.assert_allclose(obs.values * 3600, expected)


def test_pressures_show_the_decimal_mark_of_their_table(read):
    assert list(read("hour\tP1\tJ1\n0\t21,500\t58,155\n").values) == [58.155, 21.5]


def test_quoted_delimiter_and_line_numbers_below_a_cell_of_two_lines(read):
    with pytest.raises(PmleakError, match="line 4, column 'J1': 'high' is not a number"):
        read('"Works, north\nend"\nhour,J1\n0,high\n1,58\n')
