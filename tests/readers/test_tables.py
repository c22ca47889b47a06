"""Files as people save them: encodings, separators, layouts, numbers and workbooks."""

import datetime as dt
import re

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from iuq_gp.errors import InputError
from iuq_gp.readers import read_column, read_durations, read_gaps, read_times

from .warned import warns

WAITS = [1.5, 1200.25, 7.0]
TABLE = "id,wait\n1,1.5\n2,1200.25\n3,7\n"


@pytest.fixture
def save(tmp_path):
    def write(text, encoding="utf-8"):
        path = tmp_path / "log.csv"
        path.write_bytes(text if isinstance(text, bytes) else text.encode(encoding))
        return path

    return write


@pytest.fixture
def save_book(tmp_path):
    def write(**sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "log.xlsx")
        return tmp_path / "log.xlsx"

    return write


@pytest.mark.parametrize(
    "text",
    [
        TABLE,
        TABLE.replace("\n", "\r"),
        TABLE.replace("\n", ",\r\n") + ",,\r\n",
        TABLE.replace(",", "\t"),
        TABLE.replace(",", " | "),
        TABLE.replace(",", "   "),
        "sep=;\nid;wait\n1;1,5\n2;1.200,25\n3;7\n",
        "id;wait\n1;1,5\n2;1\u00a0200,25\n3;7",
        'id,wait\n1,"1.5"\n2,"1,200.25"\n3,７\n',
        'wait\nExported,2024-03-01\n\nID, WAIT \n,(min)\n1,1.5\n\n2,1.20025e3\n3,"7"\n',
        "id,wait\n1,1.5\n# lunch\nid,wait\n2,1200.25\n3,7\n",
        'note,wait\n"two\nlines, here",1.5\n5" nail,1200.25\n,7\n',
        "wait\n1,5\n1200,25\n7\n",
        "# wait\n1.5\n1200.25\n7\n\n\n",
    ],
)
def test_dialects_give_the_clean_values(save, text):
    values = read_column(save(text), "wait")
    assert values.dtype == np.float64
    assert values.tolist() == WAITS


@pytest.mark.parametrize(
    "text",
    ["1.5\n1200.25\n7", "1,5\n1200,25\n7,0\n", "Study\n\nwait\n1.5\n1200.25\n7\n", TABLE],
)
def test_a_lone_column_needs_no_name(save, text):
    assert read_column(save(text)).tolist() == WAITS


def test_columns_by_position(save):
    assert read_column(save("4,15\n9,20\n"), 1).tolist() == [15, 20]


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("Durée", "utf-8-sig"),
        ("Durée", "utf-16"),
        ("Durée", "utf-16-be"),
        ("Durée", "utf-32"),
        ("Durée", "cp1252"),
        ("Durée", "mac_roman"),
        ("Čekání", "cp1250"),
        ("Время", "cp1251"),
        ("等待", "gbk"),
        ("待ち表", "cp932"),
    ],
)
def test_encodings(save, name, encoding):
    assert read_column(save(TABLE.replace("wait", name), encoding), name).tolist() == WAITS


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("x\n1.234\n2.500\n", {}, [1.234, 2.5]),
        ("x\n1,234\n2,500\n", {"decimal": ","}, [1.234, 2.5]),
        ("x\n1,234\n2,500\n", {"decimal": "."}, [1234, 2500]),
        ("x;y\n1,234;0,5\n2,500;1\n", {}, [1.234, 2.5]),
        ("x\n12%\n−3\n1'000\n", {}, [0.12, -3, 1000]),
        ("x\nno\nTRUE\nYes\n", {}, [0, 1, 1]),
        ("x\n3\n-99.0\n?\n4\n", {"missing": [-99, "?"]}, [3, 4]),
        ("x\n3\noops\n4\n", {"skip_rows": [3]}, [3, 4]),
        ("x\n30\n90\n", {"unit": "min"}, [30, 90]),
        ("x\n30\n90\n", {"unit": "h", "number_unit": "min"}, [0.5, 1.5]),
    ],
)
def test_numbers_and_options(save, text, options, expected):
    assert read_column(save(text), "x", **options).tolist() == pytest.approx(expected)


@settings(max_examples=40, deadline=None)
@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=5))
def test_floats_come_back_exactly(tmp_path_factory, values):
    path = tmp_path_factory.getbasetemp() / "floats.csv"
    path.write_text("id,x\n" + "".join(f"a,{value!r}\n" for value in values))
    assert read_column(path, "x").tolist() == values


@pytest.mark.parametrize(
    ("text", "column", "code", "subject", "rows"),
    [
        ("a,x\n1,3\n2,\n3,n/a\n4,5\n", "x", "blank-cells", "x", "rows 3, 4"),
        ("x\n\n3\n5\n", None, "blank-cells", "x", "row 2"),
        ("NaN\n3\n5\n", None, "blank-cells", "0", "row 1"),
        ("x\noops\n3\n5\n", None, "ambiguous-header", "oops", "row 2"),
        ("a,x\n1,3\n2,5\nTotal,8\n", "x", "totals-skipped", "x", "row 4"),
        ("x,a\n3,1\n5,2\n4,Mean\n5,Max\n", "x", "totals-skipped", "x", "rows 4, 5"),
        ("a,x,b\n1,3,1\n2,5\n", "x", "uneven-rows", "x", "row 3"),
        ("a,x,b\n1,3,5,\n2,5,\n", "x", "uneven-rows", "x", "row 2"),
        ("a,x\nwho came,how long\n1,3\n2,5\n", "x", "text-row-skipped", "x", "row 2"),
    ],
)
def test_nothing_is_skipped_silently(save, text, column, code, subject, rows):
    with warns(code, subject, rows):
        assert read_column(save(text), column).tolist() == [3, 5]


def test_a_person_called_max_is_no_statistic(save):
    assert read_column(save("who,x\nAnn,3\nMax,5\n"), "x").tolist() == [3, 5]


def test_an_unlabelled_total_is_pointed_out(save):
    with warns("unlabelled-total", "0", "row 6"):
        assert read_column(save("3\n1\n4\n1\n5\n14\n"))[-1] == 14


def test_a_file_longer_than_the_sample_of_its_layout(save):
    text = "a,x\n" + "".join(f"k,{n}\n" for n in range(1000)) + "Sum,499500\n"
    with warns("totals-skipped", "x", "row 1002"):
        assert read_column(save(text), "x").tolist() == list(range(1000))


def test_a_long_file_keeps_what_matters_in_its_unused_columns(save):
    dates = np.datetime64("2020-01-01") + np.arange(300)
    rows = [f"k,{n / 7},{day},9:00,{n}\n" for n, day in enumerate(dates)]
    path = save("".join(["a,b,date,t,x\n", *rows, "k,Average,,,149.5\n"]))
    with warns("totals-skipped", "x", "row 302"):
        assert read_column(path, "x").tolist() == list(range(300))
    assert read_times(path, "t", skip_rows=[302])[1].tolist() == list(map(str, dates))


@pytest.mark.parametrize(
    ("text", "column", "options", "message"),
    [
        ("x\n900\n1,234\n", "x", {}, r"row 3.*decimal='\.'"),
        ("a;x\n1;900\n2;1.234\n", "x", {}, "row 3.*decimal="),
        ("x\n1.5\n2,5\n", "x", {}, "row 3.*decimal mark"),
        ("a,x\n1,2\n2,3,5\n", "x", {}, "row 3: 3 fields.*separator="),
        ('x,a\n1,"open\n2,b\n3,c\n', "x", {}, "row 2: a quotation mark"),
        ("x\n1\ninf\n", "x", {}, "row 3.*finite"),
        ("#DIV/0!\n1\n2\n", None, {}, "row 1.*missing="),
        ("about 1.5\n1\n2\n", None, {}, r"row 1.*skip_rows=\[1\]"),
        ("1,5\n2,7\n3,4\n4,9\n", None, {}, "column=1"),
        ("a b\n1 500\n2 700\n", None, {}, "one number or two"),
        ("a,b\n5,7\n2\n", None, {}, "column=: 'a', 'b'"),
        ("x,x\n1,2\n", "x", {}, "0 or 1"),
        (TABLE, "wiat", {}, "Did you mean 'wait'"),
        ("1\n2\n", "x", {}, "no header"),
        ("x\n", "x", {}, "no rows"),
        ("", "x", {}, "empty"),
        (TABLE, "wait", {"sheet": "a"}, "no sheets"),
        (TABLE, "wait", {"seperator": ";"}, "Did you mean 'separator'"),
        (TABLE, "wait", {"unit": "week"}, "Unknown unit"),
        (TABLE, "wait", {"skip_rows": 2}, "list row numbers"),
        (b"x\n1\n\xe9\n", "x", {"encoding": "utf-8"}, "row 3.*encoding="),
        (b"\xd0\xcf\x11\xe0....", "x", {}, "xls"),
        (b"PK\x03\x04 cut off", "x", {}, "damaged"),
    ],
)
def test_errors_name_the_cause_and_the_cure(save, text, column, options, message):
    with pytest.raises(InputError, match=message):
        read_column(save(text), column, **options)


def test_absent_and_oversized_files(tmp_path):
    path = tmp_path / "log.csv"
    with pytest.raises(InputError, match=re.escape(str(path))):
        read_column(path)
    with path.open("wb") as file:
        file.truncate(10**9 + 1)
    with pytest.raises(InputError, match="1 GB"):
        read_column(path)
    path.unlink()


def test_workbook_cells(save_book):
    night = dt.datetime(2024, 3, 1, 23, 59)
    path = save_book(
        notes=[["Collected at the east gate"]],
        log=[
            ["Gate study"],
            [],
            [None, "In", "Out", "Took", "Weight"],
            [None, night, night + dt.timedelta(seconds=90), dt.time(0, 1, 30), 1.125],
            [None, "2024-03-02 00:04", "2 Mar 2024 0:05", dt.timedelta(hours=26), 850, "stray"],
        ],
    )
    assert read_durations(path, "in", "out").tolist() == [90, 60]
    assert read_gaps(path, "in", unit="min").tolist() == [5]
    assert read_column(path, "took").tolist() == [90, 26 * 3600]
    assert read_column(path, "weight").tolist() == [1.125, 850]
    assert read_times(path, "in")[1].tolist() == ["2024-03-01", "2024-03-02"]


def test_a_time_cell_past_24_hours(save_book):
    path = save_book(log=[["t"], [23.5 / 24], [24.5 / 24]])
    book = openpyxl.load_workbook(path)
    for cell in book.active["A"]:
        cell.number_format = "h:mm:ss"
    book.save(path)
    assert read_gaps(path, "t", unit="h").tolist() == [1]


def test_choosing_a_sheet(save_book):
    path = save_book(Mon=[["x"], [1]], Tue=[["x"], [2]])
    assert read_column(path, "x", sheet="tue").tolist() == [2]
    assert read_column(path, "x", sheet=0).tolist() == [1]
    with pytest.raises(InputError, match=r"'Mon', 'Tue'.*sheet="):
        read_column(path, "x")
    with pytest.raises(InputError, match="Did you mean 'Tue'"):
        read_column(path, "x", sheet="Tues")
