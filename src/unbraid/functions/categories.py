"""Categorical columns, encoded as indicator inputs such as `material=steel` that are 1 or 0.

A column's first level is its reference, and has no indicator: there all the others are 0.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from numbers import Number
from typing import Any, NamedTuple

import numpy as np

from unbraid import limits
from unbraid.errors import InputError
from unbraid.functions import checks, frames, labels
from unbraid.functions.frozen import FrozenMap
from unbraid.functions.text import format_list, format_number
from unbraid.numerics.linalg import Array

Categories = FrozenMap[tuple[str, ...]]
# Each cell's level, or None if it is missing.
Cells = Sequence[str | None]
# Makes the error for a cell, from its row and a description of the problem.
Fault = Callable[[int, str], InputError]

NO_CATEGORIES: Categories = FrozenMap({})
# A column with more levels per row than this is an identifier, not a category.
_MAX_LEVELS_PER_ROW = 0.8
_STARTS_WITH_NUMBER = re.compile(r"\W{0,3}[0-9]")


class Expanded(NamedTuple):
    """Points (N, m) in which indicators have replaced the categorical columns."""

    points: Array
    inputs: tuple[str, ...]
    categories: Categories


def indicator_names(column: str, levels: Sequence[str]) -> list[str]:
    """Return the names of a column's indicators. A single level gets one, which is constant."""
    return [f"{column}={level}" for level in levels[1:] or levels]


def original_columns(inputs: Sequence[str], categories: Categories) -> list[str]:
    """Return the user's column names: the inputs, with each category in place of its indicators."""
    owners = {
        name: column
        for column, levels in categories.items()
        for name in indicator_names(column, levels)
    }
    return list(dict.fromkeys(owners.get(name, name) for name in inputs))


def numeric_inputs(inputs: Sequence[str], categories: Categories) -> tuple[str, ...]:
    """Return the names of the inputs that are not indicators."""
    return tuple(name for name in original_columns(inputs, categories) if name not in categories)


def with_indicator_gaps(J: Array, inputs: Sequence[str], categories: Categories) -> Array:
    """Widen derivatives by the numeric inputs to (N, n, m), with NaN for the indicators."""
    if not categories:
        return J
    widened = np.full((*J.shape[:2], len(inputs)), np.nan)
    widened[:, :, np.isin(inputs, numeric_inputs(inputs, categories))] = J
    return widened


def validate_categories(categories: object, inputs: Sequence[str]) -> Categories:
    """Validate and return a mapping from columns to levels, whose indicators must be inputs."""
    if categories is None:
        return NO_CATEGORIES
    if not isinstance(categories, Mapping):
        raise InputError(f"categories must map names to lists of levels, not {categories!r:.40}")
    levels, free = {}, set(inputs)
    for column in checks.name_list(list(categories), "categories"):
        levels[column] = checks.name_list(categories[column], f"categories[{column!r}]")
        if not levels[column] or column in inputs:
            fault = "is an input too" if levels[column] else "has no levels"
            raise InputError(f"the category {column!r} {fault}")
        for name in indicator_names(column, levels[column]):
            if name not in free:
                raise InputError(
                    f"the category {column!r} needs an input of its own named {name!r}"
                )
            free.remove(name)
    return FrozenMap(levels)


def describe_categories(categories: Categories) -> list[str]:
    """Return a sentence for each categorical column, naming its levels and its reference."""
    return [
        f"{column} is a category with the levels {format_list(levels)}. The reference is "
        f"{levels[0]}, and each other level has an input that is 1 or 0."
        if len(levels) > 1
        else f"{column} is a category with the one level {levels[0]}."
        for column, levels in categories.items()
    ]


def are_levels(cells: Cells, is_number: Callable[[str], object]) -> bool:
    """Return whether a column is categorical: mostly words, by cells and by distinct values."""
    counts = Counter(filter(None, cells))
    numbers = [count for cell, count in counts.items() if is_number(cell)]
    return 2 * sum(numbers) < counts.total() and 2 * len(numbers) <= len(counts)


def levels_of(column: str, cells: Cells) -> tuple[str, ...]:
    """Return a column's distinct levels in sorted order. Raise if they are too many."""
    levels = sorted(set(filter(None, cells)), key=lambda level: (level.casefold(), level))
    if len(levels) > _MAX_LEVELS_PER_ROW * len(cells) + 1:
        raise InputError(
            f"column {column} has {len(levels):,} different texts in {len(cells):,} rows, so it is "
            "an identifier, not a category; leave it out of the inputs"
        )
    limits.require_numbers((len(cells), len(levels)), f"the table of indicators for {column}")
    return tuple(levels)


def indicators(column: str, levels: Sequence[str], cells: Cells, fault: Fault) -> dict[str, Array]:
    """Return each indicator's values (N,), or raise `fault` for a missing or unknown level."""
    places: dict[str | None, int] = {labels.as_name(level): k for k, level in enumerate(levels)}
    codes = np.array([places.get(cell, -1) for cell in cells], dtype=int)
    if (codes < 0).any():
        cell = cells[row := int(codes.argmin())]
        problem = "the value is missing" if cell is None else f"the level {cell!r:.60} is unknown"
        raise fault(row, f"{problem}; the levels are {format_list(map(repr, levels))}")
    names = indicator_names(column, levels)
    first = len(levels) - len(names)
    return {name: 1.0 * (codes == k) for k, name in enumerate(names, start=first)}


def level_of(cell: object) -> str | None:
    """Return the level that a cell holds, as text, or None if the cell is missing."""
    if cell is None or type(cell).__name__ in ("NAType", "NaTType"):
        return None
    if isinstance(cell, float | np.floating):
        return None if np.isnan(cell) else format_number(float(cell), None)
    return (
        labels.as_name(cell.decode(errors="replace") if isinstance(cell, bytes) else cell) or None
    )


def expand_categories(points: Any, inputs: Iterable[str] | None = None) -> Expanded | None:
    """Encode a frame's categorical columns, or check its numbers and return None if it has none."""
    if labels.column_labels(points) is None:
        return None
    names = labels.own_names(points) if inputs is None else checks.name_list(inputs, "inputs")
    columns = labels.named_columns(points, names or ()) or labels.all_columns(points)
    texts = [_levels_in(column) for column in columns]
    if not any(texts):
        for name, column in zip(names or range(len(columns)), columns, strict=False):
            _require_numbers(str(name), column)
        return None
    names = checks.variable_names(names, None, len(columns), 0)[0]
    levels = {
        name: levels_of(name, cells) for name, cells in zip(names, texts, strict=True) if cells
    }
    if labels.named_columns(points, names) is None:
        # This warns of a name that stands in another's position.
        labels.select_columns(points, names, "points", warn=False)
    return with_indicators(dict(zip(names, columns, strict=True)), levels)


def with_indicators(columns: Mapping[str, Any], levels: Mapping[str, Sequence[str]]) -> Expanded:
    """Stack named columns into points, with indicators for each column that is in `levels`."""
    groups = (indicator_names(c, levels[c]) if c in levels else [c] for c in columns)
    inputs = checks.name_list([name for group in groups for name in group], "inputs")
    categories = validate_categories(levels, inputs)
    return Expanded(_encode_columns(columns, inputs, categories), inputs, categories)


def encode_levels(points: Any, function: checks.HasVariableNames, categories: Categories) -> Any:
    """Encode points that hold levels as numeric inputs of `function`. Return others unchanged."""
    if not categories:
        return points
    names = original_columns(function.inputs, categories)
    if (columns := labels.named_columns(points, names)) is None:
        if labels.named_columns(points, function.inputs) is not None or not _has_text(points):
            return points
        cells = np.asarray(checks.match_inputs(points, names, function.outputs), dtype=object)
        cells = cells[..., None] if len(names) == 1 and cells.ndim < 2 else cells
        if cells.shape[-1:] != (len(names),):
            raise InputError(f"points must have the columns {format_list(names)}")
        columns = list(cells.T)
    return _encode_columns(dict(zip(names, columns, strict=True)), function.inputs, categories)


def decode_levels(
    points: Array, inputs: Sequence[str], categories: Categories
) -> dict[str, np.ndarray]:
    """Return the user's columns for points (N, m), by name, with levels in place of indicators."""
    columns = dict(zip(inputs, points.T, strict=True))
    for column, levels in categories.items():
        block = np.column_stack([columns.pop(name) for name in indicator_names(column, levels)])
        codes = (block.argmax(axis=1) + 1) * block.any(axis=1)
        columns[column] = np.array(levels)[codes if len(levels) > 1 else np.zeros_like(codes)]
    return columns


def _has_text(points: Any) -> bool:
    if isinstance(points, np.ndarray) and points.dtype.kind in "biuf":
        return False
    return isinstance(points, Mapping) or any(
        isinstance(cell, str | bytes) for cell in np.asarray(points, dtype=object).flat
    )


def _levels_in(column: Any) -> Cells | None:
    """Return each cell's category level, or None if the column is not categorical."""
    array = frames.as_array(column)
    if array.dtype.kind not in "OUST" or array.ndim != 1:
        return None
    items = array.tolist()
    cells = list(map(level_of, items))
    filled = [item for item, cell in zip(items, cells, strict=True) if cell]
    if all(isinstance(item, Number | np.bool_) for item in filled):
        return None
    if frames.is_declared_category(column):
        return cells
    textual = all(isinstance(item, str | bytes | Number) for item in filled)
    return cells if textual and are_levels(cells, _STARTS_WITH_NUMBER.match) else None


def _as_cells(column: Any) -> np.ndarray:
    """Return a column as objects. In a list, text would turn the numbers and NaN into text too."""
    return np.asarray(
        column if isinstance(column, list | tuple) else frames.as_array(column), object
    )


def _encode_columns(
    columns: Mapping[str, Any], inputs: Sequence[str], categories: Categories
) -> Array:
    """Encode and stack named columns (N,) as points (N, m), or single cells as one point (m,)."""
    arrays = {
        name: _as_cells(column) if name in categories else frames.as_array(column)
        for name, column in columns.items()
    }
    if len(shapes := {array.shape for array in arrays.values()}) > 1 or len(min(shapes)) > 1:
        raise InputError("the named columns must all have the same length, and one dimension")
    numbers: dict[str, Array] = {}
    for name, array in arrays.items():
        fault = partial(_cell_error, name)
        if name in categories:
            numbers |= indicators(name, categories[name], list(map(level_of, array.flat)), fault)
        else:
            _require_numbers(name, array)
            given = array.astype(object) if array.dtype.kind in "US" else array
            numbers[name] = checks.real_array(given, name).ravel()
    return np.column_stack([numbers[name] for name in inputs]).reshape(*min(shapes), len(inputs))


def _require_numbers(name: str, column: Any) -> None:
    """Raise `InputError` if a numeric column holds dates, or text that is not a number."""
    labels.refuse_times(name, array := frames.as_array(column))
    if array.dtype.kind in "OUST" and array.ndim < 2:
        for row, cell in enumerate(array.ravel().tolist()):
            if isinstance(cell, str) and not frames.is_float(cell):
                raise _cell_error(name, row, f"{cell!r:.40} is not a number")


def _cell_error(column: str, row: int, why: str) -> InputError:
    return InputError(f"points, row {row}, column {column}: {why}")
