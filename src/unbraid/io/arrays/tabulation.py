"""Named arrays as a table.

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
from unbraid.functions.text import listing
from unbraid.io.arrays.stored import Stored, catalogued
from unbraid.io.roles import INPUT_NAME, OUTPUT_NAME, USUAL_ARRAYS
from unbraid.io.tables import cells, frames
from unbraid.io.tables.table import Table, Variable

# An array, or a phrase for what stands in its place, such as "a cell array".
Arrays = Mapping[str, np.ndarray | str]
Named = dict[str, Stored]

# Names that say what an array is for, and the lists that name the columns of the first such array.
_USUAL = {
    "inputs": (*USUAL_ARRAYS["exponents"], *USUAL_ARRAYS["inputs"]),
    "outputs": (*USUAL_ARRAYS["coefficients"], *USUAL_ARRAYS["outputs"]),
}
_NAMED_BY = {
    "inputs": ("input_names", "inputs", "InputName"),
    "outputs": ("output_names", "outputs", "OutputName"),
}
_NUMBERED = {"inputs": INPUT_NAME, "outputs": OUTPUT_NAME}
_OPTIONAL = (*USUAL_ARRAYS["jacobians"], "weights")
# The columns of these get no names from them.
_NAMELESS = ("points", "inputs", "exponents", "values", "outputs", "coefficients")
_COLUMN_NAMES = ("columns", "names", "header")
# A shorter length that other arrays have too is chance, and no sign of the number of samples.
_FEW = 20
# Arrays that are probably not wanted may take one part in this many of the limit on numbers.
_SPARE = 10


class _SampleAxis(NamedTuple):
    size: int
    dimension: str  # its name in a NetCDF file, or ""

    def axis(self, array: Stored) -> int | None:
        """0 or -1: the axis of the array along which they run, if any."""
        ends = [k for k in (0, -1) if array.shape and array.shape[k] == self.size]
        if self.dimension and array.axes:
            named = [k for k in ends if array.axes[k] == self.dimension]
            # Some writers give each variable its own dimensions, but a coordinate means its own.
            ends = named if named or array.aside == "a coordinate" else ends
        return ends[0] if ends else None


def shapes(found: Arrays) -> dict[str, tuple[int, ...]]:
    """The shapes of the numeric arrays, sparse and complex ones too. None is read."""
    return {name: A.shape for name, A in catalogued(found).items() if A.dtype.kind in "biufc"}


def array_named(found: Arrays, name: str) -> np.ndarray:
    """One array of floats, whole and dense, with its axes as its writer sees them.

    Missing values are NaN.
    """
    stored = catalogued(found)
    others = listing(f"{other} {shape}" for other, shape in shapes(found).items())
    hint = f"the arrays are {others}" if others else "there is no array of numbers"
    if name not in stored:
        raise InputError(f"there is no array {name!r}; {hint}")
    if stored[name].fault:
        raise InputError(f"{name} is {stored[name].fault}; {hint}")
    with np.errstate(over="ignore"):
        return np.ma.filled(stored[name].load(name).values.astype(float), np.nan)


def from_arrays(given: Arrays, wanted: Iterable[str]) -> Table:
    """The arrays that have a row for each sample. Those that `wanted` names decide how many."""
    stored, wanted = catalogued(given), list(wanted)
    for name in wanted:
        if name in stored and (what := _unusable(stored[name])):
            raise InputError(f"{name} is {what}, which cannot be read as columns")
    arrays, skipped = _sorted_out(stored, wanted)
    if not (real := {name: A for name, A in arrays.items() if not _unusable(A)}):
        others = {**skipped, **{name: _unusable(A) for name, A in arrays.items()}}
        found = listing(f"{name} is {what}" for name, what in others.items())
        raise InputError(f"there is no array of real numbers{': ' * bool(found)}{found}")
    chosen = {n: A for n, A in real.items() if any(n == w or fnmatchcase(n, w) for w in wanted)}
    _require_room({name: array for name, array in chosen.items() if name in wanted})
    if not wanted and not any(_role(n) or _is_numbered(n) for n, A in real.items() if _fits(A)):
        for name, array in real.items():
            limits.require_numbers((array.numbers * (not array.sparse),), name)
    lone = _lone(arrays, chosen)
    samples = _samples(lone or chosen or _voters(arrays), lone or arrays, alone=bool(lone))
    for name in set(wanted) & chosen.keys():
        if samples.axis(chosen[name]) is None:
            sizes = listing(f"{name} {A.axes or A.shape}" for name, A in chosen.items())
            raise InputError(f"the arrays do not have the same number of samples: {sizes}")
    taken = _taken(arrays, samples)
    for name, array in arrays.items():
        if name not in taken:
            skipped[name] = _unusable(array) or f"of shape {array.shape}"
        elif array.fault and not wanted and samples.axis(array) is None:
            raise InputError(f"{name} is {array.fault}, which cannot be read as columns")
    # One choice leaves the other role to its default, which is worth knowing before a long read.
    costly = sum(A.numbers for A in chosen.values()) > limits.TABLE_NUMBERS // _SPARE
    by_default = not wanted or (len(wanted) == 1 and costly)
    unread = _beyond_limits(taken, chosen, samples, by_default=by_default)
    table = Table([], [], range(1, samples.size + 1), "sample")
    for name, array in taken.items():
        alone = len(taken) == 1 and bool(lone)
        values = _values(table, name, array, unread.get(name), needed=alone or name in chosen)
        _append(table, name, values, stored, samples, alone=alone)
    if skipped:
        table.notes.append(f"Skipped {listing(f'{n} ({what})' for n, what in skipped.items())}.")
    return table


def _split(name: str) -> tuple[str, str]:
    """The path of an array's struct or group, with its last separator, and the array's own name."""
    leaf = re.split("[./]", name)[-1]
    return name.removesuffix(leaf), leaf


def _role(name: str) -> str:
    return next((role for role, names in _USUAL.items() if _split(name)[1] in names), "")


def are_unnamed(given: Arrays) -> bool:
    """Whether no array has a name that is usual for samples, such as X or values."""
    return not any(map(_role, shapes(given)))


def _is_numbered(name: str) -> bool:
    return any(pattern.fullmatch(name) for pattern in _NUMBERED.values())


def _is_vacant(role: str, names: Iterable[str]) -> bool:
    """Whether it is a role, and none of those names claims it."""
    return bool(role) and not any(_role(n) == role or _NUMBERED[role].fullmatch(n) for n in names)


def _fits(array: Stored) -> bool:
    return array.numbers <= limits.TABLE_NUMBERS


def _unusable(array: Stored) -> str:
    """What it is, if that cannot give columns."""
    shaped = array.size and 1 <= len(array.shape) <= 3
    return array.fault or ("" if shaped else f"of shape {array.shape}")


def _sorted_out(stored: Named, wanted: list[str]) -> tuple[Named, dict[str, str]]:
    """What may be data, readable or not; and what the rest are, but for text."""
    # The members of cell and struct arrays are taken only by name.
    listed = {n: A for n, A in stored.items() if n in wanted or not re.search(r"[})]\.", n)}
    data = [n for n, A in listed.items() if not A.aside and not _unusable(A) and A.size > 1]
    arrays, skipped = Named(), dict[str, str]()
    for name, array in listed.items():
        if array.is_text:
            if _split(name)[1] not in (*_COLUMN_NAMES, "input_names", "output_names"):
                arrays |= _numbers_as_text(name, array)
        elif array.dtype.kind in "mM" or array.instead == "empty":
            skipped[name] = array.fault
        elif array.aside and not _is_needed(name, stored, data, wanted):
            skipped[name] = array.aside
        else:
            arrays[name] = array
    return arrays, skipped


def _is_needed(name: str, stored: Named, data: list[str], wanted: list[str]) -> bool:
    """Whether a coordinate or a link is data: by choice, by its name, or for want of an input."""
    if any(name == word or (fnmatchcase(name, word) and word != "*") for word in wanted):
        return True
    argument = len(data) == 1 and stored[data[0]].axes == (name,)
    return not data or argument or _is_vacant(_role(name), data)


def _numbers_as_text(name: str, array: Stored) -> Named:
    if array.size > 1 and array.numbers <= limits.TABLE_CELLS // _SPARE and not array.aside:
        with suppress(InputError):
            first = map(frames.as_text, array.load(name).values.flat[:100])
            # Whole numbers are as likely to be labels.
            if (texts := list(first)) and not all(map(cells.is_whole, texts)):
                kinds = set(map(cells.kind, texts))
                if "number" in kinds and "text" not in kinds:
                    return {name: Stored(array.shape, instead="numbers that are stored as text")}
    return {}


def _lone(arrays: Named, chosen: Named) -> Named:
    """The one array that is the whole table, if there is such."""
    real = {name: A for name, A in arrays.items() if not _unusable(A)}
    if len(real) > 1:
        real = {name: A for name, A in real.items() if _fits(A) or name in chosen or not A.sparse}
    if len(real) != 1:
        return {}
    (array,) = real.values()
    rivals = (A for A in arrays.values() if A is not array and A.dtype.kind == "c" and not A.sparse)
    return {} if any(A.size > array.size for A in rivals) else real


def _voters(arrays: Named) -> Named:
    """The arrays that decide the number of samples, when none is chosen."""
    shaped = {n: A for n, A in arrays.items() if A.size and 1 <= len(A.shape) <= 3}
    usual = {name: A for name, A in shaped.items() if _role(name) and A.size > 1}
    for left in (name for name in usual if _role(name) == "inputs"):
        # A vector named by one letter may be anything, such as the lines of a grid.
        plain = len(_split(left)[1]) > 1 or usual[left].size > max(usual[left].shape)
        rights = (name for name in usual if _role(name) == "outputs")
        if plain and any(_ends(usual[left]) & _ends(usual[right]) for right in rights):
            return usual
    numeric = {n: A for n, A in shaped.items() if A.dtype.kind in "biufc" or n in usual}
    modest = {n: A for n, A in numeric.items() if n in usual or (_fits(A) and not A.sparse)}
    return modest if any(A.size > 1 for A in modest.values()) else numeric


def _ends(array: Stored) -> set[int]:
    return {*array.shape[:1], *array.shape[-1:]} - {1}


def _samples(voters: Named, arrays: Named, *, alone: bool) -> _SampleAxis:
    """The length that most arrays have, first or last; of several, the greatest."""
    dimensions = Counter(
        pair
        for A in voters.values()
        for pair in dict.fromkeys((A.shape[k], A.axes[k]) for k in (0, -1) if A.axes and A.axes[k])
    )

    def votes(some: Named) -> Counter[int]:
        return Counter(size for A in some.values() if not _unusable(A) for size in _ends(A))

    def shared(size: int) -> int:
        return max((n for (own, _), n in dimensions.items() if own == size and n > 1), default=0)

    if "exponents" in voters:
        size = voters["exponents"].shape[0]
    elif alone:
        ((first, *rest),) = (array.shape for array in voters.values())
        size = rest[-1] if first == 1 and rest and rest[-1] > 1 else first
    else:
        own, every = Counter(size for A in voters.values() for size in _ends(A)), votes(arrays)
        size = max(own, key=lambda n: (own[n], shared(n), every[n] * (n >= _FEW), n), default=1)
    named = (name for (own_size, name), _ in dimensions.most_common() if own_size == size)
    return _SampleAxis(size, next(named, ""))


def _taken(arrays: Named, samples: _SampleAxis) -> Named:
    """The arrays of the samples' length, and unreadable ones whose role no other has."""
    along = [name for name, array in arrays.items() if samples.axis(array) is not None]
    return {
        name: array
        for name, array in arrays.items()
        if (name in along and (len(array.shape) <= 3 or _role(name)) and array.size)
        or (
            (array.fault or not _fits(array))
            and not (array.shape and array.size == 1)
            and _is_vacant(_role(name), along)
        )
    }


def _beyond_limits(
    taken: Named, chosen: Named, samples: _SampleAxis, *, by_default: bool
) -> dict[str, str]:
    """Why each array that is too large to read is so. The chosen come first, then the usual.

    Roles that are given `by_default` need the usual arrays, or else all, so these must fit.
    """
    real = {name: A for name, A in taken.items() if not _unusable(A)}
    usual = [n for n in real if n not in chosen and (_role(n) or _split(n)[1] in _OPTIONAL)]
    first = [name for name in real if name in chosen]
    _require_room({name: real[name] for name in first})

    def total(names: Iterable[str]) -> int:
        return sum(real[name].numbers for name in names)

    if by_default:
        claimed = {_role(name) for name in taken if name not in chosen} - {""}
        needed = first + usual if len(claimed) + bool(first) > 1 else list(real)
        _require_room({name: real[name] for name in needed})
    first += usual * (total(first + usual) <= limits.TABLE_NUMBERS)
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
            unread[name] = _too_wide(name)
    return unread


def _require_room(arrays: Named) -> None:
    for name, array in arrays.items():
        limits.require_numbers((array.numbers,), name)
    total = sum(array.numbers for array in arrays.values())
    limits.require_numbers((total,), f"the table of {listing(arrays)}")


def _too_wide(name: str) -> str:
    return f"with {name}, there are over {limits.COLUMNS:,} columns, which is the limit"


def _values(
    table: Table, name: str, array: Stored, unread: str | None, *, needed: bool
) -> np.ndarray | str:
    """The array, or why it cannot be read."""
    if what := _unusable(array):
        return cells.COMPLEX.why if what == "complex" else f"{name} is {what}"
    try:
        if unread:
            raise InputError(unread)
        values, notes, doubts = array.load(name)
    except InputError as error:
        if needed:
            raise
        return str(error)
    table.notes += notes
    table.warnings += doubts
    return values


def _append(
    table: Table,
    name: str,
    values: np.ndarray | str,
    stored: Named,
    samples: _SampleAxis,
    *,
    alone: bool,
) -> None:
    array, count, start = stored[name], samples.size, len(table.columns)
    axis = samples.axis(array)
    # Coefficients have a row for each output, as in `Polynomial`, wherever that fits.
    last = axis == -1 or (name == "coefficients" and array.shape[-1:] == (count,))
    shape = () if axis is None else array.shape[:-1] if last else array.shape[1:]
    if isinstance(values, str):
        shape = shape if math.prod(shape) <= limits.COLUMNS // 100 else ()
    width = math.prod(shape)
    if start + width > limits.COLUMNS:
        raise InputError(_too_wide(name))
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
    numbered = [f"{stem}{'_' * stem[-1:].isdigit()}{k + 1}" for k in range(width)]
    table.names += names or ([stem] if width == 1 else numbered)
    if not alone:
        table.variables[name] = Variable(range(start, start + width), shape * (width > 1))


def _listed_names(
    name: str, width: int, stored: Named, across: str, *, alone: bool
) -> list[str] | None:
    """Column names from a list of strings in the array's group, at the top, or on its axis."""
    (stem, leaf), role = _split(name), _role(name)
    claims = (own for own in _USUAL.get(role, ()) if stem + own in stored)
    first = next((own for own in claims if not stored[stem + own].is_text), None)
    keys = (*(_NAMED_BY[role] if leaf == first else ()), *_COLUMN_NAMES * alone)
    for key in (*(stem + key for key in keys), *keys, across):
        if key in stored and stored[key].is_text and stored[key].size == width:
            return [cells.as_name(frames.as_text(s)) for s in stored[key].load(key).values.flat]
    return None
