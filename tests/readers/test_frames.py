"""DataFrames in place of files, and the option that keeps only some rows."""

import datetime as dt
import io

import numpy as np
import pandas as pd
import pytest

from iuq_gp import read_column, read_durations, read_gaps, read_times
from iuq_gp.errors import InputError

from .warned import warns

STAMPS = pd.Series(pd.to_datetime(["2024-03-30 23:58", "2024-03-31 00:03", "2024-03-31 00:10"]))
CALLS = pd.read_csv(
    io.StringIO("""date,at,outcome,queued,talk
2024-05-13,1:00,AGENT,0,0:01:00
2024-05-13,10:00,AGENT,5,0:02:00
2024-05-13,11:00,HANG,30,
2024-05-13,16:00,PHANTOM,9,0:00:00
2024-05-13,23:00,HANG,0,
2024-05-14,0:30,AGENT,12,0:03:00
2024-05-14,10:30,Agent,0,0:04:00
2024-05-14,15:30,AGENT,7,0:05:00
2024-05-14,22:00,HANG,3,
2024-05-14,22:15,HANG,4,""")
).assign(n=range(10))


@pytest.mark.slow
@pytest.mark.parametrize(
    "stamps",
    [
        *(STAMPS.dt.as_unit(unit) for unit in ("s", "ms", "us", "ns")),
        *(STAMPS.astype(kind) for kind in (object, "category", "string")),
        STAMPS.dt.tz_localize("America/New_York"),
        STAMPS.dt.to_period("min"),
        pd.Series(list(STAMPS.to_numpy()), dtype=object),
    ],
)
@pytest.mark.filterwarnings("ignore:Dtype inference")  # set_index's own, in pandas 2
def test_stamps_of_any_type(stamps):
    frame = pd.DataFrame({"t": stamps, "x": 1}).set_axis([7, 7, 3])
    before = frame.copy()
    for table in (frame, frame.set_index("t"), frame.set_index(["x", "t"]), frame["t"]):
        assert read_gaps(table, "t", unit="min").tolist() == [5, 7]
        times, labels = read_times(table, "t", unit="min")
        assert times.tolist() == [1438, 3, 10]
        assert labels.tolist() == ["2024-03-30", "2024-03-31", "2024-03-31"]
    pd.testing.assert_frame_equal(frame, before)


def test_summer_time_counts_for_gaps():
    stamps = pd.to_datetime(["2024-03-31 01:59", "2024-03-31 03:01"]).tz_localize("Europe/Paris")
    assert read_gaps(pd.DataFrame({"x": 1}, index=stamps), "index").tolist() == [120]


def test_dates_and_times_as_objects():
    frame = pd.DataFrame({"on": STAMPS.dt.normalize(), "date": STAMPS.dt.date, "t": STAMPS.dt.time})
    frame["since"] = STAMPS - frame["on"]
    frame["parsed"] = pd.to_datetime(frame["t"].astype(str), format="%H:%M:%S")
    for column in [("on", "t"), ("date", "since"), ("date", "parsed"), "t", "parsed"]:
        assert read_gaps(frame, column, unit="min").tolist() == [5, 7]


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (pd.array([1.234, None, 850], dtype="Float64"), [1.234, 850]),
        (pd.array([3, None, 2**53], dtype="Int64"), [3, 2**53]),
        (pd.array([True, None, False], dtype="boolean"), [1, 0]),
        (pd.Categorical([0.1 + 0.2, None, 1e-9]), [0.1 + 0.2, 1e-9]),
        (np.array([0.5, np.nan, 2], dtype="float32"), [0.5, 2]),
        (pd.to_timedelta(["-1.5s", None, "26h"]), [-1.5, 93600]),
        (np.array([90, "NaT", 3], dtype="timedelta64[s]"), [90, 3]),
        (pd.Series([np.timedelta64(2, "m"), None, dt.timedelta(0, 45)], dtype=object), [120, 45]),
        (["1,5", None, 2.25], [1.5, 2.25]),
    ],
)
def test_values_of_any_type(values, expected):
    with warns("blank-cells", "x", "row 2"):
        assert read_column(pd.DataFrame({"x": values})).tolist() == expected


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (pd.DataFrame({"x": [1, np.inf]}), {}, "row 2.*finite"),
        (pd.DataFrame({"x": [1, [2, 3]]}), {}, "row 2"),
        (pd.DataFrame({"x": []}), {}, "no rows"),
        (pd.DataFrame({"xx": [1]}), {}, "Did you mean 'xx'"),
        (pd.DataFrame([[1, 2]], columns=["x", "x"]), {}, "0 or 1"),
        (pd.DataFrame({"x": [1]}), {"sheet": 0}, "takes no sheet="),
        ([1, 2], {}, "path or a DataFrame"),
    ],
)
def test_bad_frames(source, options, message):
    with pytest.raises(InputError, match=message):
        read_column(source, "x", **options)


@pytest.mark.parametrize(
    ("where", "rows"),
    [
        ({"outcome": "AGENT"}, [0, 1, 5, 6, 7]),
        ({"outcome": ["HANG", "PHANTOM"], "queued": {"at_least": 9}}, [2, 3]),
        ({"outcome": {"not": ["HANG", "AGENT"]}}, [3]),
        ({"queued": 0.0}, [0, 4, 6]),
        ({"queued": {"above": 0, "below": 5}}, [8, 9]),
        ({"talk": {"at_most": 120}}, [0, 1, 3]),
        ({"talk": ""}, [2, 4, 8, 9]),
        ({"date": dt.date(2024, 5, 14)}, [5, 6, 7, 8, 9]),
        ({"at": {"between": ["10:00", dt.time(16)]}}, [1, 2, 6, 7]),
        ({"at": {"between": ["11 pm", "1:00"]}}, [4, 5]),
        ({"at": {"between": ["16:00", "24:00"]}}, [3, 4, 8, 9]),
        (
            {"any": [{"queued": {"above": 8}}, {"outcome": "AGENT"}], "n": {"below": 5}},
            [0, 1, 2, 3],
        ),
    ],
)
def test_keeping_some_rows(where, rows, tmp_path):
    CALLS.to_csv(tmp_path / "calls.csv", index=False)
    for source in (CALLS, tmp_path / "calls.csv"):
        assert read_column(source, "n", where=where).tolist() == rows


def test_a_number_that_is_both_a_name_and_a_position():
    frame = pd.DataFrame({1: [5, 6], 0: [7, 8]})
    assert read_column(frame, "0", skip_rows=np.array([1, 9])).tolist() == [8]
    with pytest.raises(InputError, match="position or a name"):
        read_column(frame, 0)


def test_rows_that_are_left_out_need_no_value():
    assert read_column(CALLS, "talk", where={"outcome": "AGENT"}, unit="min").sum() == 15
    frame = pd.DataFrame({"a": [1, 5, "?"], "b": [3, 2, 1], "ok": [True, False, False]})
    assert read_durations(frame, "a", "b", where={"ok": True}).tolist() == [2]


@pytest.mark.parametrize(
    ("window", "arguments", "expected"),
    [
        (["10:00", "16:00"], [("date", "at")], [60, 300]),
        (["10:00", "16:00"], ["at"], [60, 300]),
        (["22:00", "2:00"], [("date", "at")], [90, 15]),
        (["22:00", "2:00"], ["at", "date"], [15]),
    ],
)
def test_no_gap_spans_the_hours_outside_a_window(window, arguments, expected):
    where = {"at": {"between": window}}
    assert read_gaps(CALLS, *arguments, where=where, unit="min").tolist() == expected


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ({"outcome": "AGNET"}, "'outcome'.*Did you mean 'AGENT'"),
        ({"outcome": {"not": "FANTOM"}}, "Did you mean 'PHANTOM'"),
        ({"outcom": "AGENT"}, "Did you mean 'outcome'"),
        ({"outcome": "PHANTOM", "queued": 0}, "no row that meets"),
        ({"queued": {"abov": 1}}, "Did you mean 'above'"),
        ({"queued": {"above": "1"}}, "a number"),
        ({"outcome": {"above": 1}}, "row 1.*not a finite number"),
        ({"outcome": []}, "list of values"),
        ({"at": {"between": [10, 16]}}, "times of day"),
        ({"at": {"between": ["10:00", "10:00"]}}, "times of day"),
        ("outcome == 'AGENT'", "map columns to conditions"),
    ],
)
def test_bad_conditions(where, message):
    with pytest.raises(InputError, match=message):
        read_column(CALLS, "n", where=where)
