"""Functions that each draw one chart on the axes that they are given."""

import math
from collections.abc import Sequence

import numpy as np

from unbraid import dynamics
from unbraid.dynamics.output_error.records import stretches_of
from unbraid.dynamics.result import Trace
from unbraid.functions.text import plural, symbols
from unbraid.numerics.linalg import Array, safe_divisor
from unbraid.report import canvas
from unbraid.report.canvas import BLUE, INK, RED, Axes, label
from unbraid.report.subject import Scene, Subject
from unbraid.verdict.result import Result
from unbraid.verdict.terms import Status

SIMULATION_SIZE = 10.0, 2.8
_MOST_TICKS = 50
# Past this many columns or cells, the numbers no longer fit in them.
_WRITTEN_COLUMNS, _WRITTEN_CELLS = 12, 300
_LEAST_ERROR = 1e-16


def draw_branch(ax: Axes, subject: Subject, index: int, confidence: float) -> None:
    """Draw a branch with its partial residuals, and any band of that `confidence`."""
    model, result = subject.model, subject.result
    x, g = subject.curve(index)
    if subject.is_measured:
        canvas.draw_dots(ax, subject.points @ model.V[:, index], subject.partial_values(index))
    ax.plot(x, g, color=BLUE, linewidth=1.5, label="branch")
    if result is not None and result.uncertainty is not None:
        low, high = result.uncertainty.branch_band(index, x, confidence, about_data=True)
        if (known := np.isfinite(high - low)).any():
            name = f"{100 * confidence:g}% band"
            ax.fill_between(x, low, high, where=known, color=BLUE, alpha=0.25, lw=0, label=name)
        if known.mean() < 0.9:
            ax.set_title("not fixed by the data", loc="right", fontsize="small", color=RED)
    ax.set_xlabel(subject.arguments[index])
    ax.set_ylabel(f"{subject.functions[index]}({subject.arguments[index]})")
    canvas.tidy_axes(ax)


def draw_fitted(ax: Axes, subject: Scene, output: int, *, with_held_out: bool = False) -> None:
    """Draw one output's fitted values, and any held-out ones, against the measured ones."""
    log = subject.whole.log_masks.outputs[output]

    def in_user_units(*values: Array) -> list[Array]:
        return [np.exp(Y[:, output]) if log else Y[:, output] for Y in values]

    shown = in_user_units(subject.values, subject.whole.unscaled(subject.points))
    canvas.draw_dots(ax, *shown)
    if held := subject.held_out_values() if with_held_out else None:
        ax.collections[-1].set(label="fitted", alpha=0.3)
        canvas.draw_dots(ax, *in_user_units(*held), color=RED, name="held out")
        ax.legend(frameon=False, fontsize="small", loc="upper left", handletextpad=0, markerscale=2)
        shown += in_user_units(*held)
    ends = [np.nanmin(np.concatenate(shown)), np.nanmax(np.concatenate(shown))]
    ax.plot(ends, ends, color=BLUE, linewidth=1, label="perfect fit")
    ax.set_xlabel(f"measured {label(symbols(subject.whole.outputs)[output])}")
    ax.set_ylabel("predicted" if held else "fitted")
    canvas.tidy_axes(ax)
    if log:
        canvas.use_log_scales(ax, *ends)


def draw_simulation(
    ax: Axes, trace: Trace, output: int, name: str, given: int = 0, horizon: int | None = None
) -> None:
    """Draw an output, its simulation and their difference. The first `given` samples are shaded.

    With a `horizon`, the trace holds forecasts that many samples ahead.
    """
    target, simulated = trace.target[:, output], trace.simulated[:, output]
    baseline = _error_baseline(target)
    lines = (
        (target, canvas.GREY, "measured" if trace.measured else "coupled model"),
        (simulated, BLUE, f"forecast {horizon} ahead" if horizon else "simulated"),
        (target - simulated + baseline, RED, f"error {baseline:+.10g}" if baseline else "error"),
    )
    for (values, colour, text), width in zip(lines, (1.6, 0.6, 0.6), strict=True):
        if np.isfinite(values).any():
            ax.plot(values, color=colour, linewidth=width, label=text, rasterized=True)
    if np.isfinite(target).all() and not (
        np.abs(simulated - baseline).max() < 5 * (reach := np.abs(target - baseline).max())
    ):
        # A run that diverges must not flatten what was measured.
        ax.set_ylim(baseline + np.array([-3, 3]) * (reach or 1))
    for k, rows in enumerate(stretches_of(trace.held)):
        legend = None if k else "held out of the search"
        ax.axvspan(rows.start, rows.stop, color="#f2c94c", alpha=0.2, lw=0, label=legend)
    if given:
        ax.axvspan(0, given - 0.5, color=canvas.GREY, alpha=0.15, lw=0, label="given to start from")
    ax.set(xlabel="sample", ylabel=label(name), xlim=(0, max(len(target) - 1, 1)))
    columns = 4 if ax.bbox.width > SIMULATION_SIZE[0] / 2 * ax.figure.dpi else 2
    ax.legend(
        frameon=False, fontsize="small", ncols=columns, loc="lower right", bbox_to_anchor=(1, 1)
    )
    canvas.tidy_axes(ax)


def _error_baseline(target: Array) -> float:
    """Return the height at which to draw the error: 0, or just below a signal far from zero."""
    spread = np.ptp(target)
    if not 0 < spread < np.abs(target).min():
        return 0.0
    step = 10 ** np.floor(np.log10(spread / 2))
    return float(step * np.floor((target.min() - spread / 4) / step))


def draw_correlation(ax: Axes, result: dynamics.Result, output: int, k: int | None) -> None:
    """Draw a residual's correlations with the past of input k, or with its own past for None."""
    found, name = result.residual_correlations, label(result.model.outputs[output])
    assert found is not None
    values, band, other = found.own[output], found.own_band, "their own past"
    lags = np.arange(1, len(values) + 1)
    if k is not None:
        values, band = found.with_inputs[output, k], found.input_bands[output, k]
        lags, other = found.input_lags[k], f"past {label(result.model.inputs[k])}"
    ax.axhspan(-band, band, color=canvas.GREY, alpha=0.25, linewidth=0)
    ax.bar(lags, values, width=0.6, color=[RED if abs(r) > band else BLUE for r in values])
    # A scale of at least this keeps negligible correlations looking small.
    reach = max(1.15 * np.abs(values).max(), 1.5 * band, 0.2)
    ax.set(xlabel="lag (samples)", ylabel="correlation", ylim=(-reach, reach))
    ax.set_title(f"residuals of {name} with {other}", fontsize="medium", wrap=True)
    canvas.tidy_axes(ax)
    ax.locator_params(axis="x", integer=True)


def draw_ranks(ax: Axes, result: Result | dynamics.Result) -> None:
    """Draw the worst output's error at each rank that was tried, and mark the chosen model."""
    if result.provenance.is_selected:
        return _draw_tradeoff(ax, result)
    trials = result.trials
    points = [(t.rank, t.error.max(), t.status) for t in trials if t.rank != result.model.rank]
    points = sorted([*points, (result.model.rank or 0, result.error.max(), result.status)])
    x, y = np.array([point[:2] for point in points]).T
    y = np.clip(np.nan_to_num(y, nan=np.inf), _LEAST_ERROR, 1 / _LEAST_ERROR)
    degenerate = np.array([status is Status.DEGENERATE for *_, status in points])
    ax.semilogy(x, y, "o-", color=BLUE, linewidth=1, markersize=4)
    if degenerate.any():
        ax.plot(x[degenerate], y[degenerate], "x", color=RED, markersize=9, label="degenerate")
    chosen = x == result.model.rank
    ax.plot(x[chosen], y[chosen], "o", mfc="none", color=INK, markersize=12, label="this model")
    if 0 < result.lower_bound <= x.max() + 1:
        ax.axvline(result.lower_bound, color=canvas.GREY, linestyle=":", label="fewest if exact")
    ax.set_xlim(x.min() - 1, x.max() + 1.5)
    # An error of 1 is that of a constant, which gives a single point its scale.
    ax.set_ylim(y.min() * (y.min() / max(y.max(), 2)) ** 0.1, 1.5 * max(y.max(), 1))
    ax.locator_params(axis="x", integer=True)
    _label_errors(ax, "branches", y)


def _draw_tradeoff(ax: Axes, result: Result | dynamics.Result) -> None:
    """Draw the worst output's error against the number of parameters, and mark the chosen model."""
    from matplotlib.ticker import LogLocator

    x, y = np.array([(max(t.n_parameters, 1), t.error.max()) for t in result.trials]).T
    y = np.clip(y, _LEAST_ERROR, 1 / _LEAST_ERROR)
    ax.loglog(x, y, "o-", color=BLUE, linewidth=1, markersize=3)
    chosen = x == max(result.model.n_parameters, 1)
    ax.plot(x[chosen], y[chosen], "o", mfc="none", color=INK, markersize=12, label="this model")
    ax.set(xlim=(x.min() / 1.3, x.max() * 1.3), ylim=(y.min() / 1.6, y.max() * 1.6))
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter("")
    _label_errors(ax, "parameters", y)


def _label_errors(ax: Axes, size: str, errors: Array) -> None:
    """Label a chart of these errors against a measure of size, in percent where that is short."""
    from matplotlib.ticker import LogLocator

    if errors.min() >= 1e-3 and errors.max() < 10:
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.yaxis.set_major_formatter(lambda error, _: f"{100 * error:g}%")
        ax.yaxis.set_minor_formatter("")
    ax.set(xlabel=size, ylabel="relative error of the worst output")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, fontsize="small")


def heat_map_size(A: Array, names: Sequence[str]) -> tuple[float, float]:
    """Return the width and the height in inches of a heat map of A, whose rows have these names."""
    rows, columns = A.shape
    cell = 0.62 if columns <= _WRITTEN_COLUMNS else 0.22
    return min(2.4 + cell * columns, 12) + canvas.extra_width(names), min(1.3 + 0.25 * rows, 11)


def draw_directions(ax: Axes, subject: Subject) -> None:
    """Draw V as a heat map, coloured by each entry times its input's range."""
    model, effects = subject.model, subject.model.V * subject.input_scales()[:, None]
    _draw_heat_map(ax, model.V, effects, subject.variables[0], subject.arguments)
    ax.set_title(f"V: inputs to {plural(model.part_noun)}", fontsize="medium")


def draw_mixing(ax: Axes, subject: Subject) -> None:
    """Draw W as a heat map, coloured by each entry over its output's scale."""
    model, effects = subject.model, subject.model.W / subject.output_scales()[:, None]
    _draw_heat_map(ax, model.W, effects, subject.variables[1], subject.functions)
    ax.set_title(f"W: {plural(model.part_noun)} to outputs", fontsize="medium")


def _draw_heat_map(
    ax: Axes, A: Array, effects: Array, rows: Sequence[str], columns: Sequence[str]
) -> None:
    """Draw A, coloured by the unit-free `effects` relative to the largest in each column."""
    shades = effects / safe_divisor(np.abs(effects).max(axis=0))
    image = ax.imshow(shades, cmap="RdBu", vmin=-1, vmax=1, aspect="auto", interpolation="none")
    for axis, names in ((ax.xaxis, columns), (ax.yaxis, rows)):
        ticks = range(0, len(names), math.ceil(len(names) / _MOST_TICKS))
        axis.set_ticks(
            ticks, [label(names[k], canvas.LONGEST_ROW_NAME) for k in ticks], fontsize="small"
        )
    crowded = len(columns) > _WRITTEN_COLUMNS
    ax.tick_params(length=0)
    ax.tick_params(axis="x", labelrotation=90 if crowded else 0)
    if not crowded and A.size <= _WRITTEN_CELLS and len(rows) <= 40:
        for (row, column), value in np.ndenumerate(A):
            colour = "white" if abs(shades[row, column]) > 0.6 else INK
            ax.text(
                column, row, f"{value + 0.0:.3g}", ha="center", va="center", color=colour, size=8
            )
    bar = ax.figure.colorbar(image, ax=ax, ticks=[-1, 0, 1])
    bar.set_label("relative effect", fontsize="small")
