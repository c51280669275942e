"""matplotlib plots of a `Result` or a `Model`. Each takes the axes to draw on, and returns them."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from unbraid import dynamics
from unbraid.dynamics import signals
from unbraid.dynamics.result import Trace
from unbraid.dynamics.systems import System
from unbraid.errors import InputError
from unbraid.functions import checks
from unbraid.functions.samples import Samples
from unbraid.model.base import Decoupled
from unbraid.report import canvas, charts
from unbraid.report import diagram as blocks
from unbraid.report.canvas import Axes
from unbraid.report.subject import Subject, subject_of
from unbraid.verdict.result import Result

__all__ = ["branches", "diagram", "directions", "fitted", "mixing", "ranks", "simulation"]

Source = Result | Decoupled | dynamics.Result | System


def branches(
    source: Source,
    data: Samples | None = None,
    *,
    which: int | Iterable[int] | None = None,
    level: float = 0.95,
    ax: Any = None,
) -> np.ndarray:
    """Each branch over its range, with the data and its band: an array of axes, one for each.

    A dot is the value that the branch would need at that sample, given all the other branches.
    `which` chooses branches, from 0. Without `data`, a result shows its own.
    """
    subject = _with_branches(source, data)
    if not subject.branches:
        raise InputError("blocks have no curves to draw; see diagram, directions and mixing")
    indices = _chosen(which, subject.functions)
    axes = canvas.several_axes(ax, len(indices))
    for panel, index in zip(axes, indices, strict=True):
        charts.branch(panel, subject, index, level)
    return canvas.as_array(axes)


def fitted(
    source: Source,
    data: Samples | None = None,
    *,
    which: int | str | Iterable[int | str] | None = None,
    ax: Any = None,
) -> np.ndarray:
    """Fitted against actual values: an array of axes, one for each output in `which`."""
    subject = subject_of(source, data)
    if not len(subject.points):
        raise InputError("this holds no samples to compare the model with; pass them as data")
    indices = _chosen(which, subject.model.outputs)
    axes = canvas.several_axes(ax, len(indices), (3.0, 2.8))
    for panel, index in zip(axes, indices, strict=True):
        charts.fitted(panel, subject, index)
    return canvas.as_array(axes)


def directions(source: Source, *, ax: Axes | None = None) -> Axes:
    """V as a heat map. Colours show each entry times its input's range."""
    subject = _with_branches(source)
    charts.directions(ax := canvas.one_axes(ax, charts.heat_map_size(subject.model.V)), subject)
    return ax


def mixing(source: Source, *, ax: Axes | None = None) -> Axes:
    """W as a heat map. Colours show each entry over its output's spread."""
    subject = _with_branches(source)
    charts.mixing(ax := canvas.one_axes(ax, charts.heat_map_size(subject.model.W)), subject)
    return ax


def ranks(result: Result | dynamics.Result, *, ax: Axes | None = None) -> Axes:
    """The error at each rank that was tried."""
    if not getattr(result, "trials", None):
        raise InputError(f"only a Result of branches knows the ranks tried, not {result!r:.60}")
    charts.ranks(ax := canvas.one_axes(ax, (5.0, 3.4)), result)
    return ax


def diagram(source: Source, *, ax: Axes | None = None) -> Axes:
    """The block diagram. A line's width is its relative effect; blue is positive, red negative."""
    subject = subject_of(source)
    blocks.draw(ax := canvas.one_axes(ax, blocks.size(subject)), subject)
    return ax


def simulation(
    source: dynamics.Result | System,
    u: ArrayLike | None = None,
    y: ArrayLike | None = None,
    *,
    periodic: bool = False,
    which: int | str | Iterable[int | str] | None = None,
    ax: Any = None,
) -> np.ndarray:
    """Simulated against measured outputs: an array of axes, one for each output in `which`.

    Without the record `u` and `y`, a result shows the start of its own first record.
    """
    system = source.model if isinstance(source, dynamics.Result) else source
    if not isinstance(system, System):
        raise InputError(f"expected a dynamic model or its result, not {type(source).__name__}")
    if u is None and not isinstance(source, dynamics.Result):
        raise InputError("a model holds no record to simulate; pass u and y")
    trace = (
        source._trace
        if u is None and isinstance(source, dynamics.Result)
        else _traced(system, u, y, periodic)
    )
    indices = _chosen(which, system.outputs)
    axes = canvas.several_axes(ax, len(indices), charts.SIMULATION, most_columns=1)
    for panel, index in zip(axes, indices, strict=True):
        charts.simulation(panel, trace, index, system.outputs[index])
    return canvas.as_array(axes)


def _traced(system: System, u: Any, y: Any, periodic: bool) -> Trace:
    """A NARX model starts from the first measured outputs."""
    u, y = signals.by_name(u, system.inputs, "u"), signals.by_name(y, system.outputs, "y")
    U, n = signals.signal(u, "u", len(system.inputs)), len(system.outputs)
    Y = np.full((len(U), n), np.nan) if y is None else signals.signal(y, "y", n)
    signals.require_paired([U], [Y])
    copies = isinstance(system, dynamics.Narx) and y is not None and not periodic
    simulated = system._simulated(U, Y[: system._loop.memory] if copies else None, periodic, U)
    return Trace(Y, simulated, np.zeros(len(U), dtype=bool), measured=True)


def _with_branches(source: object, data: Samples | None = None) -> Subject:
    subject = subject_of(source, data)
    if not subject.model.V.size:
        raise InputError("the model has no branches to plot")
    return subject


def _chosen(which: Any, names: tuple[str, ...]) -> list[int]:
    if which is None:
        return list(range(len(names)))
    items = list(which) if isinstance(which, Iterable) and not isinstance(which, str) else [which]
    if not items:
        raise InputError("which chooses nothing")
    return [
        names.index(item)
        if item in names
        else checks.whole_number(item, "which", 0, len(names) - 1)
        for item in items
    ]
