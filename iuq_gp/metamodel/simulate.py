"""Running the replications: step 2 of Barton, Nelson and Xie (2013), §4.3.

This loop decides nothing. A `State` says where to simulate, and an `Execution` deals with seeds,
chunks, workers and checkpoints. The simulator itself is called by `Job._call` in `running/job.py`,
and each design point's mean and variance are the `PointStatistics` of `kriging/noise.py`.
"""

from ..running.execution import Execution
from .state import State, _as_run


def simulate_until_done(state: State, execution: Execution) -> None:
    """Run the replications that a state asks for, and tell it their outputs, until it is done.

    A checkpoint may hand back replications that an earlier call ran at other design points. The
    state takes them where they ran.
    """
    state.show = execution.show
    execution.follow(state.experiment.n_replications, state.n_replications)
    controls = state.recipe.controls
    if (older := execution.rows_without_family_keys()) is not None:
        # Take these older rows first, or they would displace those that draw from the data.
        ran = execution.simulate(
            older.parameters, members=older.members, controls=controls, any_design=True
        )
        state.tell(_as_run(state.experiment, ran, state.space.question.inputs), ran)
    while (batch := state.ask()) is not None:
        ran = execution.simulate(
            batch.parameters, members=batch.members, controls=controls, any_design=True
        )
        state.tell(batch, ran)
