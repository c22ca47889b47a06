"""Values that are read together with whether they are censored."""

import pandas as pd
import pytest

import iuq_gp as iuq

from .warned import warns

PARTS = pd.DataFrame(
    {
        "hours": ["910", "n/a", "1400", "30"],
        "status": ["Failed", "failed", "In service", "FAILED "],
        "running": ["no", "no", "yes", "no"],
        "fitted": ["2024-01-01"] * 4,
        "removed": ["2024-01-03", "2024-01-05", "", "2024-01-02"],
    }
)


@pytest.mark.parametrize("censored", ["running", {"status": {"not": "failed"}}])
def test_the_mask_stays_aligned_when_a_row_is_skipped(censored):
    with warns("blank-cells", "hours", "row 2"):
        hours, mask = iuq.read_censored(PARTS, "hours", censored=censored)
    assert (hours.tolist(), mask.tolist()) == ([910, 1400, 30], [False, True, False])


def test_a_start_without_an_end_is_said_to_bias_the_durations():
    with warns("blank-end-times", "removed", "row 3"):
        iuq.read_durations(PARTS, "fitted", "removed")
    with warns("blank-end-times", "removed", "row 3"):
        days, _ = iuq.read_censored(PARTS, "fitted", "removed", censored="running", unit="d")
    assert days.tolist() == [2, 4, 1]


@pytest.mark.parametrize("censored", [None, {}, [True, False, True, False]])
def test_censored_is_a_column_or_conditions(censored):
    with pytest.raises(iuq.InputError, match="censored must be a column's name"):
        iuq.read_censored(PARTS, "hours", censored=censored)


def test_a_doubtful_mark_is_explained_by_what_each_option_reads():
    table = pd.DataFrame({"hours": ["6,654", "910"]})
    with pytest.raises(iuq.InputError, match=r"decimal='\.' if it means 6654"):
        iuq.read_column(table, "hours")
    assert iuq.read_column(table, "hours", decimal=".").tolist() == [6654, 910]


@pytest.mark.parametrize("event", ["status", {"status": 1}, {"status": {"not": 0}}])
def test_an_event_is_the_opposite_of_censoring(event):
    table = pd.DataFrame({"time": [8, 23, 149], "status": [1, 1, 0]})
    assert iuq.read_censored(table, "time", event=event)[1].tolist() == [False, False, True]
    with pytest.raises(iuq.InputError, match="not both"):
        iuq.read_censored(table, "time", event=event, censored="status")


def test_states_coded_1_and_2_need_a_condition():
    with pytest.raises(iuq.InputError, match=r"row 2.*event=\{'status': "):
        iuq.read_censored(pd.DataFrame({"t": [8, 9], "status": [1, 2]}), "t", event="status")


@pytest.mark.parametrize(
    ("name", "right", "wrong"),
    [
        *(
            (name, "event", "censored")
            for name in ("status", "DEATH_EVENT", "isFailed", "uncensored")
        ),
        *((name, "censored", "event") for name in ("censored", "Still running", "not failed")),
        ("censoring status", "censored", "event"),
    ],
)
def test_a_name_that_suggests_the_opposite(name, right, wrong):
    table = pd.DataFrame({"time": [8, 23, 149], name: [1, 1, 0]})
    with warns("censoring-reversed", name):
        iuq.read_censored(table, "time", **{wrong: name})
    iuq.read_censored(table, "time", **{right: name})
    iuq.read_censored(table, "time", **{wrong: {name: 1}})
