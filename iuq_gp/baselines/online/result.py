"""The online method's present answer as a `Result`, and its plot over time."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from torch import Tensor

from ...report import plots
from ...results.result import RESULT_KEYS, Result
from ...stored import DOCUMENTS
from ...stored.layouts import (
    WHOLE,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WIDE_RANGE = 50  # past this ratio, the early intervals would flatten the late ones


@DOCUMENTS.register("online", **RESULT_KEYS, n_updates=WHOLE, n_restarts=WHOLE)
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class OnlineResult(Result):
    """A `Result` whose interval is a credible one, and whose resamples are the particles.

    `estimate` is the posterior median of the mean output.
    """

    n_updates: int
    n_restarts: int
    _draws: ClassVar = "Particles"
    _interval_name: ClassVar = "credible interval"

    def _method(self) -> list[str]:
        return [
            f"Online particles: {len(self.bootstrap_distribution):,} particles, "
            f"{self.n_updates:,} updates, {self.n_restarts:,} restarts, "
            f"{self.n_replications:,} replications, rng={self.seed}."
        ]


def plot_history(history: Tensor, title: str, confidence_level: float) -> "Figure":
    """The interval and estimate against the observations so far, with a tick at each restart."""
    seen, estimate, low, high, restarts = history.numpy(force=True).T
    figure, (panel,) = plots.panels(1)
    values = np.concatenate([estimate, low, high])
    finite = values[np.isfinite(values)]
    bottom, top = (finite.min(), finite.max()) if finite.size else (0.0, 1.0)
    if 0 < _WIDE_RANGE * bottom < top:
        panel.set_yscale("log")
        factor = (top / bottom) ** 0.035
        bottom, ticks_at, top = bottom / factor**2, bottom / factor, top * factor**2
    else:
        margin = 0.035 * (top - bottom) or 0.025 * abs(top) or 0.25
        bottom, ticks_at, top = bottom - 2 * margin, bottom - margin, top + 2 * margin
    note = " (no end where it reaches the edge)" if np.isinf([low, high]).any() else ""
    label = f"{100 * confidence_level:g}% interval{note}"
    low, high = low.clip(bottom, top), high.clip(bottom, top)
    if len(seen) == 1:
        panel.vlines(seen, low, high, color=plots.GREY, linewidth=12, label=label)
    else:
        panel.fill_between(seen, low, high, color=plots.GREY, linewidth=0, label=label)
    panel.plot(seen, estimate, ".-" if len(seen) < 30 else "-", color=plots.BLUE, label="Estimate")
    restarted = seen[1:][np.diff(restarts) > 0]
    if restarted.size:
        heights = np.full_like(restarted, ticks_at)
        panel.plot(restarted, heights, "|", color=plots.ORANGE, label="Restart")
    panel.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)  # type: ignore[call-arg]
    panel.set(xlabel="Observations of all inputs", ylabel=plots.plain(title, 40))
    panel.set(ylim=(bottom, top))
    figure.legend(loc="outside upper center", ncols=3, frameon=False, fontsize="small")
    return figure
