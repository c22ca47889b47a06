"""A quick, smooth guess at each design point, about which a ratio or a quantile is linearised."""

from torch import Tensor

from ..kriging.features import Features
from ..kriging.fitting import fit_through_link
from ..kriging.kernels import Structure
from ..kriging.surface import Means, Surface

_MOST_OWN_SCALES = 6
_WIDE_RANGE = 3
_CAUTION = 2.5


def smoothed(points: Tensor, features: Features, means: Tensor, variances: Tensor) -> Tensor:
    """Better estimates than the `k` noisy means at `k × d` points.

    The nugget counts as signal, so a precise mean stays as it is however poor the surface. The
    variances are overstated, since noise that passed for a nugget would bias what is linearised.
    """
    least, most = means.aminmax()
    if least == most:
        return means
    link = "log" if least >= 0 and most > _WIDE_RANGE * least else "identity"
    own_scales = None if points.shape[1] <= _MOST_OWN_SCALES else 0
    data = Means(points, means, _CAUTION * variances)
    surface = Surface.through(data, features, link, Structure("matern", own_scales, 0, True))
    fit_through_link(surface, data, link)
    return surface.output(surface.train_targets - surface.noise * surface.kriging.weights)
