"""Frequency tables, and the pairing of columns by index."""

import numpy as np
import pandas as pd
import pytest

import iuq_gp as iuq
from iuq_gp.inputs.collection import InputSet

from .kinds import codes, seeded

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame({"hours": RNG.gamma(3, 2, 120), "day": np.arange(120) // 3})
FRAME["running"], FRAME["n"] = FRAME.hours > RNG.uniform(4, 20, 120), RNG.integers(0, 6, 120)


@pytest.mark.parametrize("family", ["auto", "gamma", "empirical"])
@pytest.mark.parametrize("options", [{}, {"censored": "running"}, {"by": "day"}])
def test_a_frequency_table_gives_what_the_repeated_values_give(family, options):
    def made(frame, **more):
        return iuq.Input(frame.hours, family, **{k: frame[v] for k, v in options.items()}, **more)

    table, repeated = made(FRAME, counts=FRAME.n), made(FRAME.loc[FRAME.index.repeat(FRAME.n)])
    assert repr(table) == repr(repeated)
    assert table.resample(5, seeded()).equal(repeated.resample(5, seeded()))


def test_frequency_tables_are_not_tested_for_order():
    first, second = (iuq.Input(FRAME.hours**p, "empirical", counts=FRAME.n) for p in (1, 2))
    assert codes(first=first, second=second) == []
    chosen = InputSet({str(p): iuq.Input(FRAME.hours**p, counts=FRAME.n) for p in (1, 2)})
    assert set(codes(**chosen.with_family_uncertainty())) == set(codes(**chosen))
    assert codes(repeated=iuq.Input(first.data, "empirical")) in (["autocorrelation"], ["trend"])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"counts": [1, 2]}, "2 numbers for 3 values"),
        ({"counts": [0.2, 0.3, 0.5]}, "whole number"),
        ({"counts": [4, -1, 2]}, "position 1"),
        ({"counts": [4, np.nan, 2]}, "missing"),
        ({"counts": [0, 1, 0]}, "at least 2"),
        ({"counts": [1e30, 1, 1]}, "limit is 10,000,000"),
        ({"counts": [2e6, 1, 1], "censored": [0, 0, 1]}, "limit with censored"),
        ({"counts": [0, 4, 4], "censored": [0, 1, 1]}, "no uncensored value"),
        ({"counts": [0, 4, 4], "by": ["a", "b", "b"]}, "single group in by, 'b'"),
    ],
)
def test_bad_counts_are_refused(options, words):
    with pytest.raises(iuq.InputError, match=words):
        iuq.Input([1.5, 2.5, 4.0], **options)


@pytest.mark.parametrize("option", [("censored", "running"), ("by", "day"), ("counts", "n")])
def test_series_are_paired_by_index(option):
    key, column = option
    rows = FRAME.sort_values("hours").iloc[10:]
    apart = iuq.Input(rows.hours, "gamma", **{key: FRAME[column]})
    together = iuq.Input(rows.hours, "gamma", **{key: rows[column].to_numpy()})
    assert apart.resample(5, seeded()).equal(together.resample(5, seeded()))


def test_joint_and_arrivals_pair_series_by_index():
    hours = FRAME.hours.sort_values()
    assert iuq.Joint({"a": hours, "b": 2 * FRAME.hours}).fitted[4] == pytest.approx(1)
    apart, together = (iuq.Arrivals(x, [0, 5, 40], by=FRAME.day) for x in (hours, FRAME.hours))
    assert apart.counts.equal(together.counts)


def test_sorting_the_values_makes_no_trend_among_their_groups():
    assert codes(x=iuq.Input(FRAME.hours.sort_values(), "empirical", by=FRAME.day)) == []


@pytest.mark.parametrize(
    ("hours", "by"),
    [
        (FRAME.hours.set_axis(FRAME.index + 1), None),
        (FRAME.hours.set_axis(FRAME.index // 2), None),
        (FRAME.hours.iloc[10:].reset_index(drop=True), None),
        (FRAME.hours.sort_values(), FRAME.day.to_numpy()),
    ],
)
def test_series_that_cannot_be_paired_are_refused(hours, by):
    with pytest.raises(iuq.InputError, match="indexes differ"):
        iuq.Input(hours, censored=FRAME.running, by=by)
