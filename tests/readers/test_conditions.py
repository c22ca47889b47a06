"""Conditions on rows, where labels are blank or mistyped and bounds are amounts or dates."""

import datetime as dt

import pandas as pd
import pytest

from iuq_gp.errors import InputError
from iuq_gp.readers import read_censored, read_column

from .warned import warns


def numbered(**columns):
    frame = pd.DataFrame(columns)
    return frame.assign(row=range(len(frame)))


def rows(table, where, **options):
    return read_column(table, "row", where=where, **options).tolist()


def marks(table, censored):
    values, mask = read_censored(table, "row", censored=censored)
    return dict(zip(values.tolist(), mask.tolist(), strict=True))


@pytest.mark.parametrize("blank", ["", None, "n/a", "?"])
def test_a_blank_state_is_on_neither_side(blank):
    table = numbered(state=["failed", "running", blank, "failed"])
    for censored in ({"state": "running"}, {"state": {"not": "failed"}}):
        with warns("blank-cells", "state", "row 3"):
            assert marks(table, censored) == {0: False, 1: True, 3: False}
    assert marks(table, {"state": ["running", blank or ""]})[2]
    assert not marks(table, {"state": {"not": ["failed", blank or ""]}})[2]


def test_a_blank_amount_is_on_neither_side():
    with warns("blank-cells", "left", "row 3"):
        assert marks(numbered(left=[0, 4, None]), {"left": {"above": 0}}) == {0: False, 1: True}


def test_blanks_are_the_other_side_where_only_one_is_written():
    table = numbered(state=["running", "", "", ""], talk=[None, 30, 45, None])
    assert list(marks(table, {"state": "running"}).values()) == [True, False, False, False]
    assert list(marks(table, {"talk": {"above": 0}}).values()) == [False, True, True, False]


@pytest.mark.parametrize("typo", ["runing", "runnnig", "Runninng", "runming"])
def test_a_mistyped_label_is_pointed_out(typo):
    table = numbered(state=["failed", "running", typo, "running"])
    with warns("similar-label-not-matched", "state", typo, "row 3"):
        marks(table, {"state": "running"})
    with warns("similar-label-not-matched", "state", typo, "row 3"):
        rows(table, {"state": {"not": "running"}})
    assert marks(table, {"state": ["running", typo]})[2]
    assert rows(table, {"state": {"is": "running", "not": typo}}) == [1, 3]


@pytest.mark.parametrize(
    "labels",
    [("Ward A", "Ward B"), ("gate1", "gate2"), ("East", "West"), ("censored", "uncensored")],
)
def test_other_labels_are_no_typos(labels):
    assert rows(numbered(g=labels), {"g": labels[0]}) == [0]


def test_a_label_written_once_for_its_block():
    table = numbered(ward=["A", "", "", "B", "", ""], week=[1, None, None, 2, None, None])
    for where in ({"ward": "A"}, {"ward": {"not": "B"}}, {"week": 1}):
        with warns("labels-filled-down", next(iter(where))):
            assert rows(table, where) == [0, 1, 2]
    with warns("labels-filled-down", "ward"):
        assert rows(table[:3], {"ward": "A"}) == [0, 1, 2]
    with warns("labels-filled-down", "ward"):
        assert sum(marks(table, {"ward": "B"}).values()) == 3
    with warns("blank-cells", "week", "rows 2, 3, 5, 6"):
        rows(table, {"week": {"at_least": 2}})
    assert rows(table, {"ward": {"is": "A", "not": ""}}) == [0]


def test_a_blank_label_is_pointed_out_only_where_it_decides():
    table = numbered(ward=["A", "A", "", "B"], age=[70, 70, 20, 70])
    with warns("blank-cells", "ward", "row 3"):
        assert rows(table, {"ward": "A"}) == [0, 1]
    assert rows(table, {"ward": "A", "age": {"above": 65}}) == [0, 1]
    assert rows(table, {"any": [{"ward": "A"}, {"age": 20}]}) == [0, 1, 2]


def test_leading_zeros_tell_codes_apart_where_the_column_has_both():
    table = numbered(code=["0412", "412", "0412", "77"])
    for code, kept in [("0412", [0, 2]), ("412", [1])]:
        with warns("similar-label-not-matched", "code"):
            assert rows(table, {"code": code}) == kept
    assert rows(table, {"code": ["412", "0412"]}) == [0, 1, 2]
    assert rows(table, {"code": "0077"}) == [3]


def test_a_bound_on_the_observations_is_in_their_unit():
    table = pd.DataFrame({"took": [30, 1860, 3600, 3660], "age": [50, 70, 50, 50]})
    options = {"unit": "min", "number_unit": "s"}
    for where, kept in [
        ({"took": {"at_most": 60}}, [0.5, 31, 60]),
        ({"Took": {"below": 31}}, [0.5]),
        ({"age": {"above": 60}}, [31]),
    ]:
        assert read_column(table, "took", where=where, **options) == pytest.approx(kept)


@pytest.mark.parametrize(
    ("where", "kept"),
    [
        ({"wait": {"above": 4}, "kind": "call"}, [2]),
        ({"kind": "call", "wait": {"above": 4}}, [2]),
        ({"wait": {"above": 4, "not": "closed"}}, [2]),
        ({"at": {"between": ["9:00", "10:00"]}, "kind": "call"}, [0]),
        ({"any": [{"wait": {"above": 4}}, {"kind": "note"}]}, [1, 2]),
        ({"any": [{"wait": {"above": 4}}, {"wait": {"below": 4}}], "kind": "call"}, [0, 2]),
    ],
)
def test_a_bound_needs_no_number_in_rows_that_are_decided_otherwise(where, kept):
    table = numbered(
        kind=["call", "note", "call"], wait=[3, "closed", 5], at=["9:30", "all day", "11:00"]
    )
    assert rows(table, where) == kept
    mask = read_censored(table, "row", censored={"wait": {"above": 4}}, where={"kind": "call"})[1]
    assert mask.tolist() == [False, True]


@pytest.mark.parametrize("spelling", ["%Y-%m-%d", "%d/%m/%Y", "%Y%m%d", "%d %b %Y %H:%M", None])
def test_a_range_of_dates(spelling):
    stamps = pd.date_range("2024-01-30 09:00", periods=4)
    table = numbered(on=stamps.strftime(spelling) if spelling else stamps)
    for condition, kept in [
        ({"at_least": "2024-01-31", "at_most": dt.date(2024, 2, 1)}, [1, 2]),
        ({"above": "31 Jan 2024"}, [2, 3]),
        ({"below": pd.Timestamp("2024-01-31")}, [0]),
        ({"between": ["2024-01-31", "2024-02-02"]}, [1, 2]),
    ]:
        assert rows(table, {"on": condition}) == kept


def test_a_bound_with_a_date_and_a_time():
    table = numbered(on=["2024-01-30 09:00", "2024-01-30 15:00", "2024-01-31 09:00"])
    assert rows(table, {"on": {"above": dt.datetime(2024, 1, 30, 12)}}) == [1, 2]


def test_dates_in_a_range_must_be_clear():
    table = numbered(on=["01/02/2024", "02/02/2024"], at=["9:00", "9:30"])
    with pytest.raises(InputError, match="date_order="):
        rows(table, {"on": {"at_least": "2024-02-01"}})
    assert rows(table, {"on": {"at_least": "2024-02-01"}}, date_order="mdy") == [1]
    with pytest.raises(InputError, match="a date such as"):
        rows(table, {"on": {"at_least": "01/02/2024"}})
    with pytest.raises(InputError, match="has no date"):
        rows(table, {"at": {"at_least": "2024-02-01"}})
