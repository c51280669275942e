"""matplotlib plots of a `Result` or a `Model`. Each takes the axes to draw on, and returns them."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from unbraid import dynamics
from unbraid.dynamics.data import indexes, signals
from unbraid.dynamics.result import Trace
from unbraid.dynamics.systems import System
from unbraid.errors import InputError
from unbraid.functions import checks
from unbraid.functions.samples import Samples
from unbraid.model.base import StaticModel
from unbraid.report import canvas, charts, linear, steps
from unbraid.report import diagram as blocks
from unbraid.report import effects as input_effects
from unbraid.report.calibration import draw_calibration
from unbraid.report.canvas import Axes
from unbraid.report.subject import Subject, subject_of
from unbraid.report.trust import NOT_TESTED
from unbraid.verdict.notes.time import time_unit_in
from unbraid.verdict.result import Result

__all__ = [
    "branches",
    "calibration",
    "diagram",
    "directions",
    "effects",
    "fitted",
    "frequency_response",
    "mixing",
    "poles",
    "ranks",
    "residual_correlation",
    "simulation",
    "step_response",
]

Source = Result | StaticModel | dynamics.Result | System


def branches(
    source: Source,
    data: Samples | None = None,
    *,
    which: int | Iterable[int] | None = None,
    level: float = 0.95,
    ax: Any = None,
) -> np.ndarray:
    """Plot each branch with its data and confidence band, and return the array of axes.

    A dot is the value that the branch would need at that sample, given all the other branches.
    `which` chooses branches, from 0. Without `data`, a result shows its own. A `LayeredModel`
    shows the branches of each layer in turn, with dots in the last.

    >>> result = unbraid.decouple(unbraid.Polynomial.parse("p = (a + b)^3; q = (a - b)^2"))
    >>> left, right = unbraid.plot.branches(result)
    """
    layers = _layers_with_branches(source, data)
    if not layers[0].branches:
        raise InputError("blocks have no curves to draw; see diagram, directions and mixing")
    every = [(k, i) for k, layer in enumerate(layers) for i in range(len(layer.branches))]
    indices = _chosen_indices(which, tuple(layers[k].functions[i] for k, i in every))
    axes = canvas.several_axes(ax, len(indices))
    for panel, (k, i) in zip(axes, (every[index] for index in indices), strict=True):
        charts.draw_branch(panel, layers[k], i, level)
        if len(layers) > 1:
            panel.set_title(f"layer {k + 1}", loc="left", fontsize="small")
    return canvas.as_array(axes)


def effects(
    source: Result | StaticModel,
    data: Samples | None = None,
    *,
    which: int | str | Iterable[int | str] | None = None,
    ax: Any = None,
) -> np.ndarray:
    """Plot each output against each input, and return the axes (outputs in `which`, inputs).

    The other inputs stay at a typical point. A dot is the curve's value plus one sample's residual.
    Categories and constant inputs have no panel.

    >>> result = unbraid.decouple(unbraid.Polynomial.parse("p = (a + b)^3"))
    >>> of_a, of_b = unbraid.plot.effects(result)[0]
    """
    subject = subject_of(source, data)
    if not input_effects.can_be_drawn(subject):
        raise InputError("no input of the model has a known range; pass some samples as data")
    inputs = input_effects.drawn_inputs(subject)
    indices = _chosen_indices(which, subject.whole.outputs)
    grid = canvas.as_array(canvas.several_axes(ax, len(indices) * len(inputs)))
    for (row, column), panel in np.ndenumerate(grid := grid.reshape(len(indices), -1)):
        input_effects.draw_effect(panel, subject, indices[row], inputs[column])
    return grid


def fitted(
    source: Source,
    data: Samples | None = None,
    *,
    which: int | str | Iterable[int | str] | None = None,
    ax: Any = None,
) -> np.ndarray:
    """Plot fitted against actual values, and return an array of axes, one for each output shown.

    >>> result = unbraid.decouple(unbraid.Polynomial.parse("p = (a + b)^3; q = (a - b)^2"))
    >>> (panel,) = unbraid.plot.fitted(result, which=[0])
    """
    subject = subject_of(source, data)
    if not len(subject.points):
        raise InputError("there are no samples to compare the model with; pass them as data")
    indices = _chosen_indices(which, subject.whole.outputs)
    axes = canvas.several_axes(ax, len(indices), (3.0, 2.8))
    for panel, index in zip(axes, indices, strict=True):
        charts.draw_fitted(panel, subject, index)
    return canvas.as_array(axes)


def calibration(
    source: Result | StaticModel,
    data: Samples | None = None,
    *,
    which: int | str | Iterable[int | str] | None = None,
    ax: Any = None,
) -> np.ndarray:
    """Plot observed against predicted probabilities or rates, and return an array of axes.

    The rows are put in bins by their predictions, which for a result without `data` are held out.

    >>> x, chance = np.random.default_rng(0).random((2, 200))
    >>> result = unbraid.decouple(unbraid.Samples(x, chance < x), family="binomial")
    >>> (panel,) = unbraid.plot.calibration(result)
    """
    subject = subject_of(source, data)
    if not input_effects.has_labels(subject):
        raise InputError('calibration needs a model of the family "binomial" or "poisson"')
    if not len(subject.points):
        raise InputError("there are no samples to compare the model with; pass them as data")
    indices = _chosen_indices(which, subject.whole.outputs)
    axes = canvas.several_axes(ax, len(indices), (3.0, 2.8))
    for panel, index in zip(axes, indices, strict=True):
        draw_calibration(panel, subject, index)
    return canvas.as_array(axes)


def directions(source: Source, *, ax: Axes | None = None) -> Axes:
    """Plot V as a heat map. Colours show each entry times its input's range.

    Of a `LayeredModel`, this is the V of the first layer with branches.

    >>> result = unbraid.decouple(unbraid.Polynomial.parse("p = (a + b)^3; q = (a - b)^2"))
    >>> ax = unbraid.plot.directions(result)
    """
    subject = _layers_with_branches(source)[0]
    ax = canvas.one_axes(ax, charts.heat_map_size(subject.model.V, subject.variables[0]))
    charts.draw_directions(ax, subject)
    return ax


def mixing(source: Source, *, ax: Axes | None = None) -> Axes:
    """Plot W as a heat map. Colours show each entry over its output's spread.

    Of a `LayeredModel`, this is the W of the last layer with branches.

    >>> result = unbraid.decouple(unbraid.Polynomial.parse("p = (a + b)^3; q = (a - b)^2"))
    >>> ax = unbraid.plot.mixing(result)
    """
    subject = _layers_with_branches(source)[-1]
    ax = canvas.one_axes(ax, charts.heat_map_size(subject.model.W, subject.variables[1]))
    charts.draw_mixing(ax, subject)
    return ax


def ranks(result: Result | dynamics.Result, *, ax: Axes | None = None) -> Axes:
    """Plot the error at each rank that was tried, or for a result of `fit` at each size.

    >>> result = unbraid.decouple(unbraid.Polynomial.parse("p = (a + b)^3; q = (a - b)^2"))
    >>> ax = unbraid.plot.ranks(result)
    """
    if not getattr(result, "trials", None):
        raise InputError(f"only a Result of branches knows the ranks tried, not {result!r:.60}")
    charts.draw_ranks(ax := canvas.one_axes(ax, (5.0, 3.4)), result)
    return ax


def diagram(source: Source, *, ax: Axes | None = None) -> Axes:
    """Plot the block diagram. A line's width shows its effect; blue is positive, red negative.

    >>> result = unbraid.decouple(unbraid.Polynomial.parse("p = (a + b)^3; q = (a - b)^2"))
    >>> unbraid.plot.diagram(result).figure.savefig("diagram.png")
    """
    layers = subject_of(source).layers
    widths, heights = zip(*map(blocks.figure_size, layers), strict=True)
    ax = canvas.one_axes(ax, (sum(widths), max(heights)))
    blocks.draw_layers(ax, layers)
    return ax


def simulation(
    source: dynamics.Result | System,
    u: ArrayLike | None = None,
    y: ArrayLike | None = None,
    *,
    start: int | None = None,
    periodic: bool = False,
    which: int | str | Iterable[int | str] | None = None,
    ax: Any = None,
) -> np.ndarray:
    """Plot simulated and measured outputs, and return an array of axes, one for each output shown.

    Without the record `u` and `y`, a result shows the start of its own first record. The run is
    given the first `start` samples of `y`, by default as many as `unbraid simulate` gives it.

    A result that has a `horizon` shows its forecasts instead, unless `start` or `periodic` is
    given, or `u` without `y`.

    >>> system = unbraid.dynamics.StateSpace([[1.6, -0.9], [1, 0]], [[1], [0]], [[0, 1]], [[0]])
    >>> u = np.ones(50)
    >>> (panel,) = unbraid.plot.simulation(system, u, system.simulate(u) + 0.1)
    """
    system = _system_of(source)
    if start is not None and y is None:
        raise InputError("start counts the first samples of y, so pass u and y")
    wants_free_run = start is not None or periodic or y is None
    horizon = source.horizon if isinstance(source, dynamics.Result) else None
    if u is not None:
        horizon = None if wants_free_run else horizon
        trace, given = _simulate_trace(system, u, y, start, periodic, horizon)
    elif isinstance(source, dynamics.Result):
        trace, given = source.simulation_trace, 0
    else:
        raise InputError("a model holds no record to simulate; pass u and y")
    indices = _chosen_indices(which, system.outputs)
    axes = canvas.several_axes(ax, len(indices), charts.SIMULATION_SIZE, most_columns=1)
    for panel, index in zip(axes, indices, strict=True):
        charts.draw_simulation(panel, trace, index, system.outputs[index], given, horizon)
    return canvas.as_array(axes)


def poles(source: dynamics.Result | System, *, ax: Axes | None = None) -> Axes:
    """Plot the poles of the linear part, with the unit circle. Unstable ones are red.

    A caption gives the slowest one's time constant and frequency, in the units of the model's `dt`.

    >>> system = unbraid.dynamics.StateSpace([[1.6, -0.9], [1, 0]], [[1], [0]], [[0, 1]], [[0]])
    >>> ax = unbraid.plot.poles(system)
    """
    system = _system_of(source)
    linear.draw_poles(ax := canvas.one_axes(ax, linear.POLES_SIZE), system, _time_unit(source))
    return ax


def frequency_response(
    source: dynamics.Result | System,
    *,
    dt: float | None = None,
    which: int | str | Iterable[int | str] | None = None,
    ax: Any = None,
) -> np.ndarray:
    """Plot the linear part's gain and phase, and return the axes (outputs in `which`, 2).

    Each input has a line, whose phase leaves out any dead time. Frequencies are in cycles per
    unit of `dt`, which is by default the model's: so in hertz if that is in seconds. Without any
    sample time they are in cycles per sample.

    >>> system = unbraid.dynamics.StateSpace([[1.6, -0.9], [1, 0]], [[1], [0]], [[0, 1]], [[0]])
    >>> gain, phase = unbraid.plot.frequency_response(system, dt=0.01)[0]
    """
    system = _system_of(source)
    dt = system.dt if dt is None else checks.positive_number(dt, "dt")
    unit = _time_unit(source) if dt == system.dt else ""
    indices, response = _chosen_indices(which, system.outputs), linear.response_of(system)
    axes = canvas.several_axes(ax, 2 * len(indices), linear.RESPONSE_SIZE, most_columns=2)
    pairs = canvas.as_array(axes).reshape(-1, 2)
    for pair, index in zip(pairs, indices, strict=True):
        linear.draw_bode(pair, response, index, dt, unit)
    return pairs


def step_response(
    source: dynamics.Result | System,
    *,
    which: int | str | Iterable[int | str] | None = None,
    ax: Any = None,
) -> np.ndarray:
    """Plot the responses to steps up and down, and return the axes (outputs in `which`, inputs).

    The steps start from an equilibrium amid the records. Their size is the input's standard
    deviation, halved until the outputs stay near their recorded range. A model without its result
    uses a quarter of its fitted range, or else 1. An unstable plant is followed only briefly.

    >>> system = unbraid.dynamics.StateSpace([[1.6, -0.9], [1, 0]], [[1], [0]], [[0, 1]], [[0]])
    >>> unbraid.plot.step_response(system).shape
    (1, 1)
    """
    system = _system_of(source)
    indices = _chosen_indices(which, system.outputs)
    if (responses := steps.step_responses(source)) is None:
        raise InputError("found no equilibrium of the model, from which to take a step")
    grid = canvas.grid_of_axes(ax, len(indices), len(system.inputs), steps.SIZE)
    for (row, k), panel in np.ndenumerate(grid):
        steps.draw_steps(panel, responses, indices[row], k, _time_unit(source))
    return grid


def residual_correlation(
    result: dynamics.Result,
    *,
    which: int | str | Iterable[int | str] | None = None,
    ax: Any = None,
) -> np.ndarray:
    """Plot the residuals' correlations, and return the axes (outputs in `which`, 1 + inputs).

    The first column has the autocorrelation, and the others the correlation with each past input.
    For a right model, 99% of them lie within the band.

    >>> u, noise = np.random.default_rng(0).standard_normal((2, 300))
    >>> result = unbraid.dynamics.fit_narx(u, u + 0.1 * noise, y_lags=1, u_lags=0, max_rank=1)
    >>> own, with_input = unbraid.plot.residual_correlation(result)[0]
    """
    if not isinstance(result, dynamics.Result):
        raise InputError(f"only the result of a dynamic fit has residuals, not {result!r:.60}")
    if result.residual_correlations is None:
        raise InputError(f"this result has no correlations. {NOT_TESTED}")
    indices = _chosen_indices(which, result.model.outputs)
    grid = canvas.grid_of_axes(ax, len(indices), 1 + len(result.model.inputs), steps.SIZE)
    for (row, column), panel in np.ndenumerate(grid):
        charts.draw_correlation(panel, result, indices[row], column - 1 if column else None)
    return grid


def _time_unit(source: object) -> str:
    """Return the unit of the sample time, which only a result may know."""
    return time_unit_in(source.typed_notes) if isinstance(source, dynamics.Result) else ""


def _system_of(source: object) -> System:
    system = source.model if isinstance(source, dynamics.Result) else source
    if not isinstance(system, System):
        raise InputError(f"expected a dynamic model or its result, not {type(source).__name__}")
    return system


def _simulate_trace(
    system: System, u: Any, y: Any, start: int | None, periodic: bool, horizon: int | None
) -> tuple[Trace, int]:
    """Return the trace of a run on the record, and how many measured outputs the run was given."""
    u = signals.match_columns(u, system.inputs, "u")
    y = signals.match_columns(y, system.outputs, "y")
    indexes.warn_of_other_step(system.dt, u=u, y=y)
    U, n = signals.as_signal(u, "u", len(system.inputs)), len(system.outputs)
    Y = np.full((len(U), n), np.nan) if y is None else signals.as_signal(y, "y", n)
    signals.require_paired([U], [Y])
    held = np.zeros(len(U), dtype=bool)
    if horizon:
        return Trace(Y, system.predict(U, Y, horizon), held, measured=True), min(horizon, len(U))
    if start is not None:
        start = checks.whole_number(start, "start", 0, len(U) - 1)
    elif y is None or periodic:
        start = 0
    elif system.start is not None:
        start = min(system.start_window(len(U)), len(U) - 1)
    else:
        start = system.feedback_loop.memory if isinstance(system, dynamics.Narx) else 0
    simulated = system.simulate_record(U, None, Y[:start], periodic)
    return Trace(Y, simulated, held, measured=True), start


def _layers_with_branches(source: object, data: Samples | None = None) -> list[Subject]:
    layers = [layer for layer in subject_of(source, data).layers if layer.model.V.size]
    if not layers:
        raise InputError("the model has no branches to plot")
    return layers


def _chosen_indices(which: Any, names: tuple[str, ...]) -> list[int]:
    """Return the indices that `which` selects by name or by number; all of them for None."""
    if which is None:
        return list(range(len(names)))
    items = list(which) if isinstance(which, Iterable) and not isinstance(which, str) else [which]
    if not items:
        raise InputError("which is empty; list at least one panel, or leave it out to draw all")
    return [
        names.index(item)
        if item in names
        else checks.whole_number(item, "which", 0, len(names) - 1)
        for item in items
    ]
