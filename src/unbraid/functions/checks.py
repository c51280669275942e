"""Validation of the user's arguments: arrays, numbers, bounds and names."""

import math
import sys
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import lru_cache
from numbers import Integral, Real
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from unbraid.errors import InputError
from unbraid.functions import frames, labels
from unbraid.numerics.linalg import CHUNK_ELEMENTS, Array, row_chunks

# Leaves room within a float for sums over many points, and for the digits of small numbers.
_MAX_MAGNITUDE = 1e290


class HasVariableNames(Protocol):
    """A function or a model, with names for its variables."""

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]


def real_array(data: ArrayLike, name: str, *, gaps: bool = False, copy: bool = True) -> Array:
    """Return `data` as a read-only array of finite floats, or raise `InputError` about `name`.

    With `gaps`, NaN and masked entries are allowed, and mean missing values. Without `copy`, an
    array of doubles is returned as a view, so the result changes if the original does.
    """
    if type(data) in (np.ndarray, np.memmap) and (given := np.asarray(data)).dtype == np.float64:
        array = np.array(given, order="C") if copy else given.view()
    else:
        array = _to_float_array(data, name, gaps)
    if not all_finite(array) and (bad := np.isinf(array) if gaps else ~np.isfinite(array)).any():
        kind = "NaN" if np.isnan(array[bad][0]) else "infinite"
        others = f" ({bad.sum()} entries are not finite)" if bad.sum() > 1 else ""
        raise InputError(f"{_entry_name(name, bad)} is {kind}{others}")
    return make_read_only(array)


def all_finite(array: Array) -> bool:
    """Return whether every entry is finite. A large array is tested in chunks, to save memory."""
    if array.size <= CHUNK_ELEMENTS or len(array) == 1:
        return bool(np.count_nonzero(np.isfinite(array)) == array.size)
    return all(all_finite(array[rows]) for rows in row_chunks(len(array), array.size // len(array)))


def _to_float_array(data: ArrayLike, name: str, gaps: bool) -> Array:
    """Convert a list, a frame or an array of any type to floats, with NaN for masked entries."""
    masked = np.ma.getmaskarray(data) if np.ma.isMaskedArray(data) else np.False_
    if masked.any() and not gaps:
        raise InputError(f"{_entry_name(name, masked)} is masked; remove or fill it")
    try:
        raw = frames.as_array(data)
    except (ValueError, TypeError) as error:
        raise InputError(f"{name} must be a rectangular array of numbers: {error}") from None
    if raw.dtype.kind == "c":
        raise InputError(f"{name} must be real, not complex")
    if data is None or raw.dtype.kind not in "biufO":
        content = {"U": "text", "S": "text", "O": "None"}.get(raw.dtype.kind, raw.dtype)
        raise InputError(f"{name} must hold numbers, not {content}")
    try:
        array = np.array(raw, dtype=float, order="C")
    except (ValueError, TypeError, OverflowError) as error:
        raise InputError(f"{name} must hold real numbers: {error}") from None
    if masked.any():
        array[masked] = np.nan
    return array


def require_safe_magnitude(array: Array, name: str) -> None:
    """Raise `InputError` if a column is so large that sums overflow, or so small they underflow."""
    if not array.size or (
        np.abs(array[0]).min() > 1 / _MAX_MAGNITUDE
        and array.min() > -_MAX_MAGNITUDE
        and array.max() < _MAX_MAGNITUDE
    ):
        return
    highest, lowest = (f.reduce(array, axis=0, initial=0.0) for f in (np.fmax, np.fmin))
    peaks = np.maximum(highest, -lowest)
    bad = peaks[(peaks > _MAX_MAGNITUDE) | ((peaks > 0) & (peaks < 1 / _MAX_MAGNITUDE))]
    if len(bad):
        raise InputError(f"{name} reach {bad[0]:.1e}, too near the limits of a float; rescale them")


def _entry_name(name: str, where: np.ndarray | np.bool_) -> str:
    """Return text such as "points[3, 1]" for the first true entry of the mask `where`."""
    index = ", ".join(map(str, np.argwhere(where)[0]))
    return f"{name}[{index}]" if index else name


def make_read_only(array: Array) -> Array:
    """Mark `array` as read-only, in place, and return it."""
    array.setflags(write=False)
    return array


def require_shape(array: Array, name: str, **axes: int | None) -> None:
    """Raise `InputError` unless `array` has the named axes and lengths. None allows any length."""
    wanted = list(axes.values())

    def fits(shape: Sequence[int]) -> bool:
        return len(shape) == len(wanted) and all(
            size in (None, actual) for size, actual in zip(wanted, shape, strict=True)
        )

    if fits(array.shape):
        return
    layout = ", ".join(axis if size is None else f"{axis}={size}" for axis, size in axes.items())
    message = f"{name} has shape {array.shape}, but must have shape ({layout})"
    if array.ndim == 2 and fits(array.shape[::-1]):
        message += f"; its transpose would fit: pass {name}.T"
    if array.ndim == 3:
        for order in ((0, 2, 1), (2, 0, 1), (2, 1, 0), (1, 0, 2), (1, 2, 0)):
            if fits([array.shape[axis] for axis in order]):
                message += f"; a transpose would fit: pass {name}.transpose{order}"
                break
    raise InputError(message)


def array_of_shape(data: ArrayLike, name: str, **axes: int | None) -> Array:
    """Return `data` as a read-only array of finite floats, which must have the named axes."""
    array = real_array(data, name)
    require_shape(array, name, **axes)
    return array


def point_rows(points: ArrayLike, inputs: int) -> tuple[Array, bool]:
    """Return points as (N, m), possibly as a view, and whether a single point (m,) was given."""
    array = real_array(points, "points", copy=False)
    if array.shape == (inputs,):
        return array[None], True
    if array.ndim <= 1 and inputs == 1:
        return array.reshape(-1, 1), array.ndim == 0
    if array.ndim <= 1:
        raise InputError(f"a point must have {inputs} coordinates, but this has {array.size}")
    require_shape(array, "points", points=None, inputs=inputs)
    return array, False


def input_rows(function: HasVariableNames, points: ArrayLike) -> tuple[Array, bool]:
    """Return the `point_rows` for `function`, with a frame's columns matched to its input names."""
    return point_rows(match_inputs(points, function.inputs, function.outputs), len(function.inputs))


def match_inputs(
    data: Any, inputs: Sequence[str], outputs: Sequence[str] = (), argument: str = "points"
) -> Any:
    """Return labelled data with its columns in the order of `inputs`, and other data unchanged.

    If the labels do not match, the columns are taken by position, with a warning if the inputs have
    names other than the default ones.
    """
    if type(data) is np.ndarray and data.dtype.names is None:
        return data
    has_custom_names = tuple(inputs) != fresh_names("uxv", len(inputs), outputs)
    return labels.select_columns(data, inputs, argument, warn=has_custom_names)


def whole_number(value: object, name: str, minimum: int, maximum: int | None = None) -> int:
    """Return the argument `name` as an int from `minimum` to `maximum`, or raise `InputError`."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InputError(f"{name} must be a whole number, not {value!r}")
    number = int(value)
    if number < minimum:
        raise InputError(f"{name} must be at least {minimum}, not {number}")
    if maximum is not None and number > maximum:
        raise InputError(f"{name} must be at most {maximum}, not {number}")
    return number


def positive_number(value: object, name: str) -> float:
    """Return the argument `name` as a finite float above 0, or raise `InputError`."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"{name} must be a number, not {value!r}")
    if not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be finite and above 0, not {value}")
    return float(value)


def validate_flag(value: object, name: str) -> bool:
    """Return the argument `name` as a bool, or raise `InputError` if it is not True or False."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def digit_count(digits: object) -> int | None:
    """Validate and return the `digits` argument: 1 to 17, or None for full precision."""
    return None if digits is None else whole_number(digits, "digits", 1, 17)


def job_count(n_jobs: object) -> int | None:
    """Validate and return the `n_jobs` argument: None, or a whole number other than 0."""
    if n_jobs is None:
        return None
    if (count := whole_number(n_jobs, "n_jobs", -sys.maxsize)) == 0:
        raise InputError("n_jobs cannot be 0; give 1 for no other workers, or -1 for all cores")
    return count


def seeded_generator(seed: object) -> np.random.Generator:
    """Validate the `seed` argument, and return a new random generator that starts from it."""
    return np.random.Generator(np.random.PCG64(_seed_sequence(whole_number(seed, "seed", 0))))


@lru_cache(maxsize=8)
def _seed_sequence(seed: int) -> np.random.SeedSequence:
    return np.random.SeedSequence(seed)


def validate_bounds(
    bounds: tuple[ArrayLike, ArrayLike], inputs: Sequence[str]
) -> tuple[Array, Array]:
    """Validate the `bounds` argument, and return the lower and upper bounds as (m,) arrays."""
    m = len(inputs)
    form = f"bounds must be (low, high), each a number or an array of {m} numbers"
    try:
        frame: Any = bounds
        first, second = (
            (row for _, row in frame.iterrows()) if hasattr(frame, "iterrows") else bounds
        )
    except (TypeError, ValueError):
        raise InputError(f"{form}; if you hold one pair for each input, transpose it") from None
    ends = [
        real_array(match_inputs(end, inputs, argument=f"bounds[{k}]"), f"bounds[{k}]")
        for k, end in enumerate((first, second))
    ]
    if any(end.shape not in ((), (m,)) for end in ends):
        raise InputError(f"{form}; the shapes are {ends[0].shape} and {ends[1].shape}")
    low, high = (make_read_only(np.full(m, end)) for end in ends)
    require_safe_magnitude(np.array([low, high]), "bounds")
    for name, a, b in zip(inputs, low, high, strict=True):
        if not a < b:
            raise InputError(f"bounds: low must be below high, but {name} has {a:g} and {b:g}")
    return low, high


def require_within(points: Array, low: Array, high: Array) -> None:
    """Raise `InputError` if any of the points (N, m) lies outside the bounds."""
    if (outside := (points < low) | (points > high)).any():
        raise InputError(
            f"{_entry_name('points', outside)} lies outside the bounds; all the points are used, "
            "so leave out either that point or the bounds"
        )


def name_list(given: Iterable[str], kind: str) -> tuple[str, ...]:
    """Validate and return distinct, printable names. A single string counts as one name."""
    if isinstance(given, str):
        given = [given]
    if not isinstance(given, Iterable) or isinstance(given, set | frozenset):
        raise InputError(f"{kind} must be a list of names, not {type(given).__name__}")
    names = tuple(given)
    for index, name in enumerate(names):
        if not isinstance(name, str) or not name.strip() or not name.isprintable():
            raise InputError(f"{kind}[{index}] must be a printable name, not {name!r}")
    for name, uses in Counter(names).items():
        if uses > 1:
            raise InputError(f"{kind} has the name {name!r} more than once")
    return tuple(map(str, names))


def variable_names(
    inputs: Iterable[str] | None, outputs: Iterable[str] | None, m: int, n: int
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return names for m inputs and n outputs: the given ones, or else u1, ... and y1, ..."""
    input_names = None if inputs is None else name_list(inputs, "inputs")
    output_names = None if outputs is None else name_list(outputs, "outputs")
    for kind, names, count in (("inputs", input_names, m), ("outputs", output_names, n)):
        if names is not None and len(names) != count:
            raise InputError(f"{kind} lists {len(names)} names, but there are {count} {kind}")
    input_names = fresh_names("uxv", m, output_names or ()) if input_names is None else input_names
    output_names = fresh_names("yf", n, input_names) if output_names is None else output_names
    return input_names, output_names


def fresh_names(letters: str, count: int, taken: Iterable[str]) -> tuple[str, ...]:
    """Return `count` numbered names, from the first of `letters` that `taken` does not number."""
    return _fresh_names(letters, count, tuple(taken))


@lru_cache(maxsize=32)
def _fresh_names(letters: str, count: int, taken: tuple[str, ...]) -> tuple[str, ...]:
    stems = {name.rstrip("0123456789") for name in taken if name[-1].isdigit()}
    options = list(letters)
    while stems.issuperset(options):
        options = [option + "_" for option in options]
    stem = next(option for option in options if option not in stems)
    return tuple(f"{stem}{index + 1}" for index in range(count))
