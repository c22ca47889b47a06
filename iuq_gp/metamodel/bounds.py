"""A response's interval: the further end of its views on each side, and how sure each end is."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..intervals import Interval
from .intervals import choose_tails, endpoints, hull
from .response import Response
from .uncertainty import SurfaceError, surface_error


class Bounds(NamedTuple):
    """Each view's mean at every resample, interval and error, and what they make together.

    Attributes
    ----------
    setters : list of int
        The view that sets the lower end, and the one that sets the upper.
    relative_error : float
        The larger of those ends' standard errors, over the width that the data alone give.
    """

    values: list[Tensor]
    intervals: list[Interval]
    errors: list[SurfaceError]
    setters: list[int]
    relative_error: float

    @property
    def interval(self) -> Interval:
        return Interval(*(self.intervals[view][end] for end, view in enumerate(self.setters)))

    @property
    def standard_errors(self) -> Interval:
        ends = enumerate(self.setters)
        return Interval(*(float(self.errors[view].standard_errors[end]) for end, view in ends))


def bounds(response: Response, *, rough: bool = False) -> Bounds:
    """The response's bounds. Rough ones do for deciding whether to go on."""
    main, output = response.views[0].given, response.output
    tails = choose_tails(main, response.named.model, rough=rough)
    values, ends, errors = [], [], [surface_error(view, tails) for view in response.views]
    errors = [
        e._replace(standard_errors=main.range.errors(e.ends, e.standard_errors)) for e in errors
    ]
    for view, error in zip(response.views, errors, strict=True):
        cloud = view.placed.cloud.thinned() if rough else view.placed.cloud
        values.append(view.fit.model.mean_at(cloud.moments) if rough else view.means()[1:])
        plain = endpoints(cloud, values[-1], tails)
        widen = main.interval != "percentile"
        widened = (plain + error.widening).clamp(main.range.low, main.range.high)
        ends.append(main.range.applied(hull([plain, widened]) if widen else plain))
    table = torch.stack(ends)
    setters = [int(table[:, 0].argmin()), int(table[:, 1].argmax())]
    found = Bounds(values, [Interval(*row) for row in table.tolist()], errors, setters, math.inf)
    if all(view.given.saw_one_value(output) for view in response.views):
        return found
    unwidened = Interval(*hull([error.ends for error in errors]).tolist())
    width = unwidened.width
    if any(any(view.given.cloud.overload.sets(unwidened)) for view in response.views):
        width = max(error.span for error in errors)
    return found._replace(relative_error=max(found.standard_errors) / max(width, 1e-100))
