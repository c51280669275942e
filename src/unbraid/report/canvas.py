"""Axes, colours and labels, which all the pictures share."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from unbraid.errors import InputError, missing_extra

try:
    from matplotlib.axes import Axes as Axes
except ImportError as error:
    raise missing_extra("matplotlib", "plot") from error

# Blue and red are the signs, as in the heat maps. People with red-green blindness tell them apart.
BLUE, RED, GREY, INK = "#2166ac", "#b2182b", "#8c8c8c", "#222222"
PANEL = 3.0, 2.4
LEGEND_ABOVE: dict[str, Any] = {
    "frameon": False,
    "fontsize": "small",
    "loc": "lower left",
    "bbox_to_anchor": (0, 1),
}
# The most characters of a name along an axis, and at the head of a row, where the figure can widen.
_LONGEST_NAME, LONGEST_ROW_NAME = 28, 64


def label(name: str, longest: int = _LONGEST_NAME) -> str:
    """Return a user's name, shortened, and escaped so that Matplotlib sees no mathtext."""
    if len(name) > longest:
        name = name[: longest - 9] + "\N{HORIZONTAL ELLIPSIS}" + name[-8:]
    return name.replace("$", r"\$")


def extra_width(names: Iterable[str]) -> float:
    """Return the inches by which these names of rows are wider than short ones of ten letters."""
    return 0.07 * (int(np.clip(max(map(len, names), default=0), 10, LONGEST_ROW_NAME)) - 10)


def one_axes(ax: Axes | None, size: tuple[float, float]) -> Axes:
    """Return `ax`, or else the axes of a new figure of this size in inches."""
    return several_axes(None if ax is None else [ax], 1, size)[0]


def several_axes(
    axes: Any, count: int, size: tuple[float, float] = PANEL, most_columns: int = 5
) -> list[Axes]:
    """Return `count` of the given axes, or else a grid of that many in a new figure."""
    if axes is not None:
        given = list(np.ravel(np.array(axes, dtype=object)))
        if not all(isinstance(ax, Axes) for ax in given) or len(given) < count:
            raise InputError(f"this plot needs {count} matplotlib Axes, one for each panel")
        return given[:count]
    import matplotlib.pyplot as plt

    rows = math.ceil(count / most_columns)
    columns = math.ceil(count / rows)
    figure = plt.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def grid_of_axes(axes: Any, rows: int, columns: int, size: tuple[float, float]) -> np.ndarray:
    """Return the given axes, or else those of a new figure, as an array (rows, columns)."""
    return as_array(several_axes(axes, rows * columns, size, columns)).reshape(rows, columns)


def as_array(axes: Iterable[Axes]) -> np.ndarray:
    return np.array(list(axes), dtype=object)


def tidy_axes(ax: Axes) -> None:
    """Hide the top and right spines, and limit the number and the length of the tick labels."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.locator_params(nbins=5)
    ax.ticklabel_format(scilimits=(-3, 4))


def use_log_scales(ax: Axes, low: float, high: float) -> None:
    """Set log scales on both axes, if the range contains two powers of ten to label them."""
    if low > 0 and np.floor(np.log10(high)) > np.ceil(np.log10(low)):
        ax.set(xscale="log", yscale="log")


def draw_dots(
    ax: Axes, x: np.ndarray, y: np.ndarray, *, color: str = GREY, name: str = "data"
) -> None:
    """Scatter the data, more faintly as the points grow in number."""
    alpha = float(np.clip(15 / math.sqrt(len(x)), 0.3, 0.9))
    ax.scatter(x, y, s=7, color=color, alpha=alpha, linewidths=0, rasterized=True, label=name)


def draw_message(ax: Axes, text: str) -> None:
    """Write a text in the middle of the axes."""
    box = {"facecolor": "white", "linewidth": 0}
    ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", va="center", color=INK, bbox=box)
