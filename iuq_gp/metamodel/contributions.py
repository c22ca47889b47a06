"""Each input's contribution: its part in the variance of the metamodel over the resamples."""

import torch
from torch import Tensor

from .surfaces import Metamodel

_LEAST_WALKS, _PREDICTIONS = 2_000, 150_000


def shapley_effects(metamodel: Metamodel, at_resamples: Tensor) -> tuple[Tensor, Tensor]:
    """The Shapley effect of each input, and its Monte Carlo standard error.

    Each input's moments are one player, so the effects add up to the variance even where inputs
    interact. The estimator is Goda's (2021): walk from one resample to another, swapping the
    inputs in a random order. `at_resamples` is the surface at each resample of the main stratum.
    Both results are in units of the output's magnitude squared.
    """
    experiment, predictor = metamodel.experiment, metamodel.predictors[0]
    resamples, coordinates = experiment.main.resamples, predictor.coordinates
    moments, generator = resamples.stable_moments(), experiment.generator("shapley")
    names, d = list(experiment.inputs), moments.shape[1]
    owners = [index for index, fit in enumerate(experiment.inputs.values()) for _ in fit.moments]
    if coordinates is not None:
        learned = coordinates.learned_moments(resamples.survival)[~resamples.unstable]
        moments = torch.cat([moments, learned[: len(moments)]], dim=1)
        owners += map(names.index, experiment.steps)

    def mean_at(rows: Tensor) -> Tensor:
        points = rows if coordinates is None else coordinates(rows[:, :d], rows[:, d:])
        return predictor.surface.mean_at(points) / predictor.fit.magnitude

    values = at_resamples[~resamples.unstable][: len(moments)] / predictor.fit.magnitude
    n_inputs, n = len(names), len(moments)
    walks = min(2 * n, max(_LEAST_WALKS, _PREDICTIONS // n_inputs))
    origin = torch.arange(walks, device=moments.device) % n
    goal = torch.randint(n, (walks,), generator=generator, device="cpu").to(origin)
    keys = torch.rand(walks, n_inputs, generator=generator, dtype=torch.float32, device="cpu")
    turn = keys.argsort(1).to(origin)  # the step at which each input is swapped
    moment_turn = turn[:, owners]
    start, end = moments[origin], moments[goal]
    between = [mean_at(torch.where(moment_turn < step, end, start)) for step in range(1, n_inputs)]
    # A mixture of two stable resamples may be unstable, where the surface means nothing.
    path = torch.stack([values[origin], *between, values[goal]], dim=1).clamp(*values.aminmax())

    # Each path is also walked backwards. Averaging the two gives all its steps the same weight.
    weight = (path[:, :1] - path[:, -1:]) / 2
    gains = (weight * -path.diff(dim=1)).gather(1, turn)
    effects = gains.mean(0).clamp_min(0)
    total = effects.sum().clamp_min(1e-300)
    errors = (gains - effects / total * gains.sum(1, keepdim=True)).std(0) / min(walks, n) ** 0.5
    return effects / total * values.var(), errors
