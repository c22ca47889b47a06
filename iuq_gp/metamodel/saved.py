"""The keys under which a metamodel result is saved; see `stored`.

They are those of the released formats, so some are older words: "cloud" for the resamples, "parts"
for the schemes' sizes, "shares" for survival probabilities, "doubted" for the uncertain families,
and "rival" for the next stratum, which repeats the keys that all strata share.
"""

from collections.abc import Mapping
from typing import Any

from ..designs import Ellipsoid
from ..inputs.fitted import INPUTS
from ..inputs.schemes import BOOTSTRAP, NONPARAMETRIC, PARAMETRIC, SCHEMES, Scheme
from ..inputs.shape import Steps
from ..intervals import INTERVAL
from ..kriging import plain
from ..kriging.features import Features
from ..measures.tallies import Block, Tallies
from ..results.overload import OVERLOAD
from ..running.probe import PROBE
from ..stored.layouts import (
    ANY,
    ARRAY,
    FLAG,
    NUMBER,
    TEXT,
    WARNING,
    WHOLE,
    Layout,
    by_name,
    fields,
    one_of,
    record,
    sequence,
)
from .adequacy import Adequacy
from .design import Region
from .experiment import Design, Experiment, Stratum
from .recipes import Adaptive, Classic
from .resample import BootstrapMoments

_FEATURES = record(Features, **fields(ARRAY, "logged shift centre projection"))
_MODEL_KEYS = record(
    plain.model_from_plain,
    kernel=ANY,
    prior=FLAG,
    features=_FEATURES,
    link=TEXT,
    origin=NUMBER,
    **fields(ARRAY, "log_lengthscales log_variance log_slope_variance log_nugget"),
    **fields(ARRAY, "offset scale moments targets noise"),
    noise_model=Layout(lambda model: _MODEL.dump(model), lambda keys: _MODEL.load(keys)),
)
_MODEL: Layout = Layout(
    lambda model: _MODEL_KEYS.dump(plain.model_to_plain(model)), _MODEL_KEYS.load
)

_RESAMPLES = record(
    dict,
    **fields(ARRAY, "moments unstable"),
    shares=("survival", ARRAY),
    overload=("known_overload", OVERLOAD),
)
_STRATUM = record(
    dict,
    fixed_by_moments=FLAG,
    design=record(Design, **fields(ARRAY, "points parameters stage"), shares=("survival", ARRAY)),
    fitted_shares=("fitted_survival", ARRAY),
    **fields(ARRAY, "fitted point controls"),
    **fields(by_name(ARRAY), "outputs stated"),
    tallies=by_name(
        record(
            Tallies,
            blocks=sequence(record(Block, **fields(ARRAY, "values below up_to counts totals"))),
        )
    ),
)
_REGION = record(
    Region,
    ellipsoid=record(Ellipsoid, **fields(ARRAY, "centre axes inverse_axes")),
    scale=_FEATURES,
)
_SHARED = record(
    dict,
    inputs=INPUTS,
    interval=TEXT,
    confidence_level=NUMBER,
    seed=WHOLE,
    systems_compared=sequence(TEXT),
    doubted=("uncertain_families", sequence(TEXT)),
    identity=by_name(by_name(TEXT)),
    steps=by_name(record(Steps, **fields(ARRAY, "knots rises probe"))),
)


def _experiment_to_plain(experiment: Experiment) -> dict[str, Any]:
    shared = _SHARED.dump(experiment)
    keys: dict[str, Any] = {}
    for stratum in reversed(experiment.strata):
        keys = shared | _STRATUM.dump(stratum) | {"rival": keys or None, "nested": None}
        keys["design"] |= _REGION.dump(experiment.region)
        sizes = stratum.resamples.schemes
        keys["cloud"] = _RESAMPLES.dump(stratum.resamples)
        keys["cloud"] |= {"parts": list(sizes.values()), "schemes": [each.name for each in sizes]}
        if stratum.nested is not None:
            parts = [stratum.n_inner] * (len(stratum.nested.moments) // stratum.n_inner)
            keys["nested"] = _RESAMPLES.dump(stratum.nested) | {"parts": parts}
    return keys | {"probe": PROBE.dump(experiment.probe)}


def _experiment_from_plain(keys: Mapping[str, Any]) -> Experiment:
    strata = [_stratum_from_plain(keys, (BOOTSTRAP, PARAMETRIC))]
    if keys.get("rival") is not None:
        strata.append(_stratum_from_plain(keys["rival"], (NONPARAMETRIC,)))
    region, probe = _REGION.load(keys["design"]), PROBE.load(keys.get("probe"))
    return Experiment(tuple(strata), region, probe=probe, **_SHARED.load(keys))


def _stratum_from_plain(keys: Mapping[str, Any], schemes: tuple[Scheme, ...]) -> Stratum:
    """One stratum. `schemes` are its schemes in a file that does not name them."""
    table, nested, n_inner = keys["cloud"], None, 0
    if "schemes" in table:
        by_their_name = {scheme.name: scheme for scheme in SCHEMES}
        schemes = tuple(by_their_name[name] for name in table["schemes"])
    sizes = dict(zip(schemes, table["parts"], strict=False))
    resamples = BootstrapMoments(schemes=sizes, **_RESAMPLES.load(table))
    if (table := keys["nested"]) is not None:
        n_inner, sizes = table["parts"][0], {BOOTSTRAP: sum(table["parts"])}
        nested = BootstrapMoments(schemes=sizes, **_RESAMPLES.load(table))
    return Stratum(resamples=resamples, nested=nested, n_inner=n_inner, **_STRATUM.load(keys))


EXPERIMENT = Layout(_experiment_to_plain, _experiment_from_plain)

# A kernel is a name, or {"call", "state", "frozen"} as `kriging.plain` describes a user's.
_RECIPE_KEYS = {
    "tolerance": NUMBER,
    "kernel": Layout(plain.kernel_to_plain, plain.kernel_from_plain),
}
RECIPE = one_of(
    adaptive=(Adaptive, _RECIPE_KEYS),
    classic=(Classic, _RECIPE_KEYS | fields(WHOLE, "n_design replications")),
)

METAMODEL_KEYS: dict[str, Any] = {
    **fields(INTERVAL, "conditional_interval endpoint_standard_errors"),
    "adequacy": record(
        Adequacy, passed=FLAG, **fields(NUMBER, "tolerance endpoint_error coverage")
    ),
    "recipe": RECIPE,
    "experiment": ("_experiment", EXPERIMENT),
    "model": ("_model", _MODEL),
    "data_warnings": ("_data_warnings", sequence(WARNING)),
}
