"""Draws how often labels occur, or how large counts are, against what a model predicts."""

from typing import cast

import numpy as np

from unbraid.functions.text import symbols
from unbraid.model.informed import InformedModel
from unbraid.report import canvas
from unbraid.report.canvas import BLUE, RED, Axes, label
from unbraid.report.subject import Scene

_MOST_BINS, _LEAST_ROWS = 10, 15


def draw_calibration(ax: Axes, subject: Scene, output: int) -> None:
    """Draw the mean observation in bins of equally many rows, against their mean prediction."""
    model = cast(InformedModel, subject.whole)
    both = subject.held_out_values() or (subject.values, model.values_at(subject.points))
    observed, predicted = (Y[~np.isnan(both[0][:, output]), output] for Y in both)
    variances = predicted if model.family == "poisson" else predicted * (1 - predicted)
    count = int(np.clip(len(observed) // _LEAST_ROWS, 1, _MOST_BINS))
    bins = np.array_split(np.argsort(predicted, kind="stable"), count)
    x, y = (np.array([values[rows].mean() for rows in bins]) for values in (predicted, observed))
    reach = 1.96 * np.array([np.sqrt(variances[rows].sum()) / len(rows) for rows in bins])
    top = max((x + reach).max(), y.max())
    top = top if model.family == "poisson" else min(top, 1)
    ax.plot([0, top], [0, top], color=BLUE, linewidth=1)
    ax.vlines(x, np.maximum(x - reach, 0), np.minimum(x + reach, top), color=BLUE, alpha=0.35, lw=3)
    ax.plot(x, y, "o", color=RED, markersize=4)
    name = label(symbols(model.outputs)[output])
    ax.set(xlabel=f"predicted {name}", ylabel="observed mean")
    canvas.tidy_axes(ax)
