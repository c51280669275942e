"""The conversion of named arrays to a table.

The shapes alone decide the number of samples and which arrays give columns. Only those are read.
An array that would give columns but cannot be read keeps its place, as columns that are an error to
use, so that the others never take its role.
"""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress
from fnmatch import fnmatchcase
from typing import NamedTuple

import numpy as np

from unbraid import limits
from unbraid.errors import InputError
from unbraid.functions.text import format_list
from unbraid.io.arrays.stored import Stored, describe_all
from unbraid.io.roles import INPUT_NAME, OUTPUT_NAME, USUAL_ARRAYS
from unbraid.io.tables import cells, frames
from unbraid.io.tables.table import ArrayColumns, SkippedArrays, Table

# An array, or a phrase for what stands in its place, such as "a cell array".
Arrays = Mapping[str, np.ndarray | str]
Named = dict[str, Stored]

# Names that say what an array is for, and the lists that name the columns of the first such array.
_ARRAY_NAMES = {
    "inputs": (*USUAL_ARRAYS["exponents"], *USUAL_ARRAYS["inputs"]),
    "outputs": (*USUAL_ARRAYS["coefficients"], *USUAL_ARRAYS["outputs"]),
}
_NAMED_BY = {
    "inputs": ("input_names", "inputs", "InputName"),
    "outputs": ("output_names", "outputs", "OutputName"),
}
_NUMBERED = {"inputs": INPUT_NAME, "outputs": OUTPUT_NAME}
_OPTIONAL = (*USUAL_ARRAYS["jacobians"], "weights")
# Arrays with these names do not pass their name on to their columns.
_NAMELESS = ("points", "inputs", "exponents", "values", "outputs", "coefficients")
_COLUMN_NAMES = ("columns", "names", "header")
# Arrays that share a length below this may do so by chance, so it says nothing of the samples.
_MIN_LENGTH = 20
# Arrays that are probably not wanted may take up the limit on numbers divided by this.
_SPARE = 10


class _SampleAxis(NamedTuple):
    """The number of samples, and the dimension along which they run."""

    size: int
    dimension: str  # its name in a NetCDF file, or ""

    def axis(self, array: Stored) -> int | None:
        """Return the axis of the array, 0 or -1, along which the samples run, or None."""
        ends = [k for k in (0, -1) if array.shape and array.shape[k] == self.size]
        if self.dimension and array.axes:
            named = [k for k in ends if array.axes[k] == self.dimension]
            # Some writers give each variable its own dimensions, but a coordinate means its own.
            ends = named if named or array.auxiliary == "a coordinate" else ends
        return ends[0] if ends else None


def numeric_shapes(arrays: Arrays) -> dict[str, tuple[int, ...]]:
    """Return the shapes of the numeric arrays, sparse and complex ones too, without reading any."""
    return {name: A.shape for name, A in describe_all(arrays).items() if A.dtype.kind in "biufc"}


def load_array(arrays: Arrays, name: str) -> np.ndarray:
    """Return one array as dense floats, in its writer's order of axes, with NaN where missing."""
    stored = describe_all(arrays)
    others = format_list(f"{other} {shape}" for other, shape in numeric_shapes(arrays).items())
    hint = f"the arrays are {others}" if others else "there is no array of numbers"
    if name not in stored:
        raise InputError(f"there is no array {name!r}; {hint}")
    if stored[name].non_real_kind:
        raise InputError(f"{name} is {stored[name].non_real_kind}; {hint}")
    with np.errstate(over="ignore"):
        return np.ma.filled(stored[name].load(name).values.astype(float), np.nan)


def from_arrays(given: Arrays, wanted: Iterable[str]) -> Table:
    """Return a table of the arrays with an entry for each sample, and note those left out.

    The names or patterns in `wanted` decide the number of samples. Other arrays are read too.
    """
    stored, wanted = describe_all(given), list(wanted)
    for name in wanted:
        if name in stored and (what := _why_unusable(stored[name])):
            raise InputError(f"{name} is {what}, which cannot be read as columns")
    arrays, skipped = _separate_data(stored, wanted)
    if not (real := {name: A for name, A in arrays.items() if not _why_unusable(A)}):
        others = {**skipped, **{name: _why_unusable(A) for name, A in arrays.items()}}
        reasons = format_list(f"{name} is {what}" for name, what in others.items())
        detail = f": {reasons}" if reasons else ""
        raise InputError(f"there is no array of real numbers{detail}")
    chosen = {n: A for n, A in real.items() if any(n == w or fnmatchcase(n, w) for w in wanted)}
    _require_room({name: array for name, array in chosen.items() if name in wanted})
    small = (name for name, array in real.items() if _fits_limit(array))
    if not wanted and not any(_role_of(name) or _is_numbered(name) for name in small):
        for name, array in real.items():
            if not array.sparse:
                limits.require_numbers((array.n_doubles,), name)
    lone = _sole_array(arrays, chosen)
    voters = lone or chosen or _deciding_arrays(arrays)
    samples = _find_sample_axis(voters, lone or arrays, alone=bool(lone))
    for name in set(wanted) & chosen.keys():
        if samples.axis(chosen[name]) is None:
            sizes = format_list(f"{name} {A.axes or A.shape}" for name, A in chosen.items())
            raise InputError(f"the arrays do not have the same number of samples: {sizes}")
    taken = _arrays_for_columns(arrays, samples)
    for name, array in arrays.items():
        if name not in taken:
            skipped[name] = _why_unusable(array) or f"of shape {array.shape}"
        elif array.non_real_kind and not wanted and samples.axis(array) is None:
            raise InputError(f"{name} is {array.non_real_kind}, which cannot be read as columns")
    # One choice leaves the other role to its default, which is worth knowing before a long read.
    costly = sum(A.n_doubles for A in chosen.values()) > limits.TABLE_NUMBERS // _SPARE
    by_default = not wanted or (len(wanted) == 1 and costly)
    unread = _too_large_to_read(taken, chosen, samples, by_default=by_default)
    table = Table([], [], range(1, samples.size + 1), "sample")
    for name, array in taken.items():
        alone = len(taken) == 1 and bool(lone)
        needed = alone or name in chosen
        values = _load_or_explain(table, name, array, unread.get(name), needed=needed)
        _append_columns(table, name, values, stored, samples, alone=alone)
    if skipped:
        names = format_list(f"{name} ({what})" for name, what in skipped.items())
        table.notes.append(SkippedArrays(f"Skipped {names}."))
    return table


def _split_path(name: str) -> tuple[str, str]:
    """Return the path of an array's struct or group, with its separator, and the array's name."""
    leaf = re.split("[./]", name)[-1]
    return name.removesuffix(leaf), leaf


def _role_of(name: str) -> str:
    """Return "inputs" or "outputs" if the array's name is a usual one for that role, or ""."""
    return next((role for role, names in _ARRAY_NAMES.items() if _split_path(name)[1] in names), "")


def lack_usual_names(given: Arrays) -> bool:
    """Return whether no array has a name that is usual for samples, such as X or values."""
    return not any(map(_role_of, numeric_shapes(given)))


def _is_numbered(name: str) -> bool:
    return any(pattern.fullmatch(name) for pattern in _NUMBERED.values())


def _is_vacant(role: str, names: Iterable[str]) -> bool:
    """Return whether `role` is not empty, and none of the `names` is a usual one for it."""
    claims = (_role_of(name) == role or _NUMBERED[role].fullmatch(name) for name in names)
    return bool(role) and not any(claims)


def _fits_limit(array: Stored) -> bool:
    return array.n_doubles <= limits.TABLE_NUMBERS


def _why_unusable(array: Stored) -> str:
    """Return a phrase for an array that cannot give columns, such as "complex", or else ""."""
    shaped = array.size and 1 <= len(array.shape) <= 3
    return array.non_real_kind or ("" if shaped else f"of shape {array.shape}")


def _separate_data(stored: Named, wanted: list[str]) -> tuple[Named, dict[str, str]]:
    """Return the arrays that may be data, readable or not, and a phrase for each skipped one."""
    # The members of cell and struct arrays are taken only by name.
    listed = {n: A for n, A in stored.items() if n in wanted or not re.search(r"[})]\.", n)}
    data = [n for n, A in listed.items() if not A.auxiliary and not _why_unusable(A) and A.size > 1]
    arrays, skipped = Named(), dict[str, str]()
    for name, array in listed.items():
        if array.is_text:
            if _split_path(name)[1] not in (*_COLUMN_NAMES, "input_names", "output_names"):
                arrays |= _numbers_as_text(name, array)
        elif array.dtype.kind in "mM" or array.unreadable == "empty":
            skipped[name] = array.non_real_kind
        elif array.auxiliary and not _is_needed(name, stored, data, wanted):
            skipped[name] = array.auxiliary
        else:
            arrays[name] = array
    return arrays, skipped


def _is_needed(name: str, stored: Named, data: list[str], wanted: list[str]) -> bool:
    """Return whether a coordinate or link is data: by choice, by name, or for want of an input."""
    if any(name == word or (fnmatchcase(name, word) and word != "*") for word in wanted):
        return True
    argument = len(data) == 1 and stored[data[0]].axes == (name,)
    return not data or argument or _is_vacant(_role_of(name), data)


def _numbers_as_text(name: str, array: Stored) -> Named:
    """Return {name: an unreadable array} if an array of text spells numbers, or else {}."""
    if array.size > 1 and array.n_doubles <= limits.TABLE_CELLS // _SPARE and not array.auxiliary:
        with suppress(InputError):
            first = map(frames.as_text, array.load(name).values.flat[:100])
            # Whole numbers are as likely to be labels.
            if (texts := list(first)) and not all(map(cells.is_whole, texts)):
                kinds = set(map(cells.kind, texts))
                if "number" in kinds and "text" not in kinds:
                    return {name: Stored(array.shape, unreadable="numbers that are stored as text")}
    return {}


def _sole_array(arrays: Named, chosen: Named) -> Named:
    """Return {name: array} if a single array is the whole table, or else {}."""
    real = {name: A for name, A in arrays.items() if not _why_unusable(A)}
    if len(real) > 1:
        real = {n: A for n, A in real.items() if _fits_limit(A) or n in chosen or not A.sparse}
    if len(real) != 1:
        return {}
    (array,) = real.values()
    rivals = (A for A in arrays.values() if A is not array and A.dtype.kind == "c" and not A.sparse)
    return {} if any(A.size > array.size for A in rivals) else real


def _deciding_arrays(arrays: Named) -> Named:
    """Return the arrays that decide the number of samples when the user chooses none."""
    shaped = {n: A for n, A in arrays.items() if A.size and 1 <= len(A.shape) <= 3}
    named = {name: A for name, A in shaped.items() if _role_of(name) and A.size > 1}
    for left in (name for name in named if _role_of(name) == "inputs"):
        # A vector named by one letter may be anything, such as the lines of a grid.
        plain = len(_split_path(left)[1]) > 1 or named[left].size > max(named[left].shape)
        rights = (array for name, array in named.items() if _role_of(name) == "outputs")
        if plain and any(_end_lengths(named[left]) & _end_lengths(right) for right in rights):
            return named
    numeric = {n: A for n, A in shaped.items() if A.dtype.kind in "biufc" or n in named}
    modest = {n: A for n, A in numeric.items() if n in named or (_fits_limit(A) and not A.sparse)}
    return modest if any(A.size > 1 for A in modest.values()) else numeric


def _end_lengths(array: Stored) -> set[int]:
    """Return the lengths of the array's first and last axes, other than 1."""
    return {*array.shape[:1], *array.shape[-1:]} - {1}


def _find_sample_axis(voters: Named, arrays: Named, *, alone: bool) -> _SampleAxis:
    """Return the length that most `voters` have on their first or last axis, and its dimension.

    An array named "exponents", or one that is the whole table, decides by itself.
    """
    dimensions = Counter(
        pair
        for A in voters.values()
        for pair in dict.fromkeys((A.shape[k], A.axes[k]) for k in (0, -1) if A.axes and A.axes[k])
    )

    def shared(size: int) -> int:
        """Return the most arrays, if several, that share one named dimension of this size."""
        return max((n for (k, _), n in dimensions.items() if k == size and n > 1), default=0)

    if "exponents" in voters:
        size = voters["exponents"].shape[0]
    elif alone:
        ((first, *rest),) = (array.shape for array in voters.values())
        size = rest[-1] if first == 1 and rest and rest[-1] > 1 else first
    else:
        votes = Counter(size for A in voters.values() for size in _end_lengths(A))
        usable = (A for A in arrays.values() if not _why_unusable(A))
        all_votes = Counter(size for A in usable for size in _end_lengths(A) if size >= _MIN_LENGTH)
        size = max(votes, key=lambda n: (votes[n], shared(n), all_votes[n], n), default=1)
    named = (name for (extent, name), _ in dimensions.most_common() if extent == size)
    return _SampleAxis(size, next(named, ""))


def _arrays_for_columns(arrays: Named, samples: _SampleAxis) -> Named:
    """Return the arrays along the samples, and unreadable ones whose role no other can fill."""
    along = [name for name, array in arrays.items() if samples.axis(array) is not None]
    return {
        name: array
        for name, array in arrays.items()
        if (name in along and (len(array.shape) <= 3 or _role_of(name)) and array.size)
        or (
            (array.non_real_kind or not _fits_limit(array))
            and not (array.shape and array.size == 1)
            and _is_vacant(_role_of(name), along)
        )
    }


def _too_large_to_read(
    taken: Named, chosen: Named, samples: _SampleAxis, *, by_default: bool
) -> dict[str, str]:
    """Return a message for each array that is too large to read, by name.

    The chosen arrays get room first, and then those with usual names. With `by_default`, some role
    is left to its default, so the usual arrays, or else all, must fit or InputError is raised.
    """
    real = {name: A for name, A in taken.items() if not _why_unusable(A)}
    known = [n for n in real if n not in chosen and (_role_of(n) or _split_path(n)[1] in _OPTIONAL)]
    first = [name for name in real if name in chosen]
    _require_room({name: real[name] for name in first})

    def total(names: Iterable[str]) -> int:
        return sum(real[name].n_doubles for name in names)

    if by_default:
        claimed = {_role_of(name) for name in taken if name not in chosen} - {""}
        needed = first + known if len(claimed) + bool(first) > 1 else list(real)
        _require_room({name: real[name] for name in needed})
    if total(first + known) <= limits.TABLE_NUMBERS:
        first += known
    room, unread = limits.TABLE_NUMBERS - total(first), {}
    if total(real) > limits.TABLE_NUMBERS or len(first) > 1:
        room = min(room, limits.TABLE_NUMBERS // _SPARE)
    columns = limits.COLUMNS - total(first) // samples.size
    for name in sorted((name for name in real if name not in first), key=lambda n: total([n])):
        room, columns = room - total([name]), columns - real[name].size // samples.size
        if total(real) > limits.TABLE_NUMBERS and room < 0:
            unread[name] = (
                f"with {name}, there are over {limits.TABLE_NUMBERS:,} numbers, which is the "
                "limit; choose the inputs and the outputs by name"
            )
        elif room < 0:
            unread[name] = f"{name} is so large that it is read only if it is chosen by name"
        elif columns < 0:
            unread[name] = _too_wide_message(name)
    return unread


def _require_room(arrays: Named) -> None:
    """Raise InputError if the arrays, singly or together, exceed the limit on numbers."""
    for name, array in arrays.items():
        limits.require_numbers((array.n_doubles,), name)
    total = sum(array.n_doubles for array in arrays.values())
    limits.require_numbers((total,), f"the table of {format_list(arrays)}")


def _too_wide_message(name: str) -> str:
    return f"with {name}, there are over {limits.COLUMNS:,} columns, which is the limit"


def _load_or_explain(
    table: Table, name: str, array: Stored, unread: str | None, *, needed: bool
) -> np.ndarray | str:
    """Return the array's values, or why they cannot be read. If `needed`, a failed read raises."""
    if what := _why_unusable(array):
        return cells.COMPLEX.why if what == "complex" else f"{name} is {what}"
    try:
        if unread:
            raise InputError(unread)
        values, notes, warnings = array.load(name)
    except InputError as error:
        if needed:
            raise
        return str(error)
    table.notes += notes
    table.warnings += warnings
    return values


def _append_columns(
    table: Table,
    name: str,
    values: np.ndarray | str,
    stored: Named,
    samples: _SampleAxis,
    *,
    alone: bool,
) -> None:
    """Add an array's columns to the table. If `values` is a message, they are unreadable."""
    array, count, start = stored[name], samples.size, len(table.columns)
    axis = samples.axis(array)
    # Coefficients have a row for each output, as in `Polynomial`, wherever that fits.
    last = axis == -1 or (name == "coefficients" and array.shape[-1:] == (count,))
    shape = () if axis is None else array.shape[:-1] if last else array.shape[1:]
    if isinstance(values, str):
        shape = shape if math.prod(shape) <= limits.COLUMNS // 100 else ()
    width = math.prod(shape)
    if start + width > limits.COLUMNS:
        raise InputError(_too_wide_message(name))
    if isinstance(values, str):
        table.columns += [np.broadcast_to(np.nan, count)] * width
        table.unreadable |= dict.fromkeys(range(start, start + width), values)
    else:
        if last and array.size > count and name != "coefficients":
            table.notes.append(f"The samples of {name} run along its last axis.")
        values = np.moveaxis(values, -1, 0) if last else values
        table.columns += [frames.as_column(column) for column in values.reshape(count, width).T]
    across = array.axes[0 if last else -1] if len(array.axes) == 2 else ""
    names = _listed_names(name, width, stored, across, alone=alone)
    names = names if names and any(names) else None
    if names is None and (alone or name in _NAMELESS or len(shape) > 1):
        names = [""] * width
    stem = cells.as_name(name)
    separator = "_" if stem[-1:].isdigit() else ""
    numbered = [f"{stem}{separator}{k + 1}" for k in range(width)]
    table.names += names or ([stem] if width == 1 else numbered)
    if not alone:
        table.arrays[name] = ArrayColumns(range(start, start + width), shape if width > 1 else ())


def _listed_names(
    name: str, width: int, stored: Named, across: str, *, alone: bool
) -> list[str] | None:
    """Return column names from strings in the array's group, at the top level, or on its axis."""
    (stem, leaf), role = _split_path(name), _role_of(name)
    claims = (candidate for candidate in _ARRAY_NAMES.get(role, ()) if stem + candidate in stored)
    first = next((candidate for candidate in claims if not stored[stem + candidate].is_text), None)
    keys = (*(_NAMED_BY[role] if leaf == first else ()), *(_COLUMN_NAMES if alone else ()))
    for key in (*(stem + key for key in keys), *keys, across):
        if key in stored and stored[key].is_text and stored[key].size == width:
            return [cells.as_name(frames.as_text(s)) for s in stored[key].load(key).values.flat]
    return None
