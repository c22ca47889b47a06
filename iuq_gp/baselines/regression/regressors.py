"""The regressors of the paper's model (4): each input's mean and variance."""

import torch
from torch import Tensor

from ...inputs.model import InputModel
from ...running.run import Run

_RESAMPLES_FOR_COVARIANCE = 10_000
_COLLINEAR = 1e-10


def regressors(run: Run, resamples: Tensor) -> list[Tensor]:
    """For each input, the `B × p` departures of its moments from the fitted ones.

    They are on axes where their bootstrap covariance is the identity. An input's contribution,
    equation (6), is then the sum of its squared slopes. Directions that never vary are left out.
    """
    blocks = []
    for name, model in run.question.inputs.items():
        terms = _terms(model, resamples[:, run.question.inputs.columns[name]])
        covariance = moment_covariance(model, run.question.seeds.generator("covariance", name))
        departures = terms - _terms(model, model.observations.fitted[None]).to(terms)
        blocks.append(departures @ _whitening(covariance).to(terms))
    return blocks


def moment_covariance(model: InputModel, generator: torch.Generator) -> Tensor:
    """The bootstrap covariance, `p × p`, of an input's mean and variance, or of its other moments.

    The first is exact (section 5 of the paper); any other comes from resampling.
    """
    p, values = len(model.moment_names), model.observations.values
    if values is None or model.moment_names != ("mean", "std")[:p]:
        terms = _terms(model, model.resample(_RESAMPLES_FOR_COVARIANCE, generator))
        return (terms - terms[0]).T.cov().reshape(p, p)
    m, shifted = model.size, values - values[0]
    m2, m3, m4 = (float(((shifted - shifted.mean()) ** k).mean()) for k in (2, 3, 4))
    # The formulas are for a variance that divides by m − 1; an empirical input's divides by m.
    scale = 1.0 if model.family is not None else 1 - 1 / m
    of_variance = scale**2 * (m4 - m2**2 * (m - 3) / (m - 1))
    return values.new_tensor([[m2, scale * m3], [scale * m3, of_variance]])[:p, :p] / m


def _terms(model: InputModel, parameters: Tensor) -> Tensor:
    powers = [2 if name == "std" else 1 for name in model.moment_names]
    return parameters[:, : len(powers)] ** parameters.new_tensor(powers)


def _whitening(covariance: Tensor) -> Tensor:
    spread = covariance.diagonal().sqrt()
    scale = torch.where(spread > 0, 1 / spread, 0)
    values, vectors = torch.linalg.eigh(covariance * scale * scale[:, None])
    kept = values > _COLLINEAR
    axes: Tensor = scale[:, None] * vectors[:, kept] / values[kept].sqrt()
    return axes
