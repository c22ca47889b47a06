"""One call of a method: the checks on its arguments, and the parts that it works with."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

from ..errors import IUQWarning
from ..inputs.collection import InputSet
from ..inputs.fitted import describe_inputs
from ..inputs.model import InputModel
from ..limits import fraction, whole_number
from ..seeds import Rng, Seeds
from ..simulators import Simulator, declarations
from .budget import Budget
from .checkpoint import Checkpoint
from .checks import check_simulator, chunk_size_of
from .execution import Execution, WarningLog
from .inspection.identity import Identity, identify, stream_facts
from .question import Output, Question, measures_of, require_average, settled
from .runner import Runner, checked_runner
from .series import SeriesRunner, place_in_checkpoint


class Run:
    """A context in which a method has its `question`, `budget`, `execution` and `warning_log`.

    Parameters
    ----------
    settings : dict
        The method's name, as "method", and its own options: whatever else decides which rows are
        simulated. A checkpoint keeps a place for each method, and compares the options' reprs.
    cap : int
        The most replications to run when there is no budget.
    quiet : bool
        Whether to leave it to the caller to check the data, and to issue the warnings.
    pools : bool
        Whether the method takes any measures, and not only one average over replications.
    grows : bool
        Whether the method can use a checkpoint's replications under a larger budget.
    """

    def __init__(
        self,
        simulator: Simulator,
        inputs: Mapping[str, InputModel],
        output: Output,
        budget: int | None,
        confidence_level: float,
        rng: Rng,
        runner: Runner | None,
        settings: Mapping[str, Any],
        cap: int = Budget.cap,
        quiet: bool = False,
        *,
        pools: bool = False,
        grows: bool = False,
    ) -> None:
        inputs = inputs if isinstance(inputs, InputSet) else InputSet(inputs)
        check_simulator(simulator, inputs)
        self.budget = Budget(None if budget is None else whole_number("budget", budget, 1), cap)
        level = fraction("confidence_level", confidence_level)
        runner = checked_runner(runner)
        measures = measures_of(output)
        declared = declarations(simulator)
        if declared.outputs is not None:
            measures = settled(measures, declared.outputs, declared.tallies)
        if not pools:
            require_average(measures, declared.tallies)
        seeds = Seeds.from_rng(rng)
        device = runner.torch_device()
        question = Question(inputs, measures, level, seeds, device, pools=pools)

        checkpoint = None
        if runner.checkpoint is not None:
            facts = {
                **settings,
                "output": ", ".join(measure.label for measure in measures) or None,
                "budget": self.budget.limit,
                "confidence_level": level,
                "the device": device.type,
                "the simulator's chunk_size": chunk_size_of(simulator),
            }
            streams = stream_facts(inputs, question.fitted)

            def identity(of: InputSet) -> Identity:
                return replace(identify(simulator, of, facts), versions=streams)

            checkpoint = Checkpoint(
                runner.checkpoint,
                place_in_checkpoint(runner, str(settings.get("method"))),
                identity(inputs),
                seeds.root,
                any_seed=rng is None,
                grows=grows and not isinstance(runner, SeriesRunner),
                in_layout=lambda layout: identity(inputs.earlier(layout)),
            )
            if checkpoint.earlier_layout:
                question.inputs = inputs.earlier(checkpoint.earlier_layout)
                if len(question.inputs.fitted) != len(inputs.fitted):
                    checkpoint.warnings.append(_older_inputs_warning())
            question.seeds = Seeds(checkpoint.seed)
            question.resamples = checkpoint.resamples
        self.question = question
        self.warning_log = WarningLog(quiet)
        self.systems_compared = declared.systems_compared
        self.execution = Execution(
            simulator, question, self.budget, self.warning_log, runner, checkpoint
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self.execution.close(error)

    @property
    def warnings(self) -> list[IUQWarning]:
        """Every warning of the run so far. Read it after the last replication."""
        self.execution.review()
        return self.warning_log.kept

    def result_fields(self) -> dict[str, Any]:
        """The fields of a `Result` that are known from the finished run, whatever the method."""
        return {
            "output": self.question.measure.label,
            "_measure": self.question.measure,
            "confidence_level": self.question.confidence_level,
            "n_replications": self.budget.spent,
            "inputs": describe_inputs(self.question.inputs),
            "seed": self.question.seeds.root,
            "warnings": tuple(self.warnings),
        }


def _older_inputs_warning() -> IUQWarning:
    return IUQWarning(
        "The checkpoint was begun by a release that did not count the uncertainty about a chosen "
        "family, the variation from day to day, or a point mass at 0. To keep its replications "
        "this run does not either, so the interval may miss the true value.",
        code="checkpoint-omits-uncertainty",
        remedy="Delete the checkpoint to count them.",
    )
