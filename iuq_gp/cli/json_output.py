"""A result's figures as strict JSON.

Scripts depend on these keys. More may be added; any other change needs a new `FORMAT_VERSION`.
"""

import json
import math
from typing import Any

from ..baselines.regression import RegressionResult
from ..decisions import ScenarioResult
from ..intervals import Interval
from ..metamodel.result import MetamodelResult
from ..results.result import Result
from ..stored.layouts import WARNING

FORMAT_VERSION = 1


def as_json(answer: Result | ScenarioResult) -> str:
    """The figures. Infinities are the strings "Infinity" and "-Infinity", and NaN is null."""
    if isinstance(answer, Result):
        kind, figures = "result", _of_run(answer, answer) | _of_outputs(answer)
        figures["systems_compared"] = answer.systems_compared
    else:
        kind, figures = "comparison", _of_comparison(answer)
    document = {"format": f"iuq-gp {kind}", "version": FORMAT_VERSION, **figures}
    return json.dumps(_strict(document), indent=2, allow_nan=False) + "\n"


def _of_comparison(answer: ScenarioResult) -> dict[str, Any]:
    results, chances = answer.results, answer.probabilities
    return {
        "output": answer.measure.label,
        "goal": answer._goal.arguments,
        "choice": answer.choice,
        "contenders": answer.contenders,
        "expected_regret": answer.expected_regret,
        "scenarios": [
            {"label": label, "probability": chances.get(label)}
            | {"n_replications": result.n_replications, **_of_outputs(result)}
            for label, result in results.items()
        ],
        **_of_run(answer, results[answer.labels[0]]),
    }


def _of_run(answer: Result | ScenarioResult, first: Result) -> dict[str, Any]:
    return {
        "method": first.method,
        "confidence_level": answer.confidence_level,
        "n_replications": answer.n_replications,
        "n_resamples": len(first.bootstrap_distribution),
        # Many JSON readers would round a 64-bit seed.
        "seed": str(answer.seed),
        "inputs": {
            name: {key: getattr(fit, key) for key in ("description", "size", "units", "moments")}
            for name, fit in answer.inputs.items()
        },
        "warnings": [WARNING.dump(warning) for warning in answer.warnings],
        "notes": [WARNING.dump(note) for note in answer.notes],
    }


def _of_outputs(result: Result) -> dict[str, Any]:
    each = [_of_output(result.for_output(measure)) for measure in result.measures]
    return {**each[0], "outputs": each}


def _of_output(result: Result) -> dict[str, Any]:
    split = result.variance_split
    figures = {
        "output": result.output,
        "estimate": result.estimate,
        "confidence_interval": result.confidence_interval,
        "n_unstable": result.n_unstable,
        "overload_probability": result.overload_probability,
        "variance_split": split and {"data": split.data, "simulation": split.simulation},
        "contributions": {
            name: {
                key: getattr(part, key)
                for key in ("variance", "share", "standard_error", "sensitivity")
            }
            for name, part in result.contributions.items()
        },
    }
    if isinstance(result, MetamodelResult):
        figures["conditional_interval"] = result.conditional_interval
        figures["adequacy"] = {"passed": bool(result.adequacy.passed)}
    if isinstance(result, RegressionResult):
        figures |= {"gamma": result.gamma, "gamma_interval": result.gamma_interval}
    return figures


def _strict(value: Any) -> Any:
    match value:
        case Interval():
            return _strict(value._asdict())
        case dict():
            return {key: _strict(item) for key, item in value.items()}
        case list():
            return list(map(_strict, value))
        case float() if not math.isfinite(value):
            return {math.inf: "Infinity", -math.inf: "-Infinity"}.get(value)
    return value
