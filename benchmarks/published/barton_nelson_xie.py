"""Table 1 and the adequacy experiment of Barton, Nelson and Xie (2013)."""

from types import SimpleNamespace

import iuq_gp as iuq
from iuq_gp.intervals import t_interval
from iuq_gp.running.run import Run
from iuq_gp.simulators import Queue

from ..problems import QUEUE
from ..sizes import scaled, some
from ..tables import header, row, with_error

TRUTH, POINTS = 4.147, 40
TABLE_1 = {10: (90.9, 47.90, 1), 50: (95.3, 39.02, 2), 100: (94.7, 32.12, 3), 500: (96.1, 11.71, 6)}
ADEQUACY = {100: (92.1, 95.3, 14.9), 500: (92.4, 95.5, 18.4)}


def conditional(simulator, inputs, **options):
    """The ordinary interval, with the whole budget spent at the fitted inputs."""
    with Run(simulator, inputs, confidence_level=0.95, runner=None, settings={}, **options) as run:
        values = run.execution.terms_at_fit(run.budget.limit)
    interval = t_interval(values, 0.95)
    return SimpleNamespace(
        estimate=float(values.mean()),
        confidence_interval=interval,
        n_replications=len(values),
        warnings=(),
    )


def repeat(method, simulator, size, n_datasets, **options):
    data = QUEUE.with_size(size).draw_inputs
    return iuq.coverage_study(
        method,
        simulator,
        data,
        TRUTH,
        n_datasets=n_datasets,
        output=QUEUE.output,
        rng=size,
        **options,
    )


def classic(simulator, size, n_datasets, replications, budget):
    recipe = iuq.Classic(POINTS, replications)
    options = {"recipe": recipe, "budget": budget, "n_resamples": 1000}
    return repeat(iuq.metamodel_bootstrap, simulator, size, n_datasets, **options)


def main(n_datasets=scaled(1000, 2)):
    columns = ("Coverage %", "Paper", "Mean width", "Paper", "Conditional coverage %", "Paper")
    header("Table 1", "Observations", *columns)
    for size, (coverage, width, conditional_coverage) in some(TABLE_1.items()):
        # The paper's 600 replications are the design's; 15 more run at the fitted inputs.
        ours = classic(QUEUE.simulator, size, n_datasets, 15, 615)
        usual = repeat(conditional, QUEUE.simulator, size, n_datasets, budget=600)
        row(
            size,
            *(with_error(ours.mean("covered"), scale=100), coverage),
            *(with_error(ours.mean("width"), 2), f"{width:.2f}"),
            *(with_error(usual.mean("covered"), scale=100), conditional_coverage),
        )

    columns = (
        "First coverage %",
        "Paper",
        "Final coverage %",
        "Paper",
        "Replications a point",
        "Paper",
    )
    header("Adequacy", "Observations", *columns)
    short = Queue(capacity=50, warmup=300, customers=50)
    for size, (first, final, each) in some(ADEQUACY.items()):
        before = classic(short, size, n_datasets, 10, 10 * (POINTS + 1))
        after = classic(short, size, n_datasets, 10, None)
        row(
            size,
            *(with_error(before.mean("covered"), scale=100), first),
            *(with_error(after.mean("covered"), scale=100), final),
            *(with_error(after.mean("n_replications"), scale=1 / (POINTS + 1)), each),
        )


if __name__ == "__main__":
    main()
