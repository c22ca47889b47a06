"""From intervals to a decision: scenarios compared on shared resamples and shared draws.

`compare.py` is the algorithm. The scenarios run on one `joint_design`. Each has a surface, as has
the difference along each of the `edges` between them (`fits`), and `reconcile` makes one set of
predictions from those. A `goal` gives the verdict, and `allocation` places the next round where
that verdict is least sure.
"""

from .compare import compare_scenarios
from .result import ScenarioResult

__all__ = ["ScenarioResult", "compare_scenarios"]
