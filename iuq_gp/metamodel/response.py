"""One output's mean at every resample, whether or not the moments settle it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..inputs.fitted import FittedInput
from ..kriging.features import Features
from ..kriging.surface import Surface
from ..measures.measure import Measure
from .estimator import Fit, estimate
from .experiment import Experiment
from .influence import Influence, learn
from .recipe import Recipe

_APART = 0.4  # between the worlds, in standard deviations of the other axes


@dataclass(frozen=True)
class Coordinates:
    """Two numbers for a resample, from the named surface's value and the learned moment."""

    surface: Surface
    rises: Tensor  # J × stepped inputs: each input's own in its column
    scale: Features

    def learned(self, shares: Tensor) -> Tensor:
        """Each input's learned moment, from `n × J` shares above the knots."""
        return torch.cat([block.to(self.rises) @ self.rises for block in shares.split(2**14)])

    def __call__(self, moments: Tensor, learned: Tensor) -> Tensor:
        pair = torch.stack([self.surface.latent_mean(moments), learned.sum(1)], dim=1)
        return self.scale.transform(pair)


class View(NamedTuple):
    """An experiment as given, as `placed` on the axes of a surface, and that surface's fit.

    `correction` is what other scenarios' replications add to the surface: at the fitted inputs, and
    then at each resample.
    """

    given: Experiment
    placed: Experiment
    fit: Fit
    coordinates: Coordinates | None = None
    correction: Tensor | None = None

    def means(self) -> Tensor:
        """The measure at the fitted inputs, and then at each resample."""
        means = self.fit.model.mean_at(torch.cat([self.placed.fitted, self.placed.cloud.moments]))
        return means if self.correction is None else means + self.correction


class Response(NamedTuple):
    """The surface over the named moments, and a view of the resamples and of any rivals."""

    measure: Measure
    named: Fit
    views: list[View]
    influence: Influence | None

    @property
    def output(self) -> str:
        return self.measure.label


def respond(
    experiment: Experiment,
    measure: Measure,
    recipe: Recipe,
    previous: Response | None = None,
    *,
    last: bool | None = None,
) -> Response:
    """Fit a measure. After a batch, `last` says whether the budget allows no other."""
    worlds, output = [world.measured(measure) for world in experiment.worlds], measure.label
    influence, known = learn(worlds, output), worlds[0].range.with_(worlds[-1].range)
    for index, world in enumerate(worlds):
        learned = [influence.controls[index]] if influence else []
        controls = torch.cat([world.own_controls, *learned], dim=1)
        worlds[index] = replace(world, controls=controls, range=known)

    main, *rivals = worlds
    named = recipe.fit(main, output, previous and previous.named, last)
    earlier = (
        [view.fit if view.coordinates else None for view in previous.views] if previous else []
    )
    earlier, search = [*earlier, None, None], last is not False
    views, surface = [View(main, main, named)], named.model
    if influence and not main.fixed_by_moments:
        refined = _refined([main], output, surface, influence, earlier[0], search)
        views = [refined] if _predicts_better(refined.fit.model, surface) else views
    if rivals:
        views.append(_refined(worlds, output, surface, influence, earlier[1], search))
    return Response(measure, named, views, influence)


def _refined(
    worlds: list[Experiment],
    output: str,
    surface: Surface,
    influence: Influence | None,
    previous: Fit | None,
    search: bool,
) -> View:
    """The last world's view, on a surface over `Coordinates`, which needs few points.

    All of the `worlds` inform it. A third axis tells a rival from the first world, so the surface
    borrows from that as far as they are seen to agree.
    """
    world, cloud = worlds[-1], worlds[-1].cloud
    knots = [steps.knots.numel() for steps in world.steps.values()] or [0]
    rises = surface.train_targets.new_zeros(sum(knots)) if influence is None else influence.rises
    unscaled = Coordinates(surface, torch.block_diag(*rises.split(knots)).T, _unchanged(rises, 2))
    # A design point's own replications must not give it its coordinate.
    latent = [surface.train_targets - surface.kriging.leave_one_out()[0]]
    latent += [surface.latent_mean(rival.design.points) for rival in worlds[1:]]
    learned = unscaled.learned(torch.cat([each.design.shares for each in worlds])).sum(1)
    points, both = torch.stack([torch.cat(latent), learned], dim=1), world.pooled(worlds[:-1])
    pairs = unscaled(cloud.moments, unscaled.learned(cloud.shares))
    counts, means, _ = both.statistics(both.outputs[output])
    scale = _along_the_slope(pairs[~cloud.unstable], points, means, counts)

    def placed(pairs: Tensor, n_borrowed: int = 0) -> Tensor:
        axes = torch.nn.functional.pad(scale.transform(pairs), (0, len(worlds) - 1))
        axes[:n_borrowed, 2:] = _APART
        return axes

    size = min(fit.size for fit in world.inputs.values())
    axes = placed(points, len(points) - len(world.design.points))
    experiment = replace(
        both,
        inputs={"all": FittedInput("learned", size, dict.fromkeys("abc"[: axes.shape[1]], 0.0))},
        fitted=placed(unscaled(world.fitted, unscaled.learned(world.fitted_shares))),
        cloud=replace(cloud, moments=placed(pairs)),
        nested=None,
        fixed_by_moments=False,
        design=replace(both.design, points=axes, scale=_unchanged(axes, axes.shape[1])),
    )
    fit = estimate(experiment, output, "matern", previous, search=search, own_axes=True)
    return View(world, experiment, fit, replace(unscaled, scale=scale))


def _unchanged(like: Tensor, d: int) -> Features:
    zeros = like.new_zeros(d)
    return Features(zeros.bool(), zeros, zeros, (zeros + 1).diag())


def _along_the_slope(cloud: Tensor, points: Tensor, means: Tensor, counts: Tensor) -> Features:
    """Uncorrelated, standard axes for `n × 2` pairs, the first the way that the means rise."""
    scale = Features.standardising(cloud)
    standard = scale.transform(cloud)
    variances, axes = torch.linalg.eigh(standard.T @ standard / len(standard))
    # Two nearly equal coordinates leave a difference that is only their errors.
    scale = scale.rotated(axes / variances.clamp_min(0.02).sqrt())
    terms = torch.nn.functional.pad(scale.transform(points), (0, 1), value=1)
    weighted = terms.T * counts.sqrt()
    ridge = 1e-3 * weighted[-1].sum() * terms.new_tensor([1, 1, 0]).diag()
    ranks = means.argsort().argsort().to(means)
    angle = torch.atan2(*torch.linalg.solve(weighted @ terms + ridge, weighted @ ranks)[:2].flip(0))
    return scale.rotated(
        torch.stack([angle.cos(), -angle.sin(), angle.sin(), angle.cos()]).view(2, 2)
    )


def _predicts_better(one: Surface, other: Surface) -> bool:
    """Whether one surface gives its left-out points a higher density, in the output's units."""

    def surprise(surface: Surface) -> Tensor:
        residuals, variances = surface.kriging.leave_one_out()
        slopes = surface.slope(surface.kriging.fitted())
        return (residuals**2 / variances + (variances * slopes**2).log()).sum()

    return bool(surprise(one) < surprise(other))
