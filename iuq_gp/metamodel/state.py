"""The method as a state with two steps: ask which replications to run, and tell their outputs.

A state never calls a simulator. It takes replications as data, wherever they were run, so the same
two steps serve a fresh run, a checkpoint, and the replications of an earlier result.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace

import torch

from ..inputs.collection import InputSet
from ..intervals import Interval
from ..kriging.training import distinct_points
from ..measures.measure import Measure
from ..running.budget import Budget
from ..running.replications import Replications
from .design import AT_FIT, SPACE_FILLING, Batch, DesignSpace
from .experiment import Experiment
from .fit import Purpose
from .recipes import Recipe, Round
from .surfaces import Metamodel, fit_metamodel


class State(ABC):
    """An analysis in progress. A subclass says what is fitted, and where the next round goes.

    Attributes
    ----------
    experiment : Experiment
        The resamples, and the design points that have been told so far.
    show : callable
        A progress callback, given the interval so far and a note on the stopping test.
    """

    def __init__(
        self, experiment: Experiment, space: DesignSpace, budget: Budget, recipe: Recipe
    ) -> None:
        self.experiment, self.space, self.recipe = experiment, space, recipe
        self.show: Callable[[Interval, str], None] = lambda interval, note: None
        self._budget = budget
        self._pending: Batch | None = None
        self._is_planned = False
        self._stage_at_start: int | None = None
        self._first_designs: list[tuple[int, Batch]] = []

    @property
    def budget(self) -> Budget:
        """The budget, with all the replications so far counted as spent."""
        return replace(self._budget, spent=self.n_replications)

    def ask(self) -> Batch | None:
        """The replications to run next; None once the answer is ready.

        Until a `tell`, asking again gives the same batch.
        """
        if not self._is_planned:
            self._pending, self._is_planned = self._plan(), True
        return self._pending

    def tell(self, asked: Batch, ran: Replications) -> None:
        """Add finished replications. `asked` has their design points, row for row."""
        is_first = not self.n_replications
        self._add(asked[: len(ran)], ran)
        families, (_, *others) = self.experiment.uncertain_families, self.experiment.strata
        if is_first and others and not len(others[0].point) and ran.drawn.isdisjoint(families):
            # The model reads only moments, so drawing from the data would change nothing.
            self._join_strata()
        self._is_planned = False

    def _plan(self) -> Batch | None:
        last_stage = self.experiment.last_stage
        if self._stage_at_start is None:
            self._stage_at_start = last_stage
            self._first_designs = self._lacking_designs()
        while self._first_designs:
            stratum, batch = self._first_designs.pop(0)
            if stratum < len(self.experiment.strata) and batch.n_replications:
                return batch
        budget = self.budget
        self._fit(Purpose.FINAL if budget.left < 2 else Purpose.NEXT_ROUND)
        number = last_stage + 1 - self._stage_at_start
        return self._next_batch(Round(self.space, budget, last_stage + 1, number, self.show))

    def _lacking_designs(self) -> list[tuple[int, Batch]]:
        """The recipe's first design, for each stratum that has no replications yet."""
        budget, strata = self.budget, self.experiment.strata
        designs = self.recipe._first_batches(self.experiment, self.space, budget)
        lacking = [index for index, stratum in enumerate(strata) if not len(stratum.point)]
        batches = [(index, self._first_batch(index, designs[index])) for index in lacking]
        if budget.spent:
            reason = "to also cover the uncertainty about families, which the earlier run did not"
            budget.require(budget.spent + sum(each.n_replications for _, each in batches), reason)
        return batches

    def _join_strata(self) -> None:
        """Predict the second stratum's resamples from their moments, with the first's surface."""
        self.space = self.space.with_strata_joined()
        self.experiment = self.experiment.with_strata_joined(self.space)

    @property
    @abstractmethod
    def n_replications(self) -> int:
        """The number of finished replications that `tell` has added."""

    @abstractmethod
    def _first_batch(self, stratum: int, design: Batch) -> Batch:
        """The replications to run on a stratum's first design."""

    @abstractmethod
    def _add(self, asked: Batch, ran: Replications) -> None:
        """Put replications into the experiment."""

    @abstractmethod
    def _fit(self, purpose: Purpose) -> None:
        """Fit the surfaces to the replications so far."""

    @abstractmethod
    def _next_batch(self, this_round: Round) -> Batch | None:
        """The next round's replications, given the fits; None if there is to be none."""


class IntervalState(State):
    """The state of `metamodel_bootstrap`: one system, and an interval for each of its measures.

    Attributes
    ----------
    metamodels : dict of Metamodel
        The latest fit of each measure. They are final once `ask` has returned None.
    """

    def __init__(
        self, experiment: Experiment, space: DesignSpace, budget: Budget, recipe: Recipe
    ) -> None:
        super().__init__(experiment, space, budget, recipe)
        self.metamodels: dict[Measure, Metamodel] = {}

    @property
    def n_replications(self) -> int:
        return self.experiment.n_replications

    def _first_batch(self, stratum: int, design: Batch) -> Batch:
        return design

    def _add(self, asked: Batch, ran: Replications) -> None:
        self.experiment = self.experiment.extended(asked, ran, self.space.question.inputs)

    def _fit(self, purpose: Purpose) -> None:
        for measure in self.space.question.measures:
            self.metamodels[measure] = fit_metamodel(
                self.experiment, measure, self.recipe._fit, purpose, self.metamodels.get(measure)
            )

    def _next_batch(self, this_round: Round) -> Batch | None:
        return self.recipe._next_batch(list(self.metamodels.values()), this_round)


def _as_run(experiment: Experiment, ran: Replications, inputs: InputSet) -> Batch:
    """The batch that would have asked for these replications of the first stratum."""
    point = len(experiment.main.design.points) + distinct_points(ran.parameters)[1]
    at_fit = (inputs.moments(ran.parameters) == experiment.main.fitted).all(1)
    return Batch(ran.parameters, point, torch.where(at_fit, AT_FIT, SPACE_FILLING), ran.members)
