"""Named arrays as a table."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from fnmatch import fnmatchcase

import numpy as np

from unbraid import limits
from unbraid.errors import InputError
from unbraid.functions.text import listing
from unbraid.io.tables import cells, frames
from unbraid.io.tables.table import Table, Variable

# An array, or a phrase for what stands in its place, such as "a cell array".
Arrays = Mapping[str, np.ndarray | str]

# These say what an array is for, so its columns take their names from the array beside it, if any.
_NAMED_BY = {
    **dict.fromkeys(("points", "inputs", "exponents", "X", "U"), ("input_names", "inputs")),
    **dict.fromkeys(("values", "outputs", "coefficients", "Y"), ("output_names", "outputs")),
}
# A shorter length that other arrays have too is chance, and no sign of the number of samples.
_FEW = 20
_COLUMN_NAMES = ("columns", "names", "header")


def from_arrays(given: Arrays, wanted: Iterable[str]) -> Table:
    """The arrays that have a row for each sample. Those that `wanted` names decide how many."""
    arrays, texts, unusable = _sorted_out(given)
    wanted = list(wanted)
    # The members of cell and struct arrays are taken only by name.
    arrays = {n: A for n, A in arrays.items() if n in wanted or not re.search(r"[})]\.", n)}
    for name in wanted:
        if name in unusable:
            raise InputError(f"{name} is {unusable[name]}, which cannot be read as columns")
    if not arrays:
        found = listing(f"{name} is {what}" for name, what in unusable.items())
        raise InputError(f"there is no array of numbers{': ' * bool(found)}{found}")
    chosen = {n: A for n, A in arrays.items() if any(n == w or fnmatchcase(n, w) for w in wanted)}
    count = _rows(chosen or arrays, arrays)
    for name in set(wanted) & chosen.keys():
        if count not in (chosen[name].shape[0], chosen[name].shape[-1]):
            shapes = listing(f"{name} {A.shape}" for name, A in chosen.items())
            raise InputError(f"the arrays do not have the same number of samples: {shapes}")
    table = Table([], [], range(1, count + 1), "sample")
    for name, array in arrays.items():
        if count in (array.shape[0], array.shape[-1]):
            _append(table, name, array, texts, alone=len(arrays) == 1)
        else:
            unusable[name] = f"of shape {array.shape}"
    if unusable:
        table.notes.append(f"Skipped {listing(f'{n} ({what})' for n, what in unusable.items())}.")
    return table


def _sorted_out(
    given: Arrays,
) -> tuple[dict[str, np.ndarray], dict[str, list[str]], dict[str, str]]:
    """Arrays of numbers, lists of names, and the rest."""
    arrays, texts, unusable = {}, {}, {}
    for name, array in _fields(given).items():
        if isinstance(array, str):
            unusable[name] = array
        elif array.dtype.kind in "US":
            texts[name] = [cells.as_name(frames.as_text(item)) for item in array.ravel()]
        elif array.dtype.kind not in "biuf":
            unusable[name] = "complex" if array.dtype.kind == "c" else "not numeric"
        elif not array.size or not 1 <= array.ndim <= 3:
            unusable[name] = f"of shape {array.shape}"
        else:
            arrays[name] = array
    return arrays, texts, unusable


def _fields(given: Arrays) -> dict[str, np.ndarray | str]:
    """A structured array is one for each field."""
    flat: dict[str, np.ndarray | str] = {}
    for name, array in given.items():
        if isinstance(array, str) or not array.dtype.names:
            flat[name] = array
        else:
            stem = f"{name}." * (len(given) > 1)
            flat |= {stem + field: array[field] for field in array.dtype.names}
    return flat


def _rows(chosen: dict[str, np.ndarray], arrays: dict[str, np.ndarray]) -> int:
    """The length that most arrays have, first or last; of several, the greatest."""
    if "exponents" in chosen:
        return len(chosen["exponents"])
    if len(arrays) == 1:
        (array,) = arrays.values()
        return array.shape[-1] if len(array) == 1 and array.shape[-1] > 1 else len(array)

    def votes(some: dict[str, np.ndarray]) -> Counter[int]:
        return Counter(size for A in some.values() for size in {A.shape[0], A.shape[-1]} - {1})

    first, second = votes(chosen), votes(arrays)
    return max(
        first, key=lambda size: (first[size], second[size] * (size >= _FEW), size), default=1
    )


def _append(
    table: Table, name: str, array: np.ndarray, texts: dict[str, list[str]], *, alone: bool
) -> None:
    count = len(table.rows)
    # Coefficients have a row for each output, as in `Polynomial`, wherever that fits.
    if len(array) != count or (name == "coefficients" and array.shape[-1] == count):
        if array.size > count and name != "coefficients":
            table.notes.append(f"The samples of {name} run along its last axis.")
        array = np.moveaxis(array, -1, 0)
    width, start = math.prod(array.shape[1:]), len(table.columns)
    if start + width > limits.COLUMNS:
        raise InputError(
            f"with {name}, there are over {limits.COLUMNS:,} columns, which is the limit"
        )
    lists = (texts.get(key, ()) for key in (*_NAMED_BY.get(name, ()), *_COLUMN_NAMES * alone))
    names = next((list(names) for names in lists if len(names) == width), None)
    if names is None and (alone or (name in _NAMED_BY and len(name) > 1) or array.ndim > 2):
        names = [""] * width
    stem = cells.as_name(name)
    numbered = [f"{stem}{'_' * stem[-1:].isdigit()}{k + 1}" for k in range(width)]
    table.names += names or ([stem] if width == 1 else numbered)
    table.columns += [frames.as_column(column) for column in array.reshape(count, width).T]
    if not alone:
        table.variables[name] = Variable(range(start, start + width), array.shape[1:] * (width > 1))
