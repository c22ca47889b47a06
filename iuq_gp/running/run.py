"""One call of a method: its checked arguments, as the parts that every method works with."""

from collections.abc import Mapping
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
from .execution import Execution
from .identity import identify
from .question import Output, Question, measures_of, require_average, settled
from .runner import Runner, checked_runner
from .series import SeriesRunner, place_in_checkpoint
from .warning_log import WarningLog

_NARROWER_INPUTS = (
    "The checkpoint was begun by a release that did not count the doubt about a chosen family, or "
    "the variation from day to day. To keep its replications this run does not either, so the "
    "interval may be too narrow. Delete the checkpoint to count them."
)


class Run:
    """A context in which a method has its `question`, `budget`, `execution` and `doubts`.

    Parameters
    ----------
    settings : dict
        The method's name, as "method", and its own options: whatever else decides which rows are
        simulated. A checkpoint keeps a place for each method, and compares the options' reprs.
    cap : int
        The most replications to run when there is no budget.
    quiet : bool
        Leave it to the caller to check the data, and to issue the warnings.
    pools : bool
        The method takes any measures, and not only one average over replications.
    grows : bool
        The method can use a checkpoint's replications under a larger budget.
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
        level, runner = fraction("confidence_level", confidence_level), checked_runner(runner)
        measures = measures_of(output)
        declared = declarations(simulator)
        if declared.outputs is not None:
            measures = settled(measures, declared.outputs, declared.tallies)
        if not pools:
            require_average(measures, declared.tallies)
        seeds, device = Seeds.from_rng(rng), runner.torch_device()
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
            checkpoint = Checkpoint(
                runner.checkpoint,
                place_in_checkpoint(runner, str(settings.get("method"))),
                identify(simulator, inputs, facts),
                seeds.root,
                any_seed=rng is None,
                grows=grows and not isinstance(runner, SeriesRunner),
                in_format_1=lambda: identify(simulator, inputs.earlier(), facts),
            )
            if checkpoint.began_in_format_1:
                question.inputs = inputs.earlier()
                if len(question.inputs.fitted) != len(inputs.fitted):
                    checkpoint.doubts["inputs"] = _NARROWER_INPUTS
            question.seeds, question.resamples = Seeds(checkpoint.seed), checkpoint.resamples
        self.question, self.warning_log = question, WarningLog(quiet)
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
        """Every warning so far. Read it once the replications are in."""
        self.execution.review()
        return self.warning_log.kept

    def result_fields(self) -> dict[str, Any]:
        """The fields of a `Result` that a finished run settles."""
        return {
            "output": self.question.measure.label,
            "_measure": self.question.measure,
            "confidence_level": self.question.confidence_level,
            "n_replications": self.budget.spent,
            "inputs": describe_inputs(self.question.inputs),
            "seed": self.question.seeds.root,
            "warnings": tuple(self.warnings),
        }
