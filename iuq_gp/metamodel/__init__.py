"""The main method: the metamodel-assisted bootstrap of Barton, Nelson and Xie (2013), section 4.

`method.py` is the algorithm from top to bottom. Each step has a module:

=================  ===========================================================================
`resample`         Draw the bootstrap resamples and their moments (§4.3, step 4a).
`design`           Fit the ellipsoid that holds them, and fill it with a Latin hypercube (§4.2).
`simulate`         Run the replications that a `state` asks for, round by round (step 2).
`fit`              Fit the stochastic-kriging surface to those outputs (§4.1; step 3).
`interval`         Predict at every resample and take percentiles (steps 4b and 5).
`adequacy`         Check that there were enough replications (steps 6 and 7).
`contributions`    Split the variance between the inputs, which the paper does not do.
=================  ===========================================================================

Each of those modules starts by naming any file elsewhere that does its arithmetic.
`recipes.py` holds the choices that the paper leaves open. `Classic` makes them as the paper does.
"""

from .method import metamodel_bootstrap
from .recipes import Adaptive, Classic
from .result import MetamodelResult

__all__ = ["Adaptive", "Classic", "MetamodelResult", "metamodel_bootstrap"]
