"""`iuq demo`: the GI/G/1/50 study of Barton, Nelson and Xie (2013), on generated data."""

import tempfile
from pathlib import Path

import numpy as np

from ..errors import InputError
from .destinations import write_text

TRUE_VALUE = 4.147
"""The steady-state mean number in the system, at the distributions that generate the data."""

_OBSERVATIONS = 500
_STUDY = """\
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


def run_demo() -> None:
    """Run the study, and print its summary beside the true value."""
    print(
        "A queue with one server and room for 50 customers (Barton, Nelson and Xie 2013). Its\n"
        f"inputs are known only through {_OBSERVATIONS} generated arrival gaps and "
        f"{_OBSERVATIONS} service times.\n",
        flush=True,
    )
    # These load torch, which writing the template does not need.
    from ..methods.metamodel.result import MetamodelResult
    from ..results.summary import Section, as_text, bounds
    from .study import read_study

    with tempfile.TemporaryDirectory() as folder:
        result = read_study(write_demo(Path(folder))).run()
    assert isinstance(result, MetamodelResult)
    intervals = {
        "Counting input error": result.confidence_interval,
        "Taking the inputs as exact": result.conditional_interval,
    }
    table = [["Interval", "", "Holds the true value"]]
    for name, interval in intervals.items():
        holds = interval.low <= TRUE_VALUE <= interval.high
        table.append([name, bounds(interval), "yes" if holds else "no"])
    truth = f"At the distributions behind the data, the true steady-state mean is {TRUE_VALUE}."
    print(as_text([*result.sections(), Section("Against the true value", [truth], table)]))
    print("\nTo start a study of your own from this one: iuq demo --write my-study")
