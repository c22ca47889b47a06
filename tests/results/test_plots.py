"""What the plots and the summary say of the inputs' shares."""

import math

import pytest
import torch
from matplotlib import pyplot

import iuq_gp as iuq
from iuq_gp.inputs.fitted import FittedInput
from iuq_gp.intervals import Interval
from iuq_gp.variance import contributions_from


def with_shares(variances, errors):
    inputs = {name: FittedInput("normal", 50, {}) for name in "abc"}
    parts = contributions_from(inputs, *torch.tensor([variances, errors], dtype=torch.float64), 1)
    figures = {"estimate": 1, "confidence_level": 0.95, "n_replications": 1, "seed": 0}
    return iuq.Result(
        method="test",
        output="y",
        confidence_interval=Interval(0, 2),
        bootstrap_distribution=torch.ones(9),
        inputs=inputs,
        contributions=parts,
        **figures,
    )


@pytest.mark.parametrize(
    ("variances", "errors", "words"),
    [
        ([3, 6, 1], [0.7, 0.7, 0], "b matters most, with 60%"),
        ([3, 6, 1], [0.8, 0.8, 0], "b (60%) and a (30%) are tied"),
        ([4.02, 3.98, 2], [0, 0, 0], "a (40%) and b (40%) are tied"),
        ([3, 6, 1], [math.nan] * 3, "b (60%), a (30%) and c (10%) are tied"),
    ],
)
def test_an_input_matters_most_only_beyond_the_errors(variances, errors, words):
    summary = repr(with_shares(variances, errors))
    assert words in summary
    assert ("matters most" in summary) != ("tied" in summary)


def test_the_whiskers_are_named_and_stay_between_none_and_all():
    figure = with_shares([0.9, 0.08, 0.02], [0.1, 0.1, 0.005]).plot_contributions()
    (panel,) = figure.axes
    pyplot.close(figure)
    ends = [x for whisker in panel.collections[0].get_segments() for x in whisker[:, 0]]
    assert ends == pytest.approx([70, 100, 0, 28, 1, 3])
    assert "± 2 standard errors" in [text.get_text() for text in panel.get_legend().get_texts()]
