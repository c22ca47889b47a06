"""The built wheel, installed away from the checkout."""

import html
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import iuq_gp

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]


def python(*arguments, **options):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_demo_runs_from_the_wheel_beside_a_users_own_modules(tmp_path):
    site, home = tmp_path / "site", tmp_path / "home"
    python("-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT)
    (wheel,) = tmp_path.glob("*.whl")
    options = ["--no-deps", "--no-index", "--no-compile", "--target", site]
    python("-m", "pip", "install", *options, wheel, cwd=tmp_path)
    installed = {path.name for path in site.iterdir()} - {"bin"}
    assert installed == {"iuq_gp", f"iuq_gp-{iuq_gp.__version__}.dist-info"}
    assert "the iuq-gp contributors" in next(site.glob("*.dist-info/licenses/LICENSE")).read_text()

    home.mkdir()
    for name in ("simulators.py", "designs.py"):
        (home / name).write_text("raise SystemExit('The wrong module was imported.')")
    # The checkout's own iuq_gp would import those two, so a run that ends well is the wheel's.
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(home), str(site)])}
    environment["TMPDIR"] = str(tmp_path)
    printed = python(site / "bin" / "iuq", "demo", cwd=home, env=environment)
    (report,) = tmp_path.glob("iuq-demo-*/report.html")
    assert str(report) in printed
    assert re.search(r"Choose scenario .*?:", printed)[0] in html.unescape(
        report.read_text("utf-8")
    )
    rows = re.findall(r"agents +([\d.]+) +\[(.*?), (.*?)\] +(holds|misses)", printed)
    assert len(rows) == 4
    for *figures, verdict in rows:
        truth, low, high = map(float, figures)
        # The truth is printed to three places.
        near_an_end = min(abs(truth - low), abs(truth - high)) < 0.001
        assert near_an_end or (verdict == "holds") == (low <= truth <= high)
