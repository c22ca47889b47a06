"""Logs with dates in columns of their own, labels, totals, 12-hour clocks and formats."""

import datetime as dt
import zipfile

import numpy as np
import openpyxl
import pytest

from iuq_gp import Arrivals, read_column, read_durations, read_gaps, read_times
from iuq_gp.errors import InputError

from .warned import warns

MAY = ["2024-05-13", "2024-05-13", "2024-05-14", "2024-05-14"]
CLOCK = ["9:00", "9:30", "9:10", "9:50"]


@pytest.fixture
def log(tmp_path):
    def write(**columns):
        rows = [columns, *zip(*columns.values(), strict=True)]
        path = tmp_path / "log.csv"
        path.write_text("".join(";".join(map(str, row)) + "\n" for row in rows), encoding="utf-8")
        return path

    return write


@pytest.fixture
def book(tmp_path):
    def write(*rows, merged=()):
        workbook = openpyxl.Workbook()
        for row in rows:
            workbook.active.append(row)
        for cells in merged:
            workbook.active.merge_cells(cells)
        workbook.save(tmp_path / "log.xlsx")
        return tmp_path / "log.xlsx"

    return write


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "dates"),
    [
        ("Date", MAY),
        ("Tanggal", ["13/05/2024", "13/05/2024", "14/05/2024", "14/05/2024"]),
        ("Kuupäev", ["E, 13.05.2024", "E, 13.05.2024", "T, 14.05.2024", "T, 14.05.2024"]),
        ("x", ["May 13, 2024", "", "May 14, 2024", ""]),
        ("Datum", ["13.5.24", "〃", "14.5.24", "〃"]),
        ("date", [45425, 45425, 45426, 45426]),
        ("when", [20240513, 20240513, 20240514, 20240514]),
        ("day", [f"{day} 00:00:00" for day in MAY]),
    ],
)
def test_dates_in_a_column_of_their_own(log, name, dates):
    path = log(**{name: dates}, Time=CLOCK)
    for column in ("time", (name, "time"), [0, 1]):
        times, labels = read_times(path, column, unit="min")
        assert times.tolist() == [540, 570, 550, 590]
        assert labels.tolist() == MAY
    assert read_gaps(path, "time", by=name, unit="min").tolist() == [30, 40]
    assert read_gaps(path, (name, "time"), unit="min").tolist() == [30, 1420, 40]
    with warns("gaps-span-days", "Time", repr(name), "23.7 hours"):
        assert read_gaps(path, "time", unit="min").tolist() == [30, 1420, 40]
    assert read_gaps(path, "time", by=[], unit="min").tolist() == [10, 20, 20]


@pytest.mark.parametrize(
    ("name", "days"),
    [
        ("x", ["Mon", "Mon", "Tue", "Tue"]),
        ("Hari", [1, 1, 2, 2]),
        ("x", ["6 May", "", "7 May", ""]),
    ],
)
def test_days_without_a_full_date_are_pointed_out(log, name, days):
    for times in (CLOCK, [0, 30, 10, 50]):
        for read in (read_times, read_gaps):
            with warns("event-dates-ignored", "t", repr(name)):
                read(log(**{name: days}, t=times), "t")


def test_arrivals_see_the_empty_days_between_the_labels(log):
    for spelling in ("%Y-%m-%d", "%d/%m/%Y", "%y%m%d"):
        dates = [dt.date(2024, 5, day).strftime(spelling) for day in (2, 2, 6, 6, 10, 10)]
        path = log(date=dates, t=["9:00", "9:30"] * 3)
        for by in (None, "date"):
            times, labels = read_times(path, "t", by, unit="h")
            found = Arrivals(times, [9, 10], by=labels).warnings("calls", 0.01)
            assert "uncounted-days" in [warning.code for warning in found]


def test_a_clock_that_starts_again_is_pointed_out(log):
    with warns("read-as-one-day", "t", "row 5"):
        read_times(log(t=["8:00", "9:00", "10:00", "8:10", "9:10", "10:10"]), "t")


def test_other_dates_have_no_bearing(log):
    path = log(
        born=["1950-02-01", "1988-07-30", "1991-01-15", "2001-12-24"],
        booked=["2024-05-02", "2024-04-11", "2024-05-09", "2024-03-01"],
        id=[34536, 34537, 34538, 34539],
        start=["9:00", "9:10", "9:30", "9:50"],
        end=["9:05", "9:20", "9:45", "9:51"],
    )
    assert read_gaps(path, "start", unit="min").tolist() == [10, 20, 20]
    assert read_times(path, "start")[1] is None
    assert read_durations(path, "start", "end", unit="min").tolist() == [5, 10, 15, 1]


@pytest.mark.parametrize(
    "columns",
    [
        {"a": "2024-05-06", "b": "09:00", "c": "2024-05-08", "d": "12:00"},
        {"b": "09:00", "a": "6 May 2024", "d": "12:00", "c": "8 May 2024"},
        {"DateB": 45418, "DateD": 45420, "b": "9:00", "d": "12:00"},
        {"Datum b": "6.5.2024", "Datum d": "8.5.2024", "b": "9:00", "d": "12:00"},
    ],
)
def test_a_stay_of_several_days(log, columns):
    path = log(**{name: [cell] for name, cell in columns.items()})
    assert read_durations(path, "b", "d", unit="h").tolist() == [51]


def test_pairs_in_durations(log):
    path = log(a=["2024-05-06"], c=["2024-05-08"], b=["23:00"], d=["1:00"], e=["2024-05-09 0:00"])
    assert read_durations(path, ("a", "b"), ["c", "d"], unit="h").tolist() == [26]
    assert read_durations(path, ("a", "b"), ("a", "d"), unit="h").tolist() == [2]
    assert read_durations(path, ("a", "b"), "e", unit="h").tolist() == [49]
    with warns("duration-dates-ignored", "b", "'a'", "'c'"):
        read_durations(path, ("a", "b"), "d")
    assert read_durations(log(a=MAY[:1], b=["23:00"], d=["1:00"]), ("a", "b"), "d") == [7200]


def test_dates_that_may_or_may_not_belong_to_durations(log):
    with warns("duration-dates-ignored", "b"):
        read_durations(log(a=MAY[:1], b=[9.5], c=MAY[3:], d=[12.25]), "b", "d", unit="h")
    path = log(a=MAY[:2], b=CLOCK[:2], c=[MAY[3], ""], d=CLOCK[2:])
    for columns in (["b", "d"], [("a", "b"), ("c", "d")]):
        with pytest.raises(InputError, match=r"row 3, column 'c'.*blank"):
            read_durations(path, *columns)


def test_two_days_sorted_by_the_clock(log):
    with warns("event-dates-ignored", "t", "'x'"):
        read_times(log(x=MAY[1:3] * 2, t=sorted(CLOCK)), "t")


def test_a_format_without_a_year_runs_into_the_next(log):
    path = log(id=[1, 2], t=["Dec 31 23:00", "Jan 01 01:00"])
    assert read_gaps(path, "t", format="%b %d %H:%M").tolist() == [7200]


@pytest.mark.parametrize("column", [("a", "b", "c"), (), 1.5, ("b", "a"), ("a", "c"), ("b", "b")])
def test_bad_pairs(log, column):
    with pytest.raises(InputError):
        read_gaps(log(a=MAY, b=CLOCK, c=MAY), column)


@pytest.mark.slow
@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize(
    "clock",
    [
        ["11:40", "12:20", "12:50", "01:05", "01:30"],
        ["8:00", "9:30", "11:00", "3:00", "5:00", "6:30"],
        ["12:50", "1:05"],
    ],
)
def test_a_twelve_hour_clock(log, clock, direction):
    clock = clock[:: direction if len(clock) > 2 else 1]
    path = log(d=[MAY[0]] * len(clock), t=clock, both=[f"{MAY[0]} {time}" for time in clock])
    for read in (read_gaps, read_times):
        for arguments in (["t"], ["t", "d"], [("d", "t")], ["both"]):
            with pytest.raises(InputError, match=r"12-hour clock.*clock='24h'"):
                read(path, *arguments)
    assert len(read_gaps(path, "both", clock="24h")) == len(clock) - 1


def test_am_and_pm_in_the_next_column(log):
    path = log(t=["11:30", "12:30", "2:00"], half=["AM", "PM", "p.m."])
    assert read_times(path, "t", unit="h")[0].tolist() == [11.5, 12.5, 14]


def test_a_twelve_hour_clock_in_durations(log):
    for day in ("", "2024-05-06 "):
        with pytest.raises(InputError, match="12-hour"):
            read_durations(log(a=[day + "12:50"], b=[day + "1:05"]), "a", "b")


@pytest.mark.parametrize(
    "rows",
    [
        [f"2024-05-13 {time}" for time in ("23:40", "23:55", "0:05", "0:30")],
        [f"{year}-01-02 9:{n}0" for n, year in enumerate([2024, 2024, 2024, 2023, 2024, 2024])],
        ["11:40 am", "12:20 pm", "12:50 pm", "1:00 pm", "1:10 pm", "1:20"],
    ],
)
def test_a_reading_that_breaks_the_order_of_the_rows(log, rows):
    with warns("time-out-of-order", "t"):
        read_gaps(log(t=rows), "t")


def test_the_order_of_the_rows_settles_day_and_month(log):
    for dates in (["11/01", "12/01", "01/02"], ["01/11", "01/12", "02/01"]):
        path = log(t=[f"{date}/2024 8:00" for date in dates])
        assert read_gaps(path, "t", unit="d").tolist() == [1, 20]
    sorted_as_text = ["01/02", "01/03", "02/02"]
    with pytest.raises(InputError, match="date_order="):
        read_gaps(log(t=[f"{date}/2024 8:00" for date in sorted_as_text]), "t")


def test_dates_that_a_spreadsheet_swapped_where_it_could(book):
    cells = [dt.datetime(2024, 11, 1, 8), dt.datetime(2024, 12, 1, 8), "13/01/2024 8:00"]
    with warns("day-and-month-swapped", "t"):
        read_gaps(book(["t"], *([cell] for cell in [*cells, "14/01/2024 8:00"])), "t")


@pytest.mark.parametrize(
    "labels",
    [
        ["North", "north", "North "],
        ["Gate 1", "gate_01", "GATE-1"],
        ["Süd", "Sud", "süd."],
        ["2024-05-13", "13 May 2024", "13/05/2024"],
    ],
)
def test_near_equal_labels_are_one_group(log, labels):
    with warns("similar-labels-merged", "g", labels[0], labels[1]):
        assert read_gaps(log(g=labels, t=[1, 2, 4]), "t", by="g").tolist() == [1, 2]


@pytest.mark.parametrize("labels", [("A+", "A-"), ("1-11", "11-1"), ("1", "-1"), ("1.1", "1.01")])
def test_other_labels_stay_apart(log, labels):
    assert read_gaps(log(g=labels * 2, t=[1, 2, 4, 8]), "t", by="g").sum() == 9


def test_a_label_in_the_first_row_of_its_block(log):
    with warns("labels-filled-down", "g", "row 3"):
        assert read_gaps(log(g=["a", "", "b", ""], t=[1, 2, 4, 8]), "t", "g").tolist() == [1, 4]
    with warns("blank-cells", "g", "row 4"):
        assert read_gaps(log(g=["a", "a", "", "b"], t=[1, 2, 4, 8]), "t", "g").tolist() == [1]


@pytest.mark.slow
def test_merged_cells(book):
    rows = [["gate", "t", "fee"], ["N", 1, 2.5], [None, 2], ["S", 4, 3], [None, 8, 4], [None, 9, 5]]
    path = book(*rows, merged=["A2:A3", "A4:A6", "C2:C3"])
    assert read_gaps(path, "t", by="gate").tolist() == [1, 4, 1]
    assert read_column(path, "t", where={"gate": "S"}).tolist() == [4, 8, 9]
    with warns("merged-cells", "fee", "row 2"):
        assert read_column(path, "fee").tolist() == [2.5, 2.5, 3, 4, 5]


def test_a_record_that_is_two_rows_high_counts_once(book):
    path = book(["a", "x"], [1, 3], [], [2, 5], [], merged=["A2:A3", "B2:B3", "A4:A5", "B4:B5"])
    assert read_column(path, "x").tolist() == [3, 5]


def test_formulas_without_a_value(book, tmp_path):
    path = book(["g", "t", "x"], ["a", 1, 3], ['="a"', 2, "=B3*2"], ["a", 4, 5])
    assert read_column(path, "t").tolist() == [1, 2, 4]
    assert read_column(path, "x", where={"t": [1, 4]}).tolist() == [3, 5]
    for call in ({"column": "x"}, {"by": "g"}, {"where": {"g": "a"}}, {"column": ("g", "t")}):
        with pytest.raises(InputError, match=r"row 3.*recalculate"):
            read_gaps(path, **{"column": "t"} | call)

    def with_result(cell):
        with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "new.xlsx", "w") as new:
            for name in old.namelist():
                xml = old.read(name).decode().replace("<v />", "<v/>").replace("<v></v>", "<v/>")
                xml = xml.replace('<c r="C3"><f>B3*2</f><v/>', cell)
                new.writestr(name, xml.replace('<f>"a"</f><v/>', '<f>"a"</f><v>0</v>'))
        return read_column(tmp_path / "new.xlsx", "x").tolist()

    assert with_result('<c r="C3"><f>B3*2</f><v>4</v>') == [3, 4, 5]
    with warns("blank-cells", "x", "row 3"):
        assert with_result('<c r="C3" t="str"><f>B3*2</f><v></v>') == [3, 5]
    with pytest.raises(InputError, match="recalculate"):
        with_result('<c r="C3"><f>B3*2</f><v>0</v>')  # a writer's stand-in for every result


@pytest.mark.parametrize(
    "words",
    [
        ["good", "average", "poor", "average", "good", "average"],
        ["good", "poor", "good", "poor", "good", "average"],
        ["average", "good", "poor", "good", "average", "average"],
        ["partial", "total", "partial", "total", "partial", "total"],
        ["Total hip", "Knee", "Total knee", "Hand", "Foot", "Total hip"],
    ],
)
def test_a_word_alone_makes_no_total(log, words):
    values = [3, 9, 4, 12, 2, 11]
    assert read_column(log(rating=words, x=values), "x").tolist() == values
    assert read_column(log(x=values, rating=words), "x").tolist() == values


@pytest.mark.parametrize(
    ("words", "values", "rows"),
    [
        (["N", "N", "N Total", "S", "S", "S Total"], [3, 9, 12, 4, 1, 5], "rows 4, 7"),
        (["a", "b", "Average", "c", "d", "Average"], [3, 9, 6, 4, 1, 2.5], "rows 4, 7"),
        (["Total", "a", "b", "c", "d"], [17, 3, 9, 4, 1], "row 2"),
        (["good", "average", "poor", "average", "average"], [3, 9, 4, 1, 4.25], "row 6"),
        (["a", "b", "Max", "Max", "Average"], [3, 9, 4, 1, 7], "row 6"),
        (["a", "b", "c", "d", "Mean wait"], [3, 9, 4, 1, 4.3], "row 6"),
    ],
)
def test_a_total_is_known_by_its_value_or_its_place(log, words, values, rows):
    with warns("totals-skipped", "x", rows):
        assert read_column(log(g=words, x=values), "x").tolist() == [3, 9, 4, 1]


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("1-02:00:00", 26 * 3600),
        ("12-00:30", 12 * 86400 + 1800),
        ("0+00:01:30", 90),
        ("1d02:00:00", 26 * 3600),
        ("09:00:00:500", 32400.5),
        ("2024-05-06 09:00:00:050", 32400.05),
    ],
)
def test_spellings_of_batch_systems_and_loggers(log, text, seconds):
    assert read_column(log(id=[1], t=[text]), "t").tolist() == [seconds]


@pytest.mark.parametrize(
    "spelling",
    [
        "%d/%b/%Y:%H:%M:%S %z",
        "%Y%m%d%H%M%S",
        "%H%M",
        "%j %Hh%Mm",
        "%b %d %H:%M:%S",
        "%y%d%m|%I%M%p",
    ],
)
def test_a_format_reads_any_spelling(log, spelling):
    stamps = [dt.datetime(2024, 5, 6, *time, tzinfo=dt.UTC) for time in [(1, 5), (13, 30)]]
    path = log(id=[1, 2], t=[stamp.strftime(spelling).lstrip("0") for stamp in stamps])
    assert read_gaps(path, "t", format=spelling, unit="min").tolist() == [745]
    assert read_times(path, "t", format=spelling, unit="min")[0].tolist() == [65, 810]


def test_a_format_for_a_pair(log, book):
    path = log(d=["05|13|24", "05|14|24"], t=["9h00m", "9h30m"], iso=MAY[1:3])
    assert read_gaps(path, ("d", "t"), format="%m|%d|%y %Hh%Mm", unit="h").tolist() == [24.5]
    assert read_gaps(path, ("d", "t"), format="%m|%d|%y", unit="h").tolist() == [24.5]
    assert read_gaps(path, ("iso", "t"), format="%Hh%Mm", unit="h").tolist() == [24.5]
    path = book(["d", "t"], [dt.date(2024, 5, 13), "9_00"], [dt.date(2024, 5, 14), "9_30"])
    assert read_gaps(path, ("d", "t"), format="%d.%m.%Y %H_%M", unit="h").tolist() == [24.5]


@pytest.mark.parametrize("spelling", ["%H.%M", "%Q", "%H:%H", "hh:mm", 5, "%I:%M", "%d:%H"])
def test_a_format_that_does_not_fit(log, spelling):
    with pytest.raises(InputError, match="format"):
        read_gaps(log(t=CLOCK), "t", format=spelling)


def test_groups_of_one_row_give_no_warning_from_numpy(log):
    path = log(g=["a", "b"], day=["Mon", "Tue"], t=["9:00", "9:30"])
    with pytest.raises(InputError, match="a gap needs two times"):
        read_gaps(path, "t", by="g")


@pytest.mark.slow
@pytest.mark.parametrize(
    "labels",
    [
        ["Total hip replacement", "Total knee replacement", "Hernia", "Appendix"],
        ["total", "partial"],
        ["average", "long", "short"],
        ["Average risk", "Sum insured", *"abcdefghijklmnopqrstuvwxyz"],
    ],
)
def test_a_label_that_recurs_among_the_data_is_no_total(log, labels):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        words, nights = rng.choice(labels, 200).tolist(), rng.integers(2, 6, 200).tolist()
        for ordered in (words, sorted(words)):
            assert read_column(log(kind=ordered, x=nights), "x").tolist() == nights
    with warns("totals-skipped", "x", "row 202"):
        path = log(kind=[*words, "Grand total"], x=[*nights, sum(nights)])
        assert read_column(path, "x").tolist() == nights
