"""Run benchmarks at a tiny size, to show that they still work. Their figures mean nothing.

python -m benchmarks.tiny [speed published.feng_song ...]

They share this process, since each would otherwise spend seconds on importing torch.
"""

import gc
import math
import os
import runpy
import sys
import tempfile
import traceback
import warnings
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

FOLDER = Path(__file__).parent
# A tiny run forks its processes, which torch can only bear with one thread and no GPU.
ENVIRONMENT = {"IUQ_TINY_BENCHMARKS": "1", "OMP_NUM_THREADS": "1", "CUDA_VISIBLE_DEVICES": ""}


def programs():
    """The benchmarks that can be run. A package's `__main__` stands for the modules in it."""
    packages = [path.parent.name for path in FOLDER.glob("*/__main__.py")]
    modules = [
        path.stem
        for path in FOLDER.glob("*.py")
        if '\nif __name__ == "__main__":' in path.read_text(encoding="utf-8")
    ]
    return sorted({*packages, *modules} - {"tiny"})


def cpu_seconds():
    """The processor time of this process, and of the processes it started that have ended."""
    return sum(os.times()[:4])


@contextmanager
def hurried():
    """Have the metamodel run fewer rounds, and stop each fit after its first step."""
    with (
        mock.patch.multiple("iuq_gp.kriging.fitting", _FLAT_STEPS=1, _FLAT_GAIN=math.inf),
        mock.patch("iuq_gp.kriging.selection._HOPELESS", 0),
        mock.patch("iuq_gp.metamodel.recipes._LATER_ROUNDS", 1),
        mock.patch("iuq_gp.decisions.allocation._LATER_ROUNDS", 1),
    ):
        gc.freeze()  # the collector would otherwise keep searching everything that is imported
        yield


def run(name):
    if name == "pinned":  # it takes its size from its arguments
        with tempfile.TemporaryDirectory() as folder:
            for command in ("record", "check"):
                run_module(name, command, str(Path(folder, "pinned.json")), "named")
    elif name == "resilience":  # it must get the numbers that a process of its own gets
        run_module(name)
    else:
        with hurried():
            run_module(name)


def run_module(name, *arguments):
    """Run a benchmark as `python -m` would, and undo its changes to the environment."""
    with (
        mock.patch.dict(os.environ, ENVIRONMENT),
        mock.patch.object(sys, "argv", [name, *arguments]),
        # One data set has no standard error, and a tiny budget is inadequate.
        warnings.catch_warnings(action="ignore"),
    ):
        try:
            runpy.run_module(f"benchmarks.{name}", run_name="__main__", alter_sys=True)
        except SystemExit as stop:
            if stop.code:
                raise


def main(names):
    failed = []
    for name in names or programs():
        print(f"\n# {name}", flush=True)
        start = cpu_seconds()
        try:
            run(name)
        except (Exception, SystemExit):
            traceback.print_exc()
            failed.append(name)
        print(f"\n{name} took {cpu_seconds() - start:.1f} s of processor time.", flush=True)
    if failed:
        sys.exit(f"These benchmarks failed: {', '.join(failed)}.")


if __name__ == "__main__":
    main(sys.argv[1:])
