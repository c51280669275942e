"""Matching of the labels of data frames, series and records to the names of variables."""

import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from unbraid.errors import InputError, ReadWarning, warn_at_caller
from unbraid.functions import frames
from unbraid.functions.text import format_list

# Spreadsheets run a cell that starts with one of these, unless an apostrophe comes first.
FORMULA_SIGNS = "=+-@"


def as_name(label: object) -> str:
    """Return a column's label as a printable name, with single spaces and without quoting."""
    text = " ".join(map(str, label)) if isinstance(label, tuple) else str(label)
    text = "" if label is None else text.replace("\ufeff", "").replace("\u200b", "")
    text = "".join(c if c.isprintable() else " " for c in unicodedata.normalize("NFC", text))
    name = " ".join(text.split())
    if len(name) > 2 and name[0] == name[-1] == "'":
        return name[1:-1]
    return name[1:] if len(name) > 1 and name[0] == "'" and name[1] in FORMULA_SIGNS else name


def column_labels(data: Any) -> list[Any] | None:
    """Return the column labels of a frame, a structured array or a dict, and otherwise None."""
    if isinstance(data, np.ndarray | np.void):
        return list(data.dtype.names) if data.dtype.names else None
    # SciPy has a sparse matrix that is a dict.
    if isinstance(data, Mapping) and not hasattr(data, "tocsr"):
        return list(data)
    if frames.is_lazy(data):
        return list(data.collect_schema())
    for attribute in ("column_names", "columns"):
        if hasattr(type(data), attribute):
            return list(getattr(data, attribute))
    return None


def row_labels(data: Any) -> list[Any] | None:
    """Return the index of a pandas frame or series, and otherwise None."""
    return list(data.index) if hasattr(data, "iloc") else None


def own_names(data: Any) -> tuple[str, ...] | None:
    """Return the names of a frame or series, or None if they are blank, repeated or 0, 1, ..."""
    labels = column_labels(data)
    if labels is None and hasattr(data, "to_numpy"):
        labels = [getattr(data, "name", None)]
    names = tuple(map(as_name, labels or ()))
    usable = all(names) and len(set(names)) == len(names)
    return names if usable and names != tuple(map(str, range(len(names)))) else None


def select_columns(data: Any, names: Sequence[str], argument: str, *, warn: bool) -> Any:
    """Return the columns of `data` called `names`, in that order.

    A series is one point if its index has the names. If a name is absent, a dict or a structured
    array raises `InputError`, and other data is returned unchanged, to be taken by position. That
    causes a warning if `warn` is true, or if one of the names stands in another's position.
    """
    if type(data) is np.ndarray and data.dtype.names is None:
        return data
    if (labels := column_labels(data)) is not None:
        if (places := _find_names(labels, names, argument)) is not None:
            return _take_columns(frames.collect_if_lazy(data), labels, places)
        if isinstance(data, Mapping | np.ndarray | np.void):
            raise InputError(
                f"{argument} has {format_list(map(as_name, labels))}, but needs "
                f"{format_list(names)}"
            )
    elif hasattr(data, "iloc") and len(names) > 1:
        labels = list(data.index)
        if (places := _find_names(labels, names, argument)) is not None:
            return data.iloc[places]
        labels = labels if any(isinstance(label, str) for label in labels) else None
    elif hasattr(data, "iloc") and list(data.index[:99]).count(names[0] if names else None) == 1:
        return data.loc[[names[0]]]
    elif (labels := list(own_names(data) or ())) == list(map(as_name, names)):
        return data
    if labels and len(labels) == len(names):
        given = list(map(as_name, labels))
        if warn or any(a != b and a in names for a, b in zip(given, names, strict=True)):
            pairs = (f"{a} as {b}" for a, b in zip(given, names, strict=True))
            warn_at_caller(
                f"{argument} lacks the model's names, so it was taken by position: "
                f"{format_list(pairs)}. Rename its columns, or pass an array.",
                ReadWarning,
            )
    return data


def named_columns(data: Any, names: Sequence[str]) -> list[Any] | None:
    """Return the named columns or series cells, each in its own type, or None if one is absent."""
    if (labels := column_labels(data)) is None and (labels := row_labels(data)) is None:
        return None
    if (places := _find_names(labels, names, "points")) is None:
        return None
    data = frames.collect_if_lazy(data)
    return [_column(data, labels, place) for place in places]


def all_columns(data: Any) -> list[Any]:
    """Return the columns of a frame, a structured array or a dict, each in its own type."""
    labels, data = column_labels(data) or [], frames.collect_if_lazy(data)
    return [_column(data, labels, place) for place in range(len(labels))]


def _column(data: Any, labels: list[Any], place: int) -> Any:
    if hasattr(data, "iloc"):
        return data.iloc[:, place] if data.ndim > 1 else data.iloc[place]
    return data.column(place) if hasattr(type(data), "column_names") else data[labels[place]]


def _find_names(labels: list[Any], names: Sequence[str], argument: str) -> list[int] | None:
    """Return the index of each name among the labels, or None if a name is absent."""
    for spelling in (str, as_name):
        places: dict[str, list[int]] = {}
        for place, label in enumerate(labels):
            places.setdefault(spelling(label), []).append(place)
        if names and all(spelling(name) in places for name in names):
            for name in (name for name in names if len(places[spelling(name)]) > 1):
                raise InputError(f"{argument} has several columns named {name!r}")
            return [places[spelling(name)][0] for name in names]
    return None


def _take_columns(data: Any, labels: list[Any], places: list[int]) -> Any:
    if hasattr(data, "iloc"):
        return data.iloc[:, places]
    columns = [frames.as_array(_column(data, labels, place)) for place in places]
    for place, column in zip(places, columns, strict=True):
        refuse_times(as_name(labels[place]), column)
    try:
        return np.stack(columns, axis=-1)
    except ValueError:
        raise InputError("the named columns must all have the same length") from None


def refuse_times(name: str, column: np.ndarray) -> None:
    """Raise `InputError` if a column that must be numeric holds dates or durations."""
    if column.dtype.kind in "mM":
        raise InputError(
            f"column {name} holds dates or durations; leave it out, or give it as numbers, such as "
            "days from a start"
        )
