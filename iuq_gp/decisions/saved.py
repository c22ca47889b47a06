"""How metamodel results and comparisons are saved."""

from ..designs import Ellipsoid
from ..inputs.fitted import INPUTS
from ..inputs.shape import Steps
from ..intervals import INTERVAL
from ..kriging import plain
from ..kriging.features import Features
from ..measures.tallies import Block, Tallies
from ..metamodel import Adaptive, Classic, MetamodelResult
from ..metamodel.adequacy import Adequacy
from ..metamodel.cloud import Cloud
from ..metamodel.experiment import Design, Experiment
from ..results.overload import OVERLOAD
from ..results.result import RESULT_KEYS
from ..stored import DOCUMENTS
from ..stored.layouts import (
    ANY,
    ARRAY,
    FLAG,
    LABEL,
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
from .goal import Best, Goal, Target, Verdict
from .result import ScenarioResult
from .stakes import Stakes
from .trial import Trial

TALLIES = record(
    Tallies, blocks=sequence(record(Block, **fields(ARRAY, "values below up_to counts totals")))
)
# A kernel is a name, or {"call", "state", "frozen"} as `kriging.plain` describes a user's.
KERNEL = Layout(plain.kernel_to_plain, plain.kernel_from_plain)
FEATURES = record(Features, **fields(ARRAY, "logged shift centre projection"))
_MODEL = record(
    plain.model_from_plain,
    kernel=ANY,
    prior=FLAG,
    features=FEATURES,
    link=TEXT,
    **fields(ARRAY, "log_lengthscales log_variance log_slope_variance log_nugget"),
    **fields(ARRAY, "offset scale moments targets noise"),
    noise_model=Layout(lambda model: MODEL.dump(model), lambda keys: MODEL.load(keys)),
)
MODEL: Layout = Layout(lambda model: _MODEL.dump(plain.model_to_plain(model)), _MODEL.load)
CLOUD = record(
    Cloud,
    **fields(ARRAY, "moments unstable shares"),
    parts=sequence(WHOLE),
    overload=("counted", OVERLOAD),
)
EXPERIMENT: Layout = record(
    Experiment,
    inputs=INPUTS,
    fixed_by_moments=FLAG,
    interval=TEXT,
    confidence_level=NUMBER,
    seed=WHOLE,
    design=record(
        Design,
        **fields(ARRAY, "points parameters stage shares"),
        ellipsoid=record(Ellipsoid, **fields(ARRAY, "centre axes inverse_axes")),
        scale=FEATURES,
    ),
    **fields(CLOUD, "cloud nested"),
    **fields(ARRAY, "fitted fitted_shares point controls"),
    **fields(by_name(ARRAY), "outputs stated"),
    **fields(sequence(TEXT), "systems_compared doubted"),
    tallies=by_name(TALLIES),
    identity=by_name(by_name(TEXT)),
    steps=by_name(record(Steps, **fields(ARRAY, "knots rises probe"))),
    rival=Layout(lambda rival: EXPERIMENT.dump(rival), lambda keys: EXPERIMENT.load(keys)),
)
METAMODEL = {
    **fields(INTERVAL, "conditional_interval endpoint_standard_errors"),
    "adequacy": record(
        Adequacy, passed=FLAG, **fields(NUMBER, "tolerance endpoint_error coverage")
    ),
    "recipe": one_of(
        adaptive=(Adaptive, {"tolerance": NUMBER, "kernel": KERNEL}),
        classic=(
            Classic,
            {**fields(WHOLE, "n_design replications"), "tolerance": NUMBER, "kernel": KERNEL},
        ),
    ),
    "experiment": ("_experiment", EXPERIMENT),
    "model": ("_model", MODEL),
    "data_warnings": ("_data_warnings", sequence(WARNING)),
}

SCENARIOS = {
    "labels": sequence(LABEL),
    "warnings": sequence(WARNING),
    "recipe": METAMODEL["recipe"],
    "data_warnings": METAMODEL["data_warnings"],
    "results": ("_results", sequence(DOCUMENTS.layout)),
    "means": ("_means", sequence(ARRAY)),
    "goal": (
        "_goal",
        one_of(
            none=(Goal, {}),
            best=(Best, {"direction": TEXT}),
            target=(Target, {"limit": NUMBER, "at_least": FLAG}),
        ),
    ),
    "verdict": (
        "_verdict",
        record(
            Verdict,
            **fields(sequence(NUMBER), "probabilities errors least most"),
            **fields(NUMBER, "expected_regret needed"),
            choice=WHOLE,
            contenders=sequence(WHOLE),
        ),
    ),
    "trial": (
        "_trial",
        record(Trial, shared=EXPERIMENT, members=sequence(ARRAY), scenarios=sequence(EXPERIMENT)),
    ),
    "stakes": (
        "_stakes",
        record(
            Stakes,
            scenario=WHOLE,
            chance=NUMBER,
            result=DOCUMENTS.layout,
            shares=by_name(NUMBER),
            to_settle=by_name(WHOLE),
        ),
    ),
}

DOCUMENTS.register("metamodel", **RESULT_KEYS, **METAMODEL)(MetamodelResult)
DOCUMENTS.register("scenarios", **SCENARIOS)(ScenarioResult)
