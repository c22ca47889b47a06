"""A log in a random spelling reads back right, or is refused with its cause."""

import datetime as dt
import random
import warnings
from collections import Counter
from itertools import pairwise

import openpyxl
import pytest

from iuq_gp import read_durations, read_gaps, read_times
from iuq_gp.errors import InputError

pytestmark = pytest.mark.slow

DATES = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%d %b %Y", "%a %B %d %Y", "%Y%m%d"]
CLOCKS = ["%H:%M:%S", "%H:%M:%S:000", "%I:%M:%S %p", "%H.%M.%S", "%I:%M:%S"]
NAMES = [
    ["Date", "Time", "Out date", "Out time"],
    ["Datum Ankunft", "Ankunft", "Datum Ende", "Ende"],
    ["päev", "kell", "lõpupäev", "lõpp"],
]


def visits(rng):
    """Arrivals and departures during opening hours, over a few days."""
    first = dt.datetime(2024, 1, 1) + dt.timedelta(days=rng.randrange(366))
    for day in range(rng.randint(1, 4)):
        for second in sorted(rng.sample(range(8 * 3600, 17 * 3600), rng.randint(6, 12))):
            arrival = first + dt.timedelta(days=day, seconds=second)
            yield arrival, arrival + dt.timedelta(rng.choice([0, 0, 2]), rng.randrange(1, 3600))


def write(rng, log, folder):
    """The file, its columns of arrivals and departures, and the causes for which it may fail."""
    date, clock, names = rng.choice(DATES), rng.choice(CLOCKS), rng.choice(NAMES)
    rows = [[stamp.strftime(part) for stamp in visit for part in (date, clock)] for visit in log]
    layout = rng.choice(["joined", "pairs", "apart", "sparse"])
    if layout == "joined":
        rows = [["", f"{a} {b}", "", f"{c} {d}"] for a, b, c, d in rows]
    if layout == "sparse":
        for above, row in reversed(list(pairwise(rows))):
            row[0] = "" if row[0] == above[0] else row[0]
    columns = [tuple(names[:2]), tuple(names[2:])] if layout == "pairs" else names[1::2]
    rows = [*[["Front desk"], []] * rng.randint(0, 1), names, *rows]
    if rng.random() < 0.15:
        book, path = openpyxl.Workbook(), folder / "log.xlsx"
        for row in rows:
            book.active.append(row)
        book.save(path)
    else:
        text = rng.choice(["\n", "\r\n"]).join(map(rng.choice(",;\t").join, rows))
        path = folder / "log.csv"
        path.write_bytes(text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])))
    causes = []
    if clock == "%I:%M:%S":
        causes.append("12-hour")
    if "/" in date:
        causes.append("date_order=")
    return path, columns, causes


def outcomes(seed, folder):
    rng = random.Random(seed)
    log = list(visits(rng))[:: rng.choice([1, 1, -1])]
    path, (start, end), causes = write(rng, log, folder)
    arrivals = [arrival for arrival, _ in log]

    def days_and_times():
        times, labels = read_times(path, start)
        return [len(set() if labels is None else set(labels)) or 1, *times]

    clock = [3600 * time.hour + 60 * time.minute + time.second for time in arrivals]
    for read, truth in (
        (days_and_times, [len({time.date() for time in arrivals}), *clock]),
        (lambda: read_durations(path, start, end), [(b - a).total_seconds() for a, b in log]),
        (lambda: read_gaps(path, start), [(b - a).seconds for a, b in pairwise(sorted(arrivals))]),
    ):
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                values = list(read())
        except InputError as error:
            explained = any(cause in str(error) for cause in causes)
            yield "refused" if explained else f"seed {seed}: {error}"
            continue
        # Gaps over a night are right, and pointed out unless the call asked for the dates.
        codes = [each.message.code for each in caught if each.message.code != "gaps-span-days"]
        yield "right" if values == truth and not codes else f"seed {seed}: misread {codes}"


def test_a_log_in_a_random_spelling(tmp_path):
    counts = Counter(outcome for seed in range(120) for outcome in outcomes(seed, tmp_path))
    assert set(counts) == {"right", "refused"}
    assert counts["right"] > 2 * counts["refused"]
