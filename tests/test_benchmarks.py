"""Every benchmark still runs, at a tiny size."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.published.__main__ import PAPERS
from benchmarks.tiny import programs

ROOT = Path(__file__).parent.parent


def test_the_published_benchmark_runs_every_paper():
    files = {path.stem for path in ROOT.glob("benchmarks/published/[!_]*.py")}
    assert set(PAPERS) == files


@pytest.mark.slow
def test_every_benchmark_runs_at_a_tiny_size():
    command = [sys.executable, "-m", "benchmarks.tiny"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stderr

    # Each one's output lies between its name and the time that it took.
    outputs = dict(re.findall(r"^# (\w+)\n(.*?)^\1 took", done.stdout, re.M | re.S))
    assert [name for name in programs() if not re.search(r"\d", outputs[name])] == []
    # These two compare the results of different workers, which must agree at any size.
    assert "DIFFERENT" not in outputs["tutorials"]
    assert "False" not in outputs["resilience"]
