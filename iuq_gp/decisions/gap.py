"""The measure of a difference between two scenarios."""

from dataclasses import dataclass

from ..measures.measure import MEASURES, Mean, Measure
from ..stored.layouts import (
    TEXT,
)


@MEASURES.register("gap", name=TEXT, of=MEASURES.layout)
@dataclass(frozen=True)
class Gap(Mean):
    """The mean of the differences between two scenarios' terms `of` another measure."""

    of: Measure

    @classmethod
    def between(cls, measure: Measure) -> "Gap":
        return cls(measure.label, measure)

    @property
    def heading(self) -> str:
        return self.of.heading
