"""A metamodel's diagnostics: its leave-one-out table, and plots of that and of its design."""

import math
from typing import TYPE_CHECKING

import pandas as pd
import torch

from ..kriging.surface import Surface
from ..report.plots import BLUE, GREY, ORANGE, legend_above, plain
from .design import AT_FIT, SPACE_FILLING
from .experiment import Experiment
from .interval import standardised_residuals

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def leave_one_out(surface: Surface) -> torch.Tensor:
    """A row per design point: its mean, leave-one-out prediction, standard residual and moments."""
    fitted = surface.kriging.fitted()
    # The targets were put on the link's scale along its tangent, so they return along that tangent.
    observed = surface.output(fitted) + surface.slope(fitted) * (surface.train_targets - fitted)
    columns = [observed, surface.left_out(), standardised_residuals(surface)]
    return torch.column_stack([*columns, surface.moments])


def draw_design(
    panel: "Axes", experiment: Experiment, surface: Surface, names: list[str], output: str
) -> None:
    """Plot the design inside its ellipse, over the two moments that move the output most.

    With one moment that varies, the other axis is the output.
    """
    design, (ellipsoid, scale) = experiment.main.design, experiment.region
    resamples = experiment.main.resamples.stable_moments(1500)
    values = surface.mean_at(resamples)
    varying = (resamples.amax(0) > resamples.amin(0)).nonzero()[:, 0].tolist()
    if len(varying) < 2:
        column = varying[0] if varying else 0
        order = resamples[:, column].argsort()
        dots = torch.stack([resamples[order, column], values[order]])
        points = torch.stack([design.points[:, column], surface.mean_at(design.points)])
        panel.set(xlabel=plain(names[column]), ylabel=plain(output, 32))
    else:
        strength = torch.cat([values[None], resamples.T[varying]]).corrcoef()[0, 1:].nan_to_num(0)
        shown = sorted(varying[i] for i in strength.abs().topk(2).indices.tolist())
        dots, points = resamples.T[shown], design.points.T[shown]
        # The ellipsoid's projection on two moments is the image of a circle in their rows' span.
        axes, centre = ellipsoid.axes, ellipsoid.centre
        span = torch.linalg.qr(axes[shown].T).Q
        angles = torch.linspace(0, 2 * math.pi, 200, dtype=axes.dtype, device=axes.device)
        circle = torch.stack([angles.cos(), angles.sin()], dim=1)[:, : span.shape[1]]
        outline = scale.unwarp(centre + circle @ span.T @ axes.T).T[shown]
        panel.plot(
            *outline.numpy(force=True), color="black", linewidth=1, label="Holds 99% of resamples"
        )
        panel.set(xlabel=plain(names[shown[0]]), ylabel=plain(names[shown[1]], 32))
    panel.plot(*dots.numpy(force=True), ".", color=GREY, markersize=3, label="Resamples", zorder=1)
    groups = [
        (design.stage == SPACE_FILLING, "o", BLUE, "Simulated first"),
        (design.stage > SPACE_FILLING, "^", ORANGE, "Then, for the ends"),
        (design.stage == AT_FIT, "*", "black", "Fitted inputs"),
    ]
    for rows, marker, colour, label in groups:
        if rows.any():
            size = 10 if marker == "*" else 4
            panel.plot(
                *points[:, rows].numpy(force=True),
                marker,
                color=colour,
                markersize=size,
                label=label,
            )
    legend_above(panel)


def draw_predictions(panel: "Axes", table: pd.DataFrame, output: str) -> None:
    """Plot each design point's mean against its prediction from the others."""
    predicted = table["predicted"]
    ends = [predicted.min(), predicted.max()]
    panel.plot(predicted, table["observed"], "o", color=BLUE, markersize=4, label="Design point")
    panel.plot(ends, ends, color="black", linewidth=1, label="Perfect prediction")
    panel.set(xlabel="Predicted from the other points", ylabel=plain(f"{output}, as simulated", 32))
    legend_above(panel)


def draw_residuals(panel: "Axes", table: pd.DataFrame, output: str) -> None:
    """Plot the standardised leave-one-out residuals against the predictions."""
    panel.plot(table["predicted"], table["residual"], "o", color=BLUE, ms=4, label="Design point")
    panel.axhspan(-2, 2, color=GREY, alpha=0.35, linewidth=0, label="Should hold 19 in 20")
    panel.set(xlabel=plain(f"{output}, as predicted"), ylabel="Error, in standard errors")
    legend_above(panel)
