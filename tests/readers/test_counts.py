"""Tables in which a row stands for several observations, or for a period's arrivals."""

import numpy as np
import pandas as pd
import pytest

import iuq_gp as iuq

from .warned import warns

LIFE = pd.DataFrame(
    {
        "hours": [150, 340, 560, 800, 800],
        "failed": [1, 1, 1, 1, 0],
        "quantity": [2, 0, 3, 1, 14],
        "fitted": ["8:00", "8:07", "8:31", "9:02", "9:44"],
        "removed": ["8:30", "9:00", "9:10", "9:15", "11:00"],
    }
)
CALLS = pd.DataFrame(
    {
        "from": [f"2024-05-{day} {hour}:00" for day in (13, 14) for hour in (8, 9, 10)],
        "calls": [100, 240, 60, 120, 220, 0],
    }
)


@pytest.mark.parametrize(
    "read",
    [
        lambda table, **count: iuq.read_column(table, "hours", **count),
        lambda table, **count: iuq.read_column(table, "hours", where={"failed": 1}, **count),
        lambda table, **count: iuq.read_censored(table, "hours", event="failed", **count),
        lambda table, **count: iuq.read_durations(table, "fitted", "removed", **count),
        lambda table, **count: iuq.read_gaps(table, "fitted", **count),
        lambda table, **count: iuq.read_times(table, "fitted", "failed", **count),
    ],
)
def test_a_count_repeats_its_row(read):
    repeated = LIFE.loc[LIFE.index.repeat(LIFE.quantity)].drop(columns="quantity")
    np.testing.assert_equal(read(LIFE, count="quantity"), read(repeated))


@pytest.mark.parametrize("count", [-1, 2.5, None, "n/a", "many", 1e12, 1e300, np.inf])
def test_a_bad_count_is_refused_by_its_row(count):
    with pytest.raises(iuq.InputError, match="row 2, column 'n'"):
        iuq.read_column(pd.DataFrame({"x": [1, 2, 3], "n": [4, count, 1]}), "x", count="n")


@pytest.mark.parametrize(
    ("count", "message"),
    [("x", "holds the observations"), ("none", "0 in every row"), ([1, 2], "one column")],
)
def test_a_bad_column_of_counts(count, message):
    with pytest.raises(iuq.InputError, match=message):
        iuq.read_column(pd.DataFrame({"x": [1, 2], "none": 0}), "x", count=count)


def test_a_frequency_table_with_a_total():
    table = pd.DataFrame({"nights": [1, 2, "over 2", "Total"], "n": [2, 1, 0, 3]})
    with warns("totals-skipped", "nights", "row 4"):
        assert iuq.read_column(table, "nights", count="n").tolist() == [1, 1, 2]


@pytest.mark.parametrize(
    ("edges", "counts", "codes"),
    [
        ([8, 9, 10, 11], [[100, 240, 60], [120, 220, 0]], set()),
        ([8, 9, 10], [[100, 240], [120, 220]], {"arrivals-outside-edges"}),
        ([8, 10, 11], [[340, 60], [340, 0]], {"rate-varies-within-period"}),
    ],
)
def test_arrivals_by_period(edges, counts, codes):
    times, days = iuq.read_times(CALLS, "from", count="calls", unit="h")
    arrivals = iuq.Arrivals(times, edges, by=days)
    assert arrivals.counts.tolist() == counts
    found = {warning.code for warning in arrivals.warnings("calls", 0.01)}
    assert found & {"arrivals-outside-edges", "rate-varies-within-period"} == codes


def test_periods_of_unequal_length():
    table = pd.DataFrame({"from": ["8:00", "10:00", "13:00"], "calls": [200, 90, 400]})
    times, _ = iuq.read_times(table, "from", count="calls", unit="h")
    edges = [8, 10, 13, 17]
    assert iuq.Arrivals(times, edges).fitted.tolist() == [100, 30, 100]
    for edges in ([8, 9, 17], [8, 10, 13, 15, 17]):
        with pytest.raises(iuq.InputError, match="cuts through"):
            iuq.Arrivals(times, edges)


@pytest.mark.parametrize("edges", [[8, 9.5, 11], [8.5, 11], [8, 10.5]])
def test_an_edge_may_not_cut_through_a_period(edges):
    times, _ = iuq.read_times(CALLS, "from", count="calls", unit="h")
    with pytest.raises(iuq.InputError, match="cuts through"):
        iuq.Arrivals(times, edges)


def test_counted_periods_have_no_gaps():
    with pytest.raises(iuq.InputError, match="read_times"):
        iuq.read_gaps(CALLS, "from", count="calls")


def test_a_day_on_which_nobody_came_is_pointed_out():
    with warns("empty-days", "calls", "1 of the 2"):
        iuq.read_times(CALLS.assign(calls=[3, 1, 2, 0, 0, 0]), "from", count="calls")


def test_a_busy_period_that_one_day_lacks_is_pointed_out():
    with warns("missing-periods", "from", "9:00"):
        iuq.read_times(CALLS, "from", count="calls", skip_rows=[2])
    iuq.read_times(CALLS.assign(calls=[1, 2, 1, 3, 1, 2]), "from", count="calls", skip_rows=[2])


def test_a_column_of_counts_that_was_not_named():
    with warns("counts-ignored", "quantity"):
        iuq.read_censored(LIFE, "hours", event="failed")
    with warns("counts-ignored", "Frequency"):
        iuq.read_column(pd.DataFrame({"x": [1, 2, 3, 4], "Frequency": [9, 4, 2, 1]}), "x")
    for read in (iuq.read_times, iuq.read_gaps):
        with warns("counts-ignored", "calls"):
            read(CALLS, "from")


def test_other_whole_numbers_are_no_counts():
    orders = pd.DataFrame({"minutes": [3, 5, 8, 9], "quantity": [1, 2, 6, 4]})
    assert len(iuq.read_column(orders, "minutes")) == 4
    assert len(iuq.read_column(orders.assign(count=[2, 7, 1, 3])[::-1].iloc[[0, 2, 1, 3]], 0)) == 4
    assert len(iuq.read_times(CALLS.rename(columns={"calls": "age"}), "from")[0]) == 6
    assert len(iuq.read_times(LIFE.rename(columns={"quantity": "calls"}), "fitted")[0]) == 5
