"""The region that the data leave plausible: its resamples, and the points that can be simulated."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..designs import Ellipsoid, ellipsoid_design, enclosing_ellipsoid
from ..errors import InputError, IUQWarning
from ..inputs.fitted import describe_inputs
from ..inputs.schemes import NONPARAMETRIC, PARAMETRIC
from ..kriging.features import Features
from ..running.run import Run
from ..simulators import Simulator
from .cloud import WORKING_RESAMPLES, Cloud, nested_resamples
from .experiment import Design, Experiment
from .resuming import identity_of

_REFITS = 4_000
LEAST_STABLE = 0.01
RIVALS_OVERLOADED = (
    "Drawn from the data themselves and not from the chosen families, the system is nearly always "
    "overloaded. The interval holds only if those families are right. Name the families."
)


class Region:
    """Resamples, and the ellipsoid that holds the stable ones.

    Attributes
    ----------
    experiment : Experiment
        One with no replications yet.
    centres, resamples : list of Tensor
        For each of its worlds: the parameters, `1 × D`, that stand for the data, with no rows if
        the system is unstable there; and those of its cloud.
    rounds_resumed : int
        The rounds near the endpoints that an earlier call has run.
    """

    rounds_resumed = 0

    def __init__(self, run: Run, n_resamples: int, interval: str, *, log_design: bool) -> None:
        question, inputs, seeds = run.question, run.question.inputs, run.question.seeds
        self._question, self._execution = question, run.execution
        self.centres: list[Tensor] = []
        self.resamples: list[Tensor] = []
        self._parameters: list[list[Tensor]] = []  # each world's fit, cloud and any nested one
        resamples = question.resample(n_resamples)
        self._pool, parts, nested = resamples[:WORKING_RESAMPLES], [resamples], []
        if interval != "percentile" and PARAMETRIC in inputs.schemes:
            parts += [
                inputs.resample_by(PARAMETRIC, resamples[:_REFITS], seeds.generator("refits"))
            ]
        if interval == "calibrated":
            nested = list(nested_resamples(inputs, seeds.generator("nested")).to(resamples))
        world = self._world(question.fitted, parts, nested, not inputs.fixed_by_moments)

        thinned, none = world["cloud"].thinned(), resamples.new_zeros(0, dtype=torch.long)
        scale, points = Features.standardising(thinned.moments, log=log_design), thinned.moments[:0]
        self.experiment = Experiment(
            inputs=describe_inputs(inputs),
            interval=interval,
            confidence_level=question.confidence_level,
            seed=seeds.root,
            design=Design(points, resamples[:0], none, self._ellipsoid(scale, thinned), scale),
            point=none,
            outputs={},
            controls=points[:, :0],
            systems_compared=run.systems_compared,
            steps={name: steps.to(question.device) for name, steps in inputs.steps.items()},
            identity=identity_of(run),
            **world,
        )
        if NONPARAMETRIC in inputs.schemes:
            rivals = inputs.resample_by(
                NONPARAMETRIC, resamples[:_REFITS], seeds.generator("rivals")
            )
            rivals = torch.cat([inputs.centre(NONPARAMETRIC).to(rivals), rivals])
            rival = replace(self.experiment, **self._world(rivals[:1], [rivals[1:]], [], True))
            if rival.cloud.unstable.double().mean() > 1 - LEAST_STABLE:
                run.warning_log.warn(IUQWarning(RIVALS_OVERLOADED))
            else:
                self.experiment = replace(
                    self.experiment, rival=rival, doubted=inputs.uncertain_families
                )

    def _world(
        self, fitted: Tensor, parts: list[Tensor], nested: list[Tensor], shaped: bool
    ) -> dict[str, Any]:
        """The fields of an `Experiment` that follow from its fit and its resamples."""
        inputs, parameters = self._question.inputs, [fitted, torch.cat(parts)]
        parameters += [torch.cat(nested)] if nested else []
        unstable = list(map(self._execution.unstable, parameters))
        self.centres.append(fitted[~unstable[0]])
        self.resamples.append(parameters[1])
        self._parameters.append(parameters)
        centre, cloud, *twice = (
            Cloud(inputs.moments(rows), mask, tuple(map(len, sizes)))
            for rows, mask, sizes in zip(
                parameters, unstable, ([fitted], parts, nested), strict=False
            )
        )
        return {
            "fitted": centre.moments,
            "fitted_shares": inputs.survival(fitted),
            "cloud": replace(cloud, shares=inputs.survival(parameters[1])) if shaped else cloud,
            "nested": twice[0] if twice else None,
            "fixed_by_moments": not shaped,
            "stated": self._execution.stated_means(_overloaded(parameters, unstable)),
        }

    def worlds_of(self, scenario: Simulator) -> list[Experiment]:
        """The experiment's worlds, with the overload of one scenario."""
        worlds = []
        for world, parameters in zip(self.experiment.worlds, self._parameters, strict=False):
            unstable = [self._execution.unstable(rows, scenario) for rows in parameters]
            stated = self._execution.stated_means(_overloaded(parameters, unstable), scenario)
            cloud = replace(world.cloud, unstable=unstable[1])
            nested = world.nested and replace(world.nested, unstable=unstable[2])
            worlds.append(replace(world, cloud=cloud, nested=nested, stated=stated, rival=None))
        return worlds

    def _ellipsoid(self, scale: Features, cloud: Cloud) -> Ellipsoid:
        """The ellipsoid of the stable resamples."""
        question, generator = self._question, self._question.seeds.generator("ellipsoid")
        stable_share = 1 - float(cloud.unstable.double().mean())
        if stable_share < LEAST_STABLE:
            raise InputError(
                f"The system is unstable at {1 - stable_share:.1%} of the resamples, so it is "
                "almost surely overloaded, and too few are left to fit a metamodel to. Check the "
                "inputs' units, add capacity, study a run of finite length, or use "
                "direct_bootstrap."
            )

        def sample(n: int) -> Tensor:
            found = cloud.moments[:0]
            while len(found) < n:
                fresh = question.inputs.resample(round(n / stable_share), generator).to(
                    question.device
                )
                found = torch.cat(
                    [found, question.inputs.moments(fresh[~self._execution.unstable(fresh)])]
                )
            return scale.warp(found[:n])

        return enclosing_ellipsoid(sample)

    def hypercube(self, n: int) -> Tensor:
        """The parameters of up to `n` points in the feasible, stable part of the ellipsoid."""
        question, cloud = self._question, self.experiment.cloud
        design, (low, high) = self.experiment.design, cloud.thinned().moments.aminmax(dim=0)

        def moments_at(points: Tensor) -> Tensor:
            return torch.where(low == high, low, design.scale.unwarp(points))

        def feasible(points: Tensor) -> Tensor:
            moments = moments_at(points)
            # Beyond the most extreme resample lie distributions too wild to be worth simulating.
            inside = ((low <= moments) & (moments <= high)).all(1) & question.inputs.feasible(
                moments
            )
            safe = torch.where(inside[:, None], moments, self.experiment.fitted)
            return inside & ~self._execution.unstable(
                question.inputs.nearest_parameters(safe, self._pool[:1000])
            )

        ellipsoid = design.ellipsoid
        if not feasible(ellipsoid.centre[None]).all():
            # Two-valued data put the resamples on a curve, whose centre can lie outside it.
            return self.at(cloud.stable()[:n])
        generator = question.seeds.generator("hypercube")
        points = ellipsoid_design(ellipsoid, n, feasible=feasible, generator=generator)
        return self.at(moments_at(points))

    def at(self, moments: Tensor) -> Tensor:
        """The parameters to simulate for those of `n × d` moments that are stable."""
        parameters = self._question.inputs.nearest_parameters(moments, self._pool)
        return parameters[~self._execution.unstable(parameters)]


def _overloaded(parameters: list[Tensor], unstable: list[Tensor]) -> Tensor:
    return torch.cat([rows[mask] for rows, mask in zip(parameters, unstable, strict=True)])


def spread(n: int, points: Tensor) -> Tensor:
    """How many of `n` replications each point gets, when they are shared out evenly."""
    turns = torch.arange(n if len(points) else 0, device=points.device)
    return (turns * len(points) // max(n, 1)).bincount(minlength=len(points))
