import datetime as dt

import numpy as np
import pandas as pd
import pytest

import pmleak
from pmleak import PmleakError, PmleakWarning


def table(header, *times):
    return f"{header};J1\n" + "".join(f"{time};{58 + i / 100:.2f}\n" for i, time in enumerate(times))


def hours(obs):
    return list(obs.time / 3600)


@pytest.mark.parametrize(
    ("header", "times", "options"),
    [
        ("time", ["2024-03-13T00:00:00", "2024-03-14T13:30:00.000"], {}),
        ("time", ["2024/3/13", "2024/3/14 13:30"], {}),
        ("time", ["2024-03-12 24:00", "2024-03-14 13.30.00"], {}),
        ("time", ["13/03/2024 00:00", "14/03/2024 13:30"], {}),
        ("time", ["3/13/24 12:00 AM", "3/14/24 1:30\u202fPM"], {}),
        ("time", ["13-Mar-24 00:00", "Thu, 14 March 2024 13:30"], {}),
        ("time", ["Mar 13, 2024 12:00 a.m.", "March 14th 2024, 1:30 pm"], {}),
        ("time", ["20240313T000000", "20240314T133000"], {}),
        ("time", ["202403130000", "202403141330"], {}),
        ("time", ["45364", "45365,5625"], {}),
        ("time", ["2024-03-13 00:00+05:30", "2024-03-14 13:30 +0530"], {}),
        ("time", ["2024-03-12T22:00Z", "2024-03-14 11:30 UTC"], {"timezone": "Europe/Tallinn"}),
        ("time (UTC)", ["2024-03-12 22:00", "2024-03-14 11:30"], {"timezone": "+02:00"}),
        ("time", ["2024-03-12 22:00", "2024-03-14 11:30"], {"timezone": "EET", "units": {"time": "UTC"}}),
        ("time", ["1710288000", "1710423000"], {"timezone": "UTC"}),
        ("time", ["1710288000000", "1710423000000"], {"timezone": "UTC"}),
        ("Date;Time", ["13/03/2024;00:00", "14/03/2024;1:30 PM"], {}),
        ("Time;Date", ["0:00;2024-03-13", "13:30;2024-03-14"], {}),
        ("Date;Hour", ["2024-03-12;24", "2024-03-14;13,5"], {}),
        ("Date;Time", ["45364;0", "45365;0,5625"], {}),
    ],
)
def test_timestamps(read, header, times, options):
    obs = read(table(header, *times), **options)
    assert hours(obs) == [0, 37.5]
    assert obs.start == pd.Timestamp("2024-03-13")


@pytest.mark.parametrize(
    ("header", "times", "options"),
    [
        ("time", ["0", "37,5"], {}),
        ("hour of day", ["0", "37,5"], {}),
        ("time (h:mm)", ["0:00", "37:30"], {}),
        ("time", ["0", "37:30:00"], {}),
        ("time", ["0 days 00:00:00", "1 day, 13:30:00"], {}),
        ("time [min]", ["0", "2250"], {}),
        ("Time (s)", ["0", "135000"], {}),
        ("elapsed_seconds", ["0", "135000"], {}),
        ("days", ["0", "1,5625"], {}),
        ("time", ["0", "2250"], {"units": {"time": "min"}}),
    ],
)
def test_elapsed_times(read, header, times, options):
    obs = read(table(header, *times), **options)
    assert hours(obs) == [0, 37.5]
    assert obs.start is None


def test_time_unit_in_the_units_row(read):
    assert hours(read("time,J1\nmin,m\n0,58\n30,59\n")) == [0, 0.5]


def test_rounded_hours_land_on_whole_minutes(read):
    assert list(read(table("hour", "0,0833", "0,1667", "0,9999")).time) == [300, 600, 3600]


def test_date_only_on_each_days_first_row(read):
    assert hours(read(table("Date;Time", "2024-03-13;22:00", ";23:00", "2024-03-14;0:00", ";1:00"))) == [
        22,
        23,
        24,
        25,
    ]


@pytest.mark.parametrize(
    ("header", "date", "options", "month"),
    [
        ("time", "01/02/2024", {"dayfirst": True}, 2),
        ("time", "01/02/2024", {"dayfirst": False}, 1),
        ("time (dd/mm/yyyy)", "01/02/2024", {}, 2),
        ("MM/DD/YYYY", "01/02/2024", {}, 1),
        ("time", "01.02.2024", {}, 2),
        ("time", "02/02/2024", {}, 2),
        ("time", "2024-01-02", {"dayfirst": True}, 1),
    ],
)
def test_day_and_month_order(read, header, date, options, month):
    assert read(table(header, f"{date} 06:00"), **options).start.month == month


@pytest.mark.parametrize(
    ("header", "times", "options", "message"),
    [
        ("time", ["01/02/2024 06:00"], {}, "line 2, column 'time'.* 1 February or 2 January. Give dayfirst="),
        ("time", ["13/02/2024", "02/14/2024"], {}, "line 3.*has the month first, but '13/02/2024'"),
        ("time", ["02/14/2024"], {"dayfirst": True}, "line 2.*not a valid date with dayfirst=True"),
        ("time", ["24/01/02", "24/01/03"], {}, "may have its year first"),
        ("time", ["2023-02-29"], {}, "not a valid date"),
        ("time", ["2024-03-13 25:00"], {}, "not a valid time of day"),
        ("time", ["1:75"], {}, "not a valid time of day"),
        ("time", ["2024-03-13 10:00 CST"], {}, "no time zone that is known"),
        ("time", ["2024-03-13 10:00", "11"], {}, "line 3.*'11' is not a time"),
        ("time", ["0", "soon", "2"], {}, "line 3.*'soon' is not a time"),
        ("time", ["0", "", "2"], {}, "line 3.*the time is empty"),
        ("time", ["0", "3600", "7200"], {}, r"unlikely to be hours.*'time \[s\]'"),
        ("time", ["45364", "45365"], {}, "unlikely to be hours.*'excel'"),
        ("days", ["45364", "45365"], {}, "more than 30 years"),
        ("time [weeks]", ["0", "1"], {}, "does not go with the unit"),
        ("time [5 min]", ["0", "1"], {}, "does not go with the unit"),
        ("time [mm:ss]", ["0:00", "1:30"], {}, "does not go with the unit"),
        ("time [min]", ["0:00", "1:30"], {}, "does not go with the unit"),
        ("day;hour", ["1;0", "1;1"], {}, "not a date and a time of day"),
        (
            "time",
            ["2024-03-31 03:30"],
            {"timezone": "Europe/Tallinn"},
            "line 2.*does not exist in Europe/Tallinn",
        ),
        ("time", ["2024-01-10 10:00Z", "2024-01-10 13:00+02:00"], {}, "not those of one place.*timezone="),
        (
            "time",
            ["2024-03-13 10:00"],
            {"start": "2025-01-01"},
            "all are before model time zero. Check start=",
        ),
        ("time", ["2024-03-13 10:00"], {"start": "01/02/2024"}, "start=: .* could be 1 February"),
        ("time", ["0"], {"between": [5, 6]}, "all are outside between="),
    ],
)
def test_refused_times(read, header, times, options, message):
    with pytest.raises(PmleakError, match=message):
        read(table(header, *times), **options)


@pytest.mark.parametrize(
    ("times", "options", "message", "expected"),
    [
        (["2024-03-13T10:00Z"], {}, "are in UTC.*timezone=", [10]),
        (["0", "15", "30"], {}, "steps of 15 as hours", [0, 15, 30]),
        (["22:00", "23:00", "0:00", "1:00"], {}, "line 4: the time falls back at midnight", [0, 1, 22, 23]),
        (["2024-03-12 23:00", "2024-03-13 01:00"], {"start": "2024-03-13"}, "1 reading from before", [1]),
    ],
)
def test_doubted_times(read, times, options, message, expected):
    with pytest.warns(PmleakWarning, match=message):
        assert hours(read(table("time", *times), **options)) == expected


@pytest.mark.parametrize(
    "start",
    [
        "2024-03-11 00:00",
        "11 Mar 2024",
        dt.date(2024, 3, 11),
        pd.Timestamp("2024-03-11"),
        np.datetime64("2024-03-11"),
    ],
)
def test_start(read, start):
    assert hours(read(table("time", "2024-03-13 06:00"), start=start)) == [54]


def test_start_with_an_offset_sets_the_clock(read):
    assert hours(read(table("time", "2024-03-13T06:00Z"), start="2024-03-13 00:00+02:00")) == [8]
    with pytest.warns(PmleakWarning, match="follows the clock of start="):
        assert hours(read(table("time", "2024-03-31T06:00+03:00"), start="2024-03-31 00:00+02:00")) == [5]


def test_time_zero_is_at_the_start_clock_time(read, make_town):
    net = make_town("[TIMES]\nStart ClockTime 6 am\n")
    assert hours(read(table("time", "2024-03-13 08:00"), net=net)) == [2]
    assert hours(read(table("time", "8:00 AM", "1:00 AM"), net=net)) == [2, 19]
    with pytest.warns(PmleakWarning, match="put on the day before.*start="):
        assert hours(read(table("time", "2024-03-13 05:00", "2024-03-13 08:00"), net=net)) == [23, 26]


def test_time_zero_is_a_guess_under_patterns_of_several_days(read, make_town):
    net = make_town("[TIMES]\nPattern Timestep 7\n")
    with pytest.warns(PmleakWarning, match="Wednesday 2024-03-13 00:00.*span 7 days. Give start="):
        read(table("time", "2024-03-13 08:00"), net=net)
    assert hours(read(table("time", "2024-03-13 08:00"), net=net, start="2024-03-11")) == [56]


def test_dates_beside_hours_need_a_start(save, town):
    paths = [save(table("time", "2024-03-13 08:00"), "a.csv"), save(table("hour", "3"), "b.csv")]
    with pytest.raises(PmleakError, match=r"a.csv has dates and .*b.csv has hours.*start="):
        pmleak.read_observations(paths, town)
    assert hours(pmleak.read_observations(paths, town, start="2024-03-13")) == [3, 8]


def clock_forms(day):
    """Six hourly readings across a change of the clocks, as loggers stamp them."""
    local = pd.date_range(day, periods=6, freq="h", tz="Europe/Tallinn")
    zone = {"timezone": "Europe/Tallinn"}
    return [
        (table("time", *local), zone),
        (table("time", *local.strftime("%Y-%m-%d %H:%M %Z")), zone),
        (table("time", *local.tz_convert("UTC")), zone),
        (table("time", *local.tz_localize(None)), zone),
        (table("time [UTC+2]", *local.tz_convert("+02:00").tz_localize(None)), zone),
    ]


@pytest.mark.parametrize(("text", "options"), clock_forms("2024-03-31"))
def test_model_time_skips_an_hour_in_spring(read, text, options):
    assert hours(read(text, **options)) == [0, 1, 2, 4, 5, 6]


@pytest.mark.parametrize(("text", "options"), clock_forms("2024-10-27"))
@pytest.mark.parametrize("direction", [1, -1])
def test_second_pass_of_the_autumn_hour_is_dropped(read, text, options, direction):
    header, *rows = text.splitlines(keepends=True)
    obs = read(header + "".join(rows[::direction]), **options)
    assert hours(obs) == [0, 1, 2, 3, 4]
    assert list(obs.values) == [58, 58.01, 58.02, 58.03, 58.05]
    assert any("1 reading from the second pass" in note for note in obs.notes)


@pytest.mark.parametrize("day", ["2024-03-31", "2024-10-27"])
@pytest.mark.parametrize("form", [0, 1])
def test_offsets_without_a_zone_give_elapsed_time(read, day, form):
    with pytest.warns(PmleakWarning, match="daylight saving.*timezone="):
        assert hours(read(clock_forms(day)[form][0])) == [0, 1, 2, 3, 4, 5]


def test_fixed_offset_keeps_every_hour(read):
    assert hours(read(clock_forms("2024-10-27")[0][0], timezone="+03:00")) == [0, 1, 2, 3, 4, 5]


def test_repeated_hour_without_a_zone(read):
    with pytest.warns(PmleakWarning, match="second pass.*Give timezone="):
        assert hours(read(clock_forms("2024-10-27")[3][0])) == [0, 1, 2, 3, 4]
    with pytest.raises(PmleakError, match="Conflicting duplicates"):
        read(table("time", "2024-10-23 03:00", "2024-10-23 03:00"))


def test_between(read):
    text = table("time", "2024-03-13 10:00", "2024-03-14 10:00", "2024-03-15 00:00")
    obs = read(text, between=["2024-03-14", "2024-03-14"])
    assert hours(obs) == [34]
    assert "Dropped 2 readings outside between=." in obs.notes
    assert hours(read(text, between=[34, ""])) == [34, 48]


@pytest.mark.parametrize("width", ["1h", "60 min", 3600])
def test_average_stands_at_the_middle_of_each_period(read, width):
    obs = read("time,J1,P1\n0:00,58,20\n0:30,,24\n0:55,59,\n2:10,57,\n", average=width)
    assert hours(obs) == [0.5, 0.5, 2.5]
    assert list(obs.values) == [58.5, 22, 57]
    assert "Averaged 5 readings to 3" in obs.notes[-1]
