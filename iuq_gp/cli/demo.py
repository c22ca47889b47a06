"""`iuq demo`: an example from a call log to a staffing decision, and a template of a study file."""

import heapq
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError
from .destinations import check_destinations, write_text

if TYPE_CHECKING:
    from ..decisions import ScenarioResult
    from ..report.text import Section

# The call centre behind the log. Times are in seconds.
_EDGES = 3600 * np.array([9, 11, 13, 15])  # of the periods of the day
_CALLS = (150, 230, 170)  # the expected number in each period
_TALK_SHAPE = 2.5
_MEAN_TALK = 180
_MEAN_PATIENCE = 300
_DAYS = 3
_AGENTS = 6

# The question: which staffing keeps the wait at most _WAIT for a share _TARGET of callers?
_STAFFING = range(5, 9)
_WAIT = 60
_TARGET = 0.9
_TRUE_DAYS = 500  # the days simulated with the true inputs, to find the true shares

_OBSERVATIONS = 500
_STUDY = """\
# The queue of Barton, Nelson and Xie (2013), on generated data. Its true mean is 4.147.
# Run this with: iuq run study.toml --report report.html
# Paths are relative to this file.
version = 1

[inputs.arrival]
file = "observations.csv"
column = "gap"  # from a log of arrival times: gaps = "arrived"
family = "gamma"  # leave it out to have one chosen

[inputs.service]
file = "observations.csv"
column = "service"  # from a log of times: durations = ["start", "end"]
family = "gamma"

[simulator]
name = "Queue"  # or your own, with no other keys: "my_model.py:model"
capacity = 50
warmup = 300
customers = 1000

[method]
name = "metamodel_bootstrap"
output = "number_in_system"
budget = 600  # replications
rng = 1  # the seed
"""


def write_demo(folder: Path) -> Path:
    """Write the study and its data into `folder`, replacing nothing. Returns the study's path."""
    generator = np.random.default_rng(1)
    gaps = generator.gamma(shape=2, scale=5 / 3, size=_OBSERVATIONS)
    services = generator.gamma(shape=3, scale=1, size=_OBSERVATIONS)
    rows = [f"{gap:.6f},{service:.6f}\n" for gap, service in zip(gaps, services, strict=True)]
    study = folder / "study.toml"
    contents = {study: _STUDY, folder / "observations.csv": "".join(["gap,service\n", *rows])}
    try:
        for path in contents:
            if path.exists():
                raise InputError(f"{path} exists already. Choose another folder.")
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {folder}: {error.strerror}.") from None
    for path, text in contents.items():
        write_text(path, text)
    return study


def run_demo(report: Path | None = None) -> None:
    """Choose a staffing level from a generated log, and print the answer beside the true values.

    The report is written to `report`, or by default to a temporary folder.
    """
    check_destinations({"--report": report}, [])
    import pandas as pd

    generator = np.random.default_rng(1)
    calls = [(day, *call) for day in range(_DAYS) for call in _simulate_day(_AGENTS, generator)]
    log = pd.DataFrame(calls, columns=["day", "called", "waited", "hung_up", "talked"])
    answered = log[~log.hung_up]
    queued = log[log.waited > 0]
    print(
        f"How many agents does a call centre need, if {_TARGET:.0%} of callers should wait at most "
        f"{_WAIT} seconds?\nA generated log holds {len(log):,} calls from {_DAYS} days, with a "
        f"rush at noon. {log.hung_up.sum():,} callers hung up;\nthe others' patience is only "
        "known to exceed their wait.\n",
        flush=True,
    )
    # These load torch, which writing the template does not need.
    from .. import Arrivals, Input, Share, compare_scenarios
    from ..report.text import as_text
    from ..simulators import Queue
    from .warning_log import collecting_warnings

    inputs = {
        "arrival": Arrivals(log.called, _EDGES, by=log.day),
        "service": Input(answered.talked, "gamma"),
        "patience": Input(queued.waited, "exponential", censored=~queued.hung_up),
    }
    day = float(np.ptp(_EDGES))
    staffing = {f"{n} agents": Queue(n, horizon=day, abandonment=True) for n in _STAFFING}
    outputs: list[str | Share] = [Share("each_wait", at_most=_WAIT), "abandoned"]
    with collecting_warnings():  # the summary shows any warning
        answer = compare_scenarios(
            staffing, inputs, output=outputs, at_least=_TARGET, budget=3000, rng=1
        )
    print(as_text([*answer.sections(), _against_the_truth(answer, generator)]), flush=True)

    report = report or Path(tempfile.mkdtemp(prefix="iuq-demo-"), "report.html")
    units = dict.fromkeys([*inputs, "each_wait"], "seconds") | {"abandoned": "share"}
    names = [f"share of callers who wait at most {_WAIT} seconds", "share who hang up"]
    page = answer.report(report, "How many agents?", units=units, names=names)
    print("\nThe report for a client:", page)
    print("To start a study of your own: iuq demo --write my-study")


def _simulate_day(
    agents: int, generator: np.random.Generator
) -> Iterator[tuple[float, float, bool, float]]:
    """Yield each call of one day: its time, its wait, whether it was abandoned, and its length."""
    periods = np.repeat(np.arange(len(_CALLS)), generator.poisson(_CALLS))
    times = np.sort(generator.uniform(_EDGES[periods], _EDGES[periods + 1]))
    patiences = generator.exponential(_MEAN_PATIENCE, len(times))
    talks = generator.gamma(_TALK_SHAPE, _MEAN_TALK / _TALK_SHAPE, len(times))
    free_at = [0.0] * agents
    for called, patience, talk in np.column_stack([times, patiences, talks]).tolist():
        if (wait := max(free_at[0] - called, 0.0)) > patience:
            yield called, patience, True, np.nan
        else:
            heapq.heapreplace(free_at, called + wait + talk)
            yield called, wait, False, talk


def _against_the_truth(answer: "ScenarioResult", generator: np.random.Generator) -> "Section":
    """A section of the summary that compares each scenario's intervals with its true share."""
    from ..report.text import Section, bounds

    table = [["Scenario", "True share", "Counting input error", "", "Ignoring it", ""]]
    for agents, (label, result) in zip(_STAFFING, answer.results.items(), strict=True):
        days = (_simulate_day(agents, generator) for _ in range(_TRUE_DAYS))
        truth = float(np.mean([call[1] <= _WAIT for day in days for call in day]))
        table.append([label, f"{truth:.3f}"])
        for ends in filter(None, (result.confidence_interval, result._usual_interval)):
            table[-1] += [bounds(ends), "holds" if ends.low <= truth <= ends.high else "misses"]
    source = (
        f"The true shares come from {_TRUE_DAYS} more days of the centre behind the log. Our "
        "interval is meant to hold them for 19 logs in 20; the narrow one needs a lucky log."
    )
    return Section("Against the truth", [source], table)
