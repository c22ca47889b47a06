"""Tutorial-style models on every kind of workers: imported, in a script and in a notebook.

python -m benchmarks.tutorials
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import nbclient
from nbformat import v4

from ..sizes import some
from ..tables import header

ROOT = Path(__file__).parents[2]
DEFINITIONS = (Path(__file__).parent / "models.py").read_text(encoding="utf-8")
COMPARE = """
from benchmarks.tutorials.matrix import compare
if __name__ == "__main__":
    compare({!r}, [in_simpy, in_ciw, in_salabim])
"""


def run_script(text):
    with tempfile.TemporaryDirectory() as folder:
        script = Path(folder) / "script.py"
        script.write_text(text, encoding="utf-8")
        subprocess.run([sys.executable, script], check=True)


def main():
    os.environ["PYTHONPATH"] = str(ROOT)
    columns = ["Place", "Model", "Warnings", "Two processes", "Two threads", "Dask"]
    header("Against one worker", *columns)
    scripts = {"script": DEFINITIONS, "imported": "from benchmarks.tutorials.models import *\n"}
    for place, definitions in some(scripts.items()):
        run_script(definitions + COMPARE.format(place))
    cells = [v4.new_code_cell(DEFINITIONS), v4.new_code_cell(COMPARE.format("notebook"))]
    notebook = nbclient.execute(v4.new_notebook(cells=cells), cwd=ROOT)
    printed = [each.text for each in notebook.cells[-1].outputs if each.get("name") == "stdout"]
    print(*printed, sep="", end="")


if __name__ == "__main__":
    main()
