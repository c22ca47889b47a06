"""Cells that look like something else: placeholders, dates as numbers, and clocks without hours."""

import datetime as dt

import numpy as np
import openpyxl
import pandas as pd
import pytest

from iuq_gp.errors import InputError
from iuq_gp.readers import read_column, read_durations, read_gaps, read_times

from .warned import warns


def column(*cells):
    return pd.DataFrame({"t": cells})


def stays(*ends, start="2024-01-29"):
    return pd.DataFrame({"in": start, "out": ends})


@pytest.mark.parametrize("marker", ["9999-12-31", "31/12/9999", dt.date.max, 99991231])
@pytest.mark.parametrize(
    "cell", ["9999-12-31", dt.datetime(9999, 12, 31), "12/31/9999", "9999-12-31T23:59:59", 99991231]
)
def test_a_date_marker_matches_by_value(cell, marker):
    table = stays("2024-02-02", cell)
    assert read_durations(table, "in", "out", unit="d", missing=marker).tolist() == [4]


@pytest.mark.parametrize(
    ("cells", "options"),
    [
        (["0:00:05", "12:00:00 AM", "00:00:00.000"], {"missing": "0:00"}),
        (["5.0", "9,999.00", "9999"], {"missing": 9999}),
        (["5,0", "9.999"], {"missing": 9999}),
    ],
)
def test_other_markers_match_by_value(cells, options):
    assert read_column(column(*cells), "t", **options).tolist() == [5]


def test_a_marker_that_is_a_real_date_needs_a_clear_order():
    table = stays("02/03/2024", "03/02/2024", start="01/02/2024")
    options = {"unit": "d", "missing": "2024-03-02"}
    with pytest.raises(InputError, match="date_order="):
        read_durations(table, "in", "out", **options)
    assert read_durations(table, "in", "out", date_order="dmy", **options).tolist() == [2]


def test_a_marker_in_a_format():
    table = stays("02|02|2024", "31|12|9999", start="29|01|2024")
    options = {"format": "%d|%m|%Y", "missing": "9999-12-31", "unit": "d"}
    assert read_durations(table, "in", "out", **options).tolist() == [4]


@pytest.mark.parametrize("cell", ["9999-12-31", "2999-01-01", "2099-12-31", "1753-01-01"])
@pytest.mark.parametrize("missing", [None, "?", [-99]])
def test_another_marker_does_not_hide_a_placeholder(cell, missing):
    with pytest.raises(InputError, match=r"row 2.*looks like a marker"):
        read_durations(stays("2024-02-02", cell), "in", "out", missing=missing)


def test_placeholders_among_numbers_and_clock_times():
    with pytest.raises(InputError, match=r"row 2.*looks like a marker"):
        read_durations(stays(45324, 2958465, start=45320), "in", "out", number_unit="d")
    with pytest.raises(InputError, match=r"row 2.*looks like a marker"):
        read_gaps(column(1709280000, 0, 1709280060), "t")
    with warns("possible-marker", "t", "row 2"):
        read_times(column("9:00", "0:00:00", "9:05", "?"), "t", missing="?")


@pytest.mark.parametrize(
    ("start", "end"),
    [
        (20240129, 20240202),
        ("20240129", "2024-02-02"),
        (202401290830, 202402020830),
        (20240129083000, 20240202083000),
    ],
)
def test_dates_written_as_one_number(start, end):
    assert read_durations(stays(end, start=start), "in", "out", unit="d").tolist() == [4]
    assert read_gaps(column(start, end), "t", unit="h").tolist() == [96]
    assert read_times(column(start, end), "t")[1].tolist() == ["2024-01-29", "2024-02-02"]


@pytest.mark.parametrize(
    ("start", "end", "spelling"),
    [(240129, 240202, "%y%m%d"), (29012024, 2022024, "%d%m%Y"), (1292024, 2022024, "%m%d%Y")],
)
def test_other_dates_without_separators_need_their_format(start, end, spelling):
    with pytest.raises(InputError, match=f"format='{spelling}'"):
        read_gaps(column(start, end), "t", unit="d")
    assert read_gaps(column(start, end), "t", unit="d", format=spelling).tolist() == [4]


@pytest.mark.parametrize(("unit", "scale"), [("s", 1), ("ms", 10**3), ("us", 10**6), ("ns", 10**9)])
def test_unix_times(unit, scale):
    stamps = [dt.datetime(2024, 3, day, hour, 30, tzinfo=dt.UTC) for day, hour in [(1, 8), (2, 9)]]
    table = column(*(int(stamp.timestamp()) * scale for stamp in stamps))
    with pytest.raises(InputError, match=f"Unix.*number_unit='{unit}'"):
        read_gaps(table, "t", unit="h")
    times, days = read_times(table, "t", unit="h", number_unit=unit)
    assert (times.tolist(), days.tolist()) == ([8.5, 9.5], ["2024-03-01", "2024-03-02"])
    where = {"t": {"at_least": "2024-03-02"}}
    assert read_times(table, "t", number_unit=unit, where=where)[0].tolist() == [9.5 * 3600]


def test_unix_seconds_need_no_option_for_a_result_in_seconds():
    assert read_times(column(86400 * 19800 + 90, 86400 * 19801 + 5), "t")[0].tolist() == [90, 5]


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize(("tenths", "options"), [(".0", {}), ("", {"clock": "m:ss"})])
def test_the_hour_turns(direction, tenths, options):
    table = column(*[cell + tenths for cell in ("58:10", "59:30", "00:45", "02:00")][::direction])
    with warns("times-without-hours", "t"):
        assert read_gaps(table, "t", **options).tolist() == [80, 75, 75]
    with warns("times-without-hours", "t"):
        assert np.ptp(read_times(table, "t", **options)[0]) == 230
    assert read_gaps(table, "t", past_midnight=False, **options).tolist() == [75, 3370, 80]


def test_the_hour_turns_within_a_duration():
    with warns("times-without-hours", "out", "row 2"):
        lengths = read_durations(stays("59:50.0", "00:45.0", start="59:30.0"), "in", "out")
    assert lengths.tolist() == [20, 75]


def test_a_stopwatch_in_order_has_no_turn():
    assert read_gaps(column("05:00.0", "50:00.0", "51:00.0"), "t").tolist() == [2700, 60]
    with warns("times-without-hours", "t"):
        read_gaps(column("20:00.0", "55:00.0", "40:00.0", "10:00.0"), "t")


def test_minutes_and_seconds_that_a_spreadsheet_took_for_hours_and_minutes(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["at", "took"])
    typed = [(1, 35, "h:mm"), (0, 50, "hh:mm"), (25, 10, "[h]:mm:ss"), (0, 5, "mm:ss")]
    for row, (hours, minutes, spelling) in enumerate(typed, start=2):
        book.active.cell(row, 1, dt.time(7 + row)).number_format = "h:mm"
        book.active.cell(row, 2, (hours + minutes / 60) / 24).number_format = spelling
    book.save(path := tmp_path / "log.xlsx")
    assert read_column(path, "took", clock="m:ss").tolist() == [95, 50, 1510, 300]
    where = {"at": {"between": ["9:00", "11:00"]}, "took": {"above": 60}}
    assert read_column(path, "took", clock="m:ss", where=where).tolist() == [95]
    assert read_column(path, "took")[0] == 5700


def test_a_clock_that_cannot_apply_is_pointed_out():
    with warns("clock-ignored", "t"):
        read_column(column(dt.time(1, 35), dt.time(0, 50)), "t", clock="m:ss")


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("id,late\n1,Y\n2,N\n3,y\n", "late"),
        ("who,late\nAnn,Y\nBo,N\nCy,Y\n", "late"),
        ("who,late\nAnn,t\nBo,f\nCy,t\n", "late"),
        ("late\nY\nN\nY\n", None),
        ("Y\nN\nY\n", None),
        ("y\n1\n0\n1\n", None),
        ("n,y\n5,1\n6,0\n7,1\n", 1),
    ],
)
def test_yes_and_no_as_letters(tmp_path, text, name):
    (path := tmp_path / "log.csv").write_text(text)
    assert read_column(path, name).tolist() == [1, 0, 1]
