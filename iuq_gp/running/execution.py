"""Getting one simulator's replications: from a checkpoint if it has them, or else from workers."""

import math
import sys
from collections.abc import Iterator, Sequence
from contextlib import closing, nullcontext
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from ..errors import InputError, IUQWarning, SimulatorError, unknown, warn, within
from ..intervals import Interval
from ..measures.measure import focus_of
from ..report.text import bounds
from ..seeds import Seeds
from ..simulators import EVERY_OUTPUT, Simulator, declarations, unstable_rows, values_when_unstable
from .budget import Budget
from .checkpoint import Checkpoint
from .checks import chunk_size_of, day_warnings, declared_warning
from .inspection.habits import InputUsage
from .inspection.identity import Edits, stream_facts
from .job import Job
from .probe import FEW_ROWS, Probe, Sample
from .question import Question, require_average, settled
from .replications import Chunk, Replications, costs_of
from .runner import Runner
from .verification import Verdict, Verifier
from .workers import Workers

_FIRST_CHUNK = FEW_ROWS  # so that it is cheap to run again
_LARGEST_CHUNK = 1024
_VALUES_PER_CHUNK = 2**21


class WarningLog:
    """Issues the warnings of one run, and holds them in `kept` for its result.

    A `quiet` log only keeps them, and leaves it to the caller to issue them.
    """

    def __init__(self, quiet: bool = False) -> None:
        self.quiet = quiet
        self.kept: list[IUQWarning] = []

    def warn(self, *warnings: IUQWarning | None, keep: bool = True) -> None:
        """Issue each warning that is not None. With `keep=False`, it stays out of the result."""
        for warning in filter(None, warnings):
            if keep:
                self.kept.append(warning)
            if not self.quiet:
                warn(warning)

    def warn_once(self, *warnings: IUQWarning) -> None:
        """Issue and keep each warning, unless one with its code and subject is already kept."""
        for warning in warnings:
            if not any((w.code, w.subject) == (warning.code, warning.subject) for w in self.kept):
                self.warn(warning)


class Execution:
    """The source of a method's replications, which are numbered in the order asked for.

    Attributes
    ----------
    finished : list of Replications
        The batches so far, without the input values that they drew.
    """

    def __init__(
        self,
        simulator: Simulator,
        question: Question,
        budget: Budget,
        warning_log: WarningLog,
        runner: Runner,
        checkpoint: Checkpoint | None,
    ) -> None:
        self.simulator = simulator
        self._question = question
        self._budget = budget
        self._warning_log = warning_log
        self._checkpoint = checkpoint
        self._runner = runner
        self._chunk_size = chunk_size_of(simulator)
        wanted = {name: focus_of(question.measures, name) for name in question.outputs}
        self._job = Job(simulator, question.inputs, question.seeds, question.device, wanted)
        self._workers = Workers(self._job, runner.workers)
        self._usage = InputUsage(simulator, question.inputs)
        self.finished: list[Replications] = []
        self._n_finished = 0
        self._arrived: dict[int, Replications] = {}  # by first row, for the batch now running
        self._values_per_row: int | None = None
        self._is_tally: dict[tuple[int, str], bool] = {}
        self._checkpoint_verified = False
        self._data_checked = warning_log.quiet
        self._bar: Any = None

    @cached_property
    def probe(self) -> Probe:
        """A few finished chunks, which a later call reruns to check that its model is the same."""
        fitted = self._question.fitted
        return Probe(fitted, stream_facts(self._question.inputs, fitted))

    @property
    def first_chunk_size(self) -> int:
        """The most rows in a run's first chunk."""
        return min(_FIRST_CHUNK, self._chunk_size or _FIRST_CHUNK)

    @property
    def n_stored(self) -> int:
        """The number of rows that the checkpoint holds beyond those already returned."""
        return max(self._checkpoint.end() - self._n_finished, 0) if self._checkpoint else 0

    def simulate(
        self,
        parameters: Tensor,
        *,
        streams: Tensor | None = None,
        controls: bool = False,
        paths: bool = False,
        members: Tensor | None = None,
        any_design: bool = False,
    ) -> Replications:
        """Run one replication at each of `n × D` parameters. See `Chunk` for the options.

        With `any_design`, a stored replication fills its row even if it ran at other parameters, so
        the caller must use the `parameters` and `members` (scenarios) that are returned. If those
        scenarios cost more than the budget has left, the last rows are left out.
        """
        limit, device = self._budget.limit, self._question.device
        cost = costs_of(parameters, members).sum()
        assert limit is None or cost <= self._budget.left, "a method overspent"
        streams = None if streams is None else streams.to(device)
        batch = Chunk(self._n_finished, parameters.to(device), streams, controls, paths, members)
        stored = []
        if self._checkpoint is not None:
            self._verify_checkpoint(self._checkpoint)
            found = self._checkpoint.find(batch, any_design)
            stored = [(first, self._adapted(part) if any_design else part) for first, part in found]
        if stored and members is not None:
            batch, stored = _affordable(batch, stored, self._budget.left)
        if self._bar is None:
            self.review()
            self._bar = _progress_bar(self._runner.progress, self._budget)
        for first, part in stored:
            self._accept(replace(batch, first=first), part, new=False)
        while chunks := list(self._missing(batch)):
            self._workers.run(chunks, self._accept, salvage=self._checkpoint is not None)
        replications = Replications.join(self._in_order())
        self._arrived = {}
        if controls:
            centred = self._question.inputs.centred(replications.controls, replications.parameters)
            replications = replace(replications, controls=centred)
        self.finished.append(replace(replications, paths={}))
        self._n_finished += len(replications)
        self._budget.spent += int(replications.costs.sum())
        return replications

    def terms(self, parameters: Tensor, n: int, first_stream: int | None = None) -> Tensor:
        """Run `n` replications at each of `k × D` parameters, and return `k × n` terms.

        A term is one replication's value, such that the measure is the mean of the terms. They are
        independent, unless `first_stream` is given: column j then has the common random numbers of
        stream `first_stream + j`.
        """
        k = len(parameters)
        if k * n == 0:
            return parameters.new_zeros(k, n)
        streams = None
        if first_stream is not None:
            streams = torch.arange(first_stream, first_stream + n, device=parameters.device)
            streams = streams.repeat(k)
        ran = self.simulate(parameters.repeat_interleave(n, dim=0), streams=streams)
        return self._question.terms(ran).view(k, n)

    def terms_at_fit(self, n: int, first_stream: int | None = None) -> Tensor:
        """The `terms` of `n` replications at the fitted inputs; infinite if those are unstable."""
        fitted = self._question.fitted
        if self.unstable(fitted).item():
            return fitted.new_full((n,), math.inf)
        return self.terms(fitted, n, first_stream)[0]

    def unstable(self, parameters: Tensor, system: Simulator | None = None) -> Tensor:
        """Whether the simulator, or one scenario, is overloaded at each of `n × D` parameters."""
        system = self.simulator if system is None else system
        if declarations(system).unstable is None:
            return parameters.new_zeros(len(parameters), dtype=torch.bool)
        return self._job.ask("unstable()", partial(unstable_rows, system), parameters)

    def stated_means(
        self, parameters: Tensor, system: Simulator | None = None
    ) -> dict[str, Tensor]:
        """The simulator's `when_unstable` at `n × D` unstable parameters, by output."""
        system = self.simulator if system is None else system
        if not len(parameters):
            return {}
        stated = self._job.ask("when_unstable", partial(values_when_unstable, system), parameters)
        declared = declarations(system)
        if declared.outputs is not None:
            known = [*declared.outputs, *declared.tallies]
            if unknown_names := stated.keys() - {*known, EVERY_OUTPUT}:
                raise unknown("output in when_unstable", min(unknown_names), known)
        return {name: each.to(parameters.device).to(parameters) for name, each in stated.items()}

    def start_up_warnings(self, system: Simulator) -> list[IUQWarning]:
        """The warnings of initialisation bias that the simulator, or one scenario, declares."""
        check, question = declarations(system).start_up_bias, self._question
        if check is None or any(model.day is not None for model in question.inputs.values()):
            return []
        texts = self._job.ask(
            "start_up_bias()", lambda draw: list(check(draw, question.outputs)), question.fitted
        )
        return [declared_warning(text, "start-up") for text in texts]

    def verify(
        self, samples: Sequence[Sample], stored: Replications | None, n_rows: int, edits: Edits
    ) -> Verdict:
        """Check that stored replications are this model's; see `Verifier.verdict`.

        Replications that are rerun for this check do not count against the budget.
        """
        question = self._question
        # Until its first replication, a run may not know which output it is about.
        outputs = question.outputs
        if not question.measures:
            outputs = [name for sample in samples for _, name in sample.figures]
        names = [name for name, _ in self._job.systems]
        verifier = Verifier(self._run_again, names, outputs, question.seeds, self._chunk_size)
        return verifier.verdict(samples, stored, n_rows, edits)

    def samples_of(self, earlier: Probe) -> list[Sample]:
        """An earlier run's probe chunks, with `same_draws` cleared if the random streams differ."""
        fitted = self._question.in_current_layout(earlier.fitted)
        if stream_facts(self._question.inputs, fitted) == earlier.streams:
            return list(earlier.samples)
        return [replace(sample, same_draws=False) for sample in earlier.samples]

    def rows_without_family_keys(self) -> Chunk | None:
        """The next stored rows, if they lack the family uncertainty that this run has, or None."""
        if self._checkpoint is None or not self._question.inputs.uncertain_families:
            return None
        question, chunks, end = self._question, [], self._n_finished
        for chunk, _ in self._checkpoint.chunks(question.device):
            if chunk.first < end:
                continue
            if chunk.first > end or chunk.parameters.shape[1] == len(question.inputs.fitted):
                break
            chunks.append(chunk)
            end += len(chunk.parameters)
        if not chunks:
            return None
        parameters = question.in_current_layout(torch.cat([each.parameters for each in chunks]))
        members = [each.members for each in chunks if each.members is not None]
        return Chunk(self._n_finished, parameters, members=torch.cat(members) if members else None)

    @cached_property
    def blank_controls(self) -> tuple[Tensor, Tensor]:
        """Zeros shaped like one row's control variates: the inputs' own, and counts above knots."""
        return self._job.blank_controls(self._question.fitted)

    def follow(self, n_rows: int, n_replications: int) -> None:
        """Continue after an earlier call's rows, so that no row number or seed is used twice."""
        self._n_finished, self._budget.spent = n_rows, n_replications

    def show(self, interval: Interval, progress: str) -> None:
        """Show the current interval on the progress bar, with a text on the stopping rule."""
        if self._bar is not None:
            self._bar.set_postfix_str(f"{bounds(interval)}, {progress}", refresh=False)
            self._bar.update(0)

    def review(self) -> None:
        """Issue any new warning about the data, the checkpoint, and the replications so far."""
        if not self._data_checked:
            self._data_checked = True
            inputs = self._question.inputs
            limits = [limit for each in self._question.measures for limit in each.focus.limits]
            self._warning_log.warn(*inputs.warnings(limits), *day_warnings(self.simulator, inputs))
            self._warning_log.warn(*self.start_up_warnings(self.simulator))
        if self._checkpoint is not None:
            self._warning_log.warn_once(*self._checkpoint.warnings)
        self._warning_log.warn_once(*self._usage.warnings())

    def close(self, error: BaseException | None) -> None:
        """Release the checkpoint and the workers, and attach finished replications to `error`."""
        try:
            if self._checkpoint is not None:
                self._checkpoint.close(finished=error is None)
        finally:
            self._workers.close()
            if self._bar is not None:
                self._bar.close()
        if error is None:
            self._warning_log.warn_once(*self._usage.warnings())
        elif isinstance(error, SimulatorError | InputError) and (
            parts := self.finished + self._in_order()
        ):
            error.replications = Replications.join([part.bare() for part in parts])

    def _verify_checkpoint(self, checkpoint: Checkpoint) -> None:
        """Refuse a checkpoint whose replications are another model's, before any is used."""
        if self._checkpoint_verified:
            return
        question, independent, n_rows = self._question, [], 0
        probe = Probe(self.probe.fitted, self.probe.streams)
        for chunk, part in checkpoint.chunks(question.device):
            outputs = question.outputs if question.measures else list(part.columns)
            for each in (probe, self.probe):
                each.offer(chunk, part, question.seeds.root, outputs, checkpoint.same_draws)
            if chunk.streams is None:
                parameters = question.in_current_layout(part.parameters)
                independent.append(replace(part.bare(), parameters=parameters))
            n_rows = chunk.first + len(part)
        if n_rows:
            stored = Replications.join(independent) if independent else None
            verdict = self.verify(probe.samples, stored, n_rows, checkpoint.edits)
            if verdict.change is not None:
                raise checkpoint.refusal([verdict.change])
            if verdict.warning is not None:
                self._warning_log.warn_once(verdict.warning)
        self._checkpoint_verified = True

    def _run_again(self, chunks: Sequence[Chunk], seed: int) -> list[Replications]:
        """Simulate chunks under a root seed, on the run's workers, and keep nothing of them."""
        question, parts = self._question, {}

        def collect(chunk: Chunk, part: Replications) -> None:
            parts[chunk.first] = part
            self._warning_log.warn_once(*part.warnings)

        chunks = [
            replace(
                chunk.to(question.device), parameters=question.in_current_layout(chunk.parameters)
            )
            for chunk in chunks
        ]
        if seed == question.seeds.root:
            self._workers.run(chunks, collect, salvage=False)
        else:
            job = replace(self._job, seeds=Seeds(seed))
            with closing(Workers(job, self._runner.workers)) as workers:
                workers.run(chunks, collect, salvage=False)
        return [parts[chunk.first] for chunk in chunks]

    def _adapted(self, part: Replications) -> Replications:
        """Convert stored replications to this run's columns of parameters and control variates.

        Another budget gives other knots (see `inputs/shape.py`), so counts above them are set to 0.
        """
        parameters = self._question.in_current_layout(part.parameters)
        if not part.controls.shape[1]:
            return replace(part, parameters=parameters)
        own, counts = (blank.expand(len(part), -1) for blank in self.blank_controls)
        if parameters.shape == part.parameters.shape:
            if part.controls.shape[1] == own.shape[1] + counts.shape[1]:
                return part
            own = part.controls[:, : own.shape[1]]
        return replace(part, parameters=parameters, controls=torch.cat([own, counts], dim=1))

    def _in_order(self) -> list[Replications]:
        return [self._arrived[first] for first in sorted(self._arrived)]

    def _missing(self, batch: Chunk) -> Iterator[Chunk]:
        """Chunks for the batch's unfinished rows. Each is seeded by the number of its first row."""
        if self._values_per_row is None:
            # A small first chunk finds faults early, and shows how much a row draws.
            yield batch.rows(0, self.first_chunk_size)
            return
        scale = 1 if self._job.device.type == "cpu" else 16
        affordable = scale * _VALUES_PER_CHUNK // max(self._values_per_row, 1)
        size = self._chunk_size or max(1, min(affordable, scale * _LARGEST_CHUNK))
        arrived = [(first - batch.first, len(part)) for first, part in self._arrived.items()]
        start = 0
        for end, n in [*sorted(arrived), (len(batch.parameters), 0)]:
            yield from (batch.rows(row, min(row + size, end)) for row in range(start, end, size))
            start = end + n

    def _accept(self, chunk: Chunk, part: Replications, new: bool = True) -> None:
        """Check a finished chunk's outputs, and save it in the checkpoint if it is `new`."""
        question = self._question
        for index, own in part.by_system.items():
            if self._values_per_row is None:
                who, system = self._job.systems[index]
                offered = declarations(system).tallies
                with within(f"For the {who}") if part.scenarios else nullcontext():
                    question.measures = settled(question.measures, list(own.columns), offered)
                if not question.pools:
                    require_average(question.measures, own.tallies)
            for name in question.outputs:
                self._job.require_finite(name, chunk.first, own, index)
                self._require_same_kind(name, chunk.first, own, index)
        if self._values_per_row is None:
            self._values_per_row = part.values_per_row
        if new and self._checkpoint is not None:
            self._checkpoint.add(chunk, part)
        if new:
            self.probe.offer(chunk, part, question.seeds.root, question.outputs, same_draws=True)
        self._arrived[chunk.first] = part
        self._bar.update(int(part.costs.sum()))
        self._warning_log.warn_once(*part.warnings)
        self._warning_log.warn(*self._usage.add(part), keep=False)

    def _require_same_kind(self, name: str, first: int, part: Replications, system: int) -> None:
        """Refuse an output that is a tally in some replications and a number in others."""
        is_tally = name in part.tallies
        if is_tally != self._is_tally.setdefault((system, name), is_tally):
            now, before = ("a Tally", "a number") if is_tally else ("a number", "a Tally")
            problem = (
                f"returned {now} for {name!r}, where other replications returned {before}. Return "
                "a Tally every time: with no individuals, that is Tally([])"
            )
            raise self._job.failure(problem, first, part.parameters, system)


def _affordable(
    batch: Chunk, stored: list[tuple[int, Replications]], left: int
) -> tuple[Chunk, list[tuple[int, Replications]]]:
    """Cut a batch and its `stored` parts to the rows that the `left` replications can pay for."""
    costs = costs_of(batch.parameters, batch.members)
    for first, part in stored:
        costs[first - batch.first :][: len(part)] = part.costs
    end = batch.first + max(int((costs.cumsum(0) <= left).sum()), 1)
    kept = [(first, part[: end - first]) for first, part in stored if first < end]
    return batch.rows(0, end - batch.first), kept


def _progress_bar(progress: bool | None, budget: Budget) -> Any:
    interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        total=budget.total if budget.total < Budget.cap else None,
        initial=budget.spent,
        desc=None if budget.limit else "Up to the cap",
        unit=" replications",
        leave=False,
        miniters=0,
        disable=not (interactive if progress is None else progress),
        delay=0 if progress else 2,
    )
