"""The block diagram: inputs, through the branches, to outputs."""

from collections.abc import Sequence

import numpy as np

from unbraid.numerics.linalg import Array, safe_divisor
from unbraid.report.canvas import BLUE, GREY, INK, LONGEST_ROW_NAME, RED, Axes, extra_width, label
from unbraid.report.subject import Subject

# Where the lines start and end, across a width of 1.
_INPUTS, _LEFT, _RIGHT, _OUTPUTS = 0.0, 0.44, 0.56, 1.0
_MOST_NAMES = 60
# Fainter lines, and more than this many, would only hide the others.
_FAINTEST, _MOST_LINES = 0.01, 400


def figure_size(subject: Subject) -> tuple[float, float]:
    """Return the diagram's width and height in inches."""
    model = subject.model
    boxes = model.rank if model.linear is None else model.rank + 1
    height = max(min(0.8 * boxes, 3.6 + 0.22 * boxes), 0.2 * len(model.V), 0.2 * len(model.W), 1.6)
    return 8.0 + sum(map(extra_width, subject.variables)), min(height + 0.5, 14)


def draw_layers(ax: Axes, layers: list[Subject]) -> None:
    """Draw the diagram of each layer, from left to right."""
    if len(layers) == 1:
        draw(ax, layers[0])
        return
    ax.set_axis_off()
    for k, layer in enumerate(layers):
        # The gaps have room for the names of the outputs and the inputs.
        draw(ax.inset_axes(((k + 0.1) / len(layers), 0, 0.8 / len(layers), 1)), layer)


def draw(ax: Axes, subject: Subject) -> None:
    """Draw the inputs, a box for each branch or block and any linear term, and the outputs."""
    model = subject.model
    boxes = model.rank if model.linear is None else model.rank + 1
    inputs, middles, outputs = map(_even_heights, (len(model.V), boxes, len(model.W)))
    into: Array = model.V * subject.input_scales()[:, None]
    into = _largest_by_group(
        into / safe_divisor(np.abs(into).max(axis=0, initial=0)), [v for v, _ in subject.parts]
    )
    out = _largest_by_group(subject.relative_swings(), [w for _, w in subject.parts])
    out = out / safe_divisor(np.abs(out).max(axis=1, initial=0))[:, None]
    _draw_lines(ax, into, (_INPUTS, inputs), (_LEFT, middles))
    _draw_lines(ax, out, (_OUTPUTS, outputs), (_RIGHT, middles))
    half = min(0.42 / max(boxes, 1), 0.2)
    for i, (v, w) in enumerate(subject.parts):
        if subject.branches:
            _draw_box(ax, middles[i], half, subject.functions[i] if boxes <= _MOST_NAMES else "")
            _draw_curve(ax, middles[i], half, subject.curve(i)[1])
        else:
            names = (
                " to ".join(dict.fromkeys((n[0], n[-1])))
                for n in (subject.functions[w], subject.arguments[v])
            )
            _draw_box(ax, middles[i], half, "{}\nof {}".format(*names))
    if model.linear is not None:
        _draw_box(ax, middles[-1], half, "")
        ax.text((_LEFT + _RIGHT) / 2, middles[-1], "linear", ha="center", va="center", size=9)
        for side, ends, used in (
            (0, inputs, model.linear.any(0)),
            (1, outputs, model.linear.any(1)),
        ):
            across = ((_INPUTS, _LEFT), (_OUTPUTS, _RIGHT))[side]
            for y in ends[used]:
                ax.plot(
                    across, [y, middles[-1]], color=GREY, linewidth=0.6, linestyle="--", zorder=1
                )
    _draw_names(ax, subject.variables[0], _INPUTS, inputs, "right")
    _draw_names(ax, subject.variables[1], _OUTPUTS, outputs, "left")
    for x, text in ((0.22, "V"), (0.5, "g"), (0.78, "W")):
        ax.text(x, 1.01, text, ha="center", va="bottom", color=INK, style="italic")
    ax.set(xlim=(-0.03, 1.03), ylim=(0, 1))
    ax.set_axis_off()


def _largest_by_group(weights: Array, groups: list[slice]) -> Array:
    """Return for each row the entry of largest magnitude among each group's columns."""
    rows = np.arange(len(weights))
    columns = [weights[rows, g.start + np.abs(weights[:, g]).argmax(axis=1)] for g in groups]
    return np.reshape(columns, (len(groups), len(weights))).T


def _even_heights(count: int) -> Array:
    """Return `count` evenly spaced heights between 1 and 0, from the top."""
    return 1 - (np.arange(count) + 0.5) / max(count, 1)


def _draw_lines(
    ax: Axes, weights: Array, ends: tuple[float, Array], boxes: tuple[float, Array]
) -> None:
    """Draw a line for each weight. Width and darkness show its size, and colour its sign."""
    from matplotlib.collections import LineCollection
    from matplotlib.colors import to_rgba

    order = np.argsort(np.abs(weights), axis=None)[-_MOST_LINES:]
    order = order[np.abs(weights.flat[order]) >= _FAINTEST]
    if weights.size:
        # A box with no line would seem to be unused.
        strongest = np.abs(weights).argmax(axis=0) * weights.shape[1] + range(weights.shape[1])
        order = np.r_[np.setdiff1d(strongest[weights.flat[strongest] != 0], order), order]
    thinning = min(1, (30 / max(len(order), 1)) ** 0.3)
    segments, colours, sizes = [], [], np.abs(weights.flat[order])
    for end, box in zip(*np.unravel_index(order, weights.shape), strict=True):
        weight = weights[end, box]
        segments.append([(ends[0], ends[1][end]), (boxes[0], boxes[1][box])])
        colours.append(to_rgba(BLUE if weight > 0 else RED, 0.15 + 0.7 * thinning * abs(weight)))
    widths = 0.3 + 2.2 * thinning * sizes
    ax.add_collection(LineCollection(segments, colors=colours, linewidths=widths, zorder=1))


def _draw_box(ax: Axes, y: float, half: float, name: str) -> None:
    corners = [_LEFT, _RIGHT, _RIGHT, _LEFT], [y - half, y - half, y + half, y + half]
    ax.fill(*corners, facecolor="white", edgecolor=INK, linewidth=0.7, zorder=2)
    ax.text(_LEFT + 0.006, y, name, va="center", size=8, color=INK, zorder=4)


def _draw_curve(ax: Axes, y: float, half: float, values: Array) -> None:
    heights = (values - values.min()) / (np.ptp(values) or 1) - 0.5
    x = np.linspace(_LEFT + 0.045, _RIGHT - 0.008, len(values))
    ax.plot(x, y + 1.5 * half * heights, color=INK, linewidth=1, zorder=3)


def _draw_names(ax: Axes, names: Sequence[str], x: float, levels: Array, side: str) -> None:
    area = 18 if len(names) <= _MOST_NAMES else 3
    ax.scatter(np.full(len(names), x), levels, s=area, color=INK, zorder=3)
    for k in range(0, len(names), -(-len(names) // _MOST_NAMES) or 1):
        gap = -0.02 if side == "right" else 0.02
        ax.text(x + gap, levels[k], label(names[k], LONGEST_ROW_NAME), ha=side, va="center", size=9)
