"""Draws an output against one input, with the other inputs held at a typical point."""

import numpy as np

from unbraid.functions.categories import numeric_inputs
from unbraid.functions.scales import exponentials
from unbraid.functions.text import symbols
from unbraid.model.informed import InformedModel
from unbraid.numerics.linalg import Array, safe_divisor
from unbraid.problem.definition import draw_points
from unbraid.report import canvas
from unbraid.report.canvas import BLUE, Axes, label
from unbraid.report.subject import Scene

# What the marks in the pictures are, for measurements and for labels or counts.
DOTS = {
    False: "A dot is the curve's value plus one sample's residual.",
    True: "The marks along the axis show where the samples are.",
}


def has_labels(subject: Scene) -> bool:
    """Return whether the values are labels or counts, whose residuals mean little one by one."""
    return isinstance(subject.whole, InformedModel) and subject.whole.family != "gaussian"


def can_be_drawn(subject: Scene) -> bool:
    """Return whether some input has a known range over which to draw its effect."""
    has_range = len(subject.points) > 0 or subject.whole.bounds is not None
    return has_range and bool(drawn_inputs(subject))


def drawn_inputs(subject: Scene) -> list[int]:
    """Return the indices of the inputs that vary and are not the indicators of a category."""
    model, varies = subject.whole, np.ptp(_points(subject), axis=0) > 0
    numeric = numeric_inputs(model.inputs, model.categories)
    return [k for k, name in enumerate(model.inputs) if varies[k] and name in numeric]


def draw_effect(ax: Axes, subject: Scene, output: int, k: int) -> None:
    """Draw one output against input k, with each sample's residual added to the curve."""
    model, U = subject.whole, _points(subject)
    typical = _typical_point(U, model.values_at(U)[:, output])

    def curve(x: Array) -> Array:
        return model.values_at(np.where(np.arange(len(typical)) == k, x[:, None], typical))[
            :, output
        ]

    if len(subject.points) and has_labels(subject):
        ax.plot(U[:, k], np.zeros(len(U)), "|", color=canvas.GREY, alpha=0.2, markersize=5)
    elif len(subject.points):
        measured = exponentials(subject.values, model.log_masks.outputs)
        residuals = (measured - model.values_at(U))[:, output]
        canvas.draw_dots(ax, U[:, k], curve(U[:, k]) + residuals)
    x = np.linspace(U[:, k].min(), U[:, k].max(), 200)
    ax.plot(x, curve(x), color=BLUE, linewidth=1.5, label="model")
    ax.set_xlabel(label(symbols(model.inputs)[k]))
    ax.set_ylabel(label(symbols(model.outputs)[output]))
    canvas.tidy_axes(ax)


def _points(subject: Scene) -> Array:
    """Return the subject's points in the user's units, or else some within the model's bounds."""
    model = subject.whole
    if len(subject.points):
        return exponentials(subject.points, model.log_masks.inputs)
    assert model.bounds is not None
    U = draw_points(model.bounds[0], model.bounds[1], 500, 0)
    is_numeric = np.isin(model.inputs, numeric_inputs(model.inputs, model.categories))
    return U * is_numeric


def _typical_point(U: Array, values: Array) -> Array:
    """Return the most central of the points at which the model is not near its median value.

    At the very centre a product often has a factor of 0, which would hide all its other factors.
    """
    distances = np.sum(((U - np.median(U, axis=0)) / safe_divisor(U.std(axis=0))) ** 2, axis=1)
    offsets = np.nan_to_num(abs(values - np.median(np.nan_to_num(values))), nan=-1)
    return U[np.where(offsets >= np.median(offsets), distances, np.inf).argmin()]
