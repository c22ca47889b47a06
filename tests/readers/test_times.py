"""Clock times, dates and durations in files, and logs out of order or past midnight."""

import datetime as dt
from itertools import pairwise, permutations

import numpy as np
import pytest

from iuq_gp.errors import InputError
from iuq_gp.readers import read_column, read_durations, read_gaps, read_times

from .warned import warns


@pytest.fixture
def log(tmp_path):
    def write(*rows, header="t"):
        path = tmp_path / "log.csv"
        path.write_text("\n".join([header, *rows]) + "\n", encoding="utf-8")
        return path

    return write


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("8:05:10", 29110),
        ("08:05:10,25", 29110.25),
        ("12:00:30 AM", 30),
        ("12:30 p.m.", 45000),
        ("1pm", 46800),
        ("1.30\u202fPM", 48600),
        ("16.28.33", 59313),
        ("8h30", 30600),
        ("26:00:00", 93600),
        ("-0:00:05", -5),
        ("1:30.5", 90.5),
        ("1h 2m 3s", 3723),
        ("1,5 min", 90),
        ("2 minutes and 5 seconds", 125),
        ("250ms", 0.25),
        ("1'30\"", 90),
        ("PT1M30S", 90),
        ("P1DT1H", 90000),
        ("0 days 00:01:30", 90),
        ("1 day, 1:00:00", 90000),
        ("1.01:00:00", 90000),
        ("2024-03-01 00:02:00", 120),
    ],
)
def test_spellings_of_a_time(log, text, seconds):
    assert read_column(log(text), "t").tolist() == [seconds]
    assert read_column(log(text)).tolist() == [seconds]


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y/%m/%d %H:%M",
        "%Y%m%dT%H%M%S",
        "%d/%m/%Y %H:%M:%S",
        "%m/%d/%y %I:%M %p",
        "%d.%m.%Y %H.%M.%S",
        "%d-%b-%y %H:%M",
        "%A, %B %d, %Y at %I:%M:%S %p",
        "%a %b %d %H:%M:%S %Y",
        "%a, %d %b %Y %H:%M:%S +0100",
        "%Y年%m月%d日 %H:%M",
    ],
)
def test_spellings_of_a_date_with_a_time(log, spelling):
    stamps = [dt.datetime(2024, 2, 28, 23, 58), dt.datetime(2024, 3, 1, 0, 3)]
    path = log(*(stamp.strftime(spelling) for stamp in stamps))
    assert read_gaps(path, "t", unit="min").tolist() == [24 * 60 + 5]
    times, labels = read_times(path, "t", unit="min")
    assert times.tolist() == [23 * 60 + 58, 3]
    assert labels.tolist() == ["2024-02-28", "2024-03-01"]


def test_afternoon_marked_before_the_time(log):
    assert read_gaps(log("2024/3/1 上午 11:30:00", "2024/3/1 下午 1:30:00"), "t").tolist() == [7200]


def test_iso_stamps_agree_with_other_spellings_and_with_datetime(log):
    offsets = np.sort(np.random.default_rng(0).integers(0, 5 * 86400_000, 300)).tolist()
    stamps = [dt.datetime(2023, 12, 29) + dt.timedelta(milliseconds=ms) for ms in offsets]
    expected = [(b - a).total_seconds() for a, b in pairwise(stamps)]
    for spelling in ("%Y-%m-%d %H:%M:%S.%f", "%d %b %Y %H:%M:%S.%f"):
        path = log(*(stamp.strftime(spelling) for stamp in stamps))
        assert read_gaps(path, "t").tolist() == pytest.approx(expected, abs=1e-9)


def test_offsets_count_for_gaps_but_not_for_the_time_of_day(log):
    path = log("2024-03-31T01:59:00+01:00", "2024-03-31T03:01:00+02:00")
    assert read_gaps(path, "t").tolist() == [120]
    assert read_times(path, "t", unit="min")[0].tolist() == [119, 181]


def test_date_order_is_needed_only_where_it_matters(log):
    path = log("01/02/2024 8:00", "01/02/2024 8:05")
    assert read_gaps(path, "t").tolist() == [300]
    assert read_times(path, "t")[1].tolist() == ["01/02/2024"] * 2


@pytest.mark.parametrize(
    ("rows", "options", "expected"),
    [
        (["01/02/2024 8:00", "02/02/2024 8:00"], {"date_order": "dmy"}, [86400]),
        (["01/02/2024 8:00", "02/02/2024 8:00"], {"date_order": "mdy"}, [31 * 86400]),
        (["24-03-01 8:00", "24-03-02 8:00"], {"date_order": "ymd"}, [86400]),
        (["58:10", "59:30"], {"clock": "m:ss"}, [80]),
        (["08.55", "9", "9.1"], {"clock": "h.mm"}, [300, 600]),
        (["12.01.15", "12.02.20"], {"clock": "h.mm"}, [65]),
        (["0855", "0905"], {"clock": "hhmm"}, [600]),
        (["45352.5", "45353.75"], {"number_unit": "d"}, [30 * 3600]),
        (["0.999305556", "0.000694444"], {"number_unit": "d"}, [120]),
        (["1709280000000", "1709280001500"], {"number_unit": "ms"}, [1.5]),
        (["0:05", "23:50", "23:55"], {"past_midnight": True}, [300, 600]),
        (["0:05", "23:50", "23:55"], {"past_midnight": False}, [85500, 300]),
        (["9:00", "0:00:00", "9:05"], {"missing": "0:00"}, [300]),
        (["0:00", "9:00", "9:05"], {"missing": []}, [9 * 3600, 300]),
    ],
)
def test_an_ambiguous_log_names_the_option_that_settles_it(log, rows, options, expected):
    (option,) = options
    with pytest.raises(InputError, match=rf"row \d.*{option}="):
        read_gaps(log(*rows), "t")
    assert read_gaps(log(*rows), "t", **options).tolist() == expected


def test_two_fields_may_be_hours_or_minutes_in_a_column(log):
    with pytest.raises(InputError, match=r"row 2.*clock="):
        read_column(log("1:30"), "t")
    assert read_column(log("1:30", "1:00:05"), "t", clock="m:ss").tolist() == [90, 3605]
    assert read_column(log("1:30"), "t", clock="h:mm", unit="h").tolist() == [1.5]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (["8:00", "8:61"], "row 3.*not a clock time"),
        (["8:00", "8:05", "12"], "row 4.*not a clock time"),
        (["2024-02-28 08:00:00", "2024-02-30 08:00:00"], "row 3.*not a clock time"),
        (["13/01/2024 8:00", "01/14/2024 8:00"], "date_order="),
        (["2024-03-01 8:00", "8:05"], "row 3.*no date"),
        (["2024-03-01 8:00Z", "2024-03-01 8:05"], "row 3.*time zone"),
        (["2024-03-01 08:00:00", "1970-01-01 00:00:00"], "row 3.*missing="),
        (["11:50", "12:55", "1:05", "1:20"], "row 4.*12-hour"),
        (["8:00"], "two times"),
    ],
)
def test_bad_logs(log, rows, message):
    with pytest.raises(InputError, match=message):
        read_gaps(log(*rows), "t")


def test_rows_in_any_order(log):
    for rows in permutations(["8:00", "8:01", "8:01", "9:30"]):
        assert read_gaps(log(*rows), "t", unit="min").tolist() == [1, 0, 89]
    assert read_gaps(log("7.5", "0", "2"), "t").tolist() == [2, 5.5]


def test_a_night_in_any_order_but_sorted(log):
    _sorted, *orders = permutations(["0:03", "0:10", "23:50", "23:58"])
    for rows in orders:
        assert read_gaps(log(*rows), "t", unit="min").tolist() == [8, 5, 7]


def test_a_night_shift_labelled_by_the_date_it_began(log):
    path = log("2024-03-01,23:50", "2024-03-01,0:03", header="date,t")
    assert read_gaps(path, "t", "date", unit="min").tolist() == [13]


def test_logs_of_several_days_without_dates(log):
    with warns("read-as-several-days", "t", "3 days"):
        gaps = read_gaps(log("20:00", "2:00", "9:00", "16:00", "23:00", "3:00"), "t", unit="h")
    assert gaps.tolist() == [6, 7, 7, 7, 4]
    with warns("read-as-one-day", "t", "row 5"):
        read_gaps(log("8:00", "9:00", "10:00", "8:10", "9:10", "10:10"), "t")


def test_no_gap_spans_two_periods(log):
    rows = ["10,9:00", "2,8:30", "10,9:04", "2,8:00", "3,7:00"]
    path = log(*rows, header="period,t")
    assert read_gaps(path, "t", "period", unit="min").tolist() == [30, 4]
    assert read_times(path, "t", "period")[1].tolist() == ["10", "2", "10", "2", "3"]
    assert read_times(path, "t")[1] is None


def test_a_whole_dated_day_listed_line_by_line(log):
    rows = ["a,7:00", "a,15:00", "a,23:00", "b,0:30", "b,8:00", "b,22:00"]
    path = log(*(f"990201,{row}" for row in rows), header="date,line,t")
    assert read_gaps(path, "t", "date", unit="h").tolist() == [6.5, 1, 7, 7, 1]
    assert read_gaps(path, "t", ["date", "line"], unit="h").tolist() == [8, 8, 7.5, 14]


def test_durations_past_midnight(log):
    path = log("23:58:00,0:01:00", "23:59:00,0:00:00", "0:00:00,0:02:00", header="a,b")
    assert read_durations(path, "a", "b", unit="min").tolist() == [3, 1, 2]
    with pytest.raises(InputError, match=r"row 2.*before its start"):
        read_durations(path, "a", "b", past_midnight=False)


@pytest.mark.parametrize("row", ["7:00:00,0:00:00", "0:00:00,17:00:00", "0:00:00,0:00:00"])
def test_a_marker_never_becomes_a_duration(log, row):
    path = log("7:00:00,7:02:00", row, header="a,b")
    with pytest.raises(InputError, match=r"row 3.*missing='0:00:00'"):
        read_durations(path, "a", "b")
    assert read_durations(path, "a", "b", missing="00:00:00").tolist() == [120]


def test_an_end_before_its_start(log):
    path = log("7:00,7:02", "18:00,8:00", header="a,b")
    with pytest.raises(InputError, match=r"row 3.*14.0 hours.*past_midnight=True"):
        read_durations(path, "a", "b")
    assert read_durations(path, "a", "b", past_midnight=True).tolist() == [120, 14 * 3600]
    with pytest.raises(InputError, match=r"row 2.*before its start"):
        read_durations(log("5,3", header="a,b"), "a", "b")


def test_zero_is_an_ordinary_duration(log):
    path = log(*["0:00:00"] * 5, "0:01:00", "0:02:00")
    assert read_column(path, "t").tolist() == [0] * 5 + [60, 120]
