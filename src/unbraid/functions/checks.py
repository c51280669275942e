"""Validation at the boundary: what passes is finite, real, of the right shape and our own copy."""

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
from unbraid.numerics.linalg import CHUNK_ELEMENTS, Array, chunks

# Leaves room within a float for sums over many points, and for the digits of small numbers.
_RANGE = 1e290


class HasVariableNames(Protocol):
    """A function or a model, with names for its variables."""

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]


def real_array(data: ArrayLike, name: str, *, gaps: bool = False, copy: bool = True) -> Array:
    """A read-only copy of `data` as finite floats. With `gaps`, NaN and masks mark missing ones.

    Without `copy`, an array of doubles comes back as a view, which the caller must not see change.
    """
    if type(data) in (np.ndarray, np.memmap) and (given := np.asarray(data)).dtype == np.float64:
        array = np.array(given, order="C") if copy else given.view()
    else:
        array = _converted(data, name, gaps)
    if not all_finite(array) and (bad := np.isinf(array) if gaps else ~np.isfinite(array)).any():
        kind = "NaN" if np.isnan(array[bad][0]) else "infinite"
        others = f" ({bad.sum()} entries are not finite)" if bad.sum() > 1 else ""
        raise InputError(f"{_place(name, bad)} is {kind}{others}")
    return read_only(array)


def all_finite(array: Array) -> bool:
    if array.size <= CHUNK_ELEMENTS or len(array) == 1:
        return bool(np.count_nonzero(np.isfinite(array)) == array.size)
    return all(all_finite(array[rows]) for rows in chunks(len(array), array.size // len(array)))


def _converted(data: ArrayLike, name: str, gaps: bool) -> Array:
    masked = np.ma.getmaskarray(data) if np.ma.isMaskedArray(data) else np.False_
    if masked.any() and not gaps:
        raise InputError(f"{_place(name, masked)} is masked; remove or fill it")
    try:
        raw = frames.as_array(data)
    except (ValueError, TypeError) as error:
        raise InputError(f"{name} must be a rectangular array of numbers: {error}") from None
    if raw.dtype.kind == "c":
        raise InputError(f"{name} must be real, not complex")
    if data is None or raw.dtype.kind not in "biufO":
        found = {"U": "text", "S": "text", "O": "None"}.get(raw.dtype.kind, raw.dtype)
        raise InputError(f"{name} must hold numbers, not {found}")
    try:
        array = np.array(raw, dtype=float, order="C")
    except (ValueError, TypeError, OverflowError) as error:
        raise InputError(f"{name} must hold real numbers: {error}") from None
    if masked.any():
        array[masked] = np.nan
    return array


def require_moderate(array: Array, name: str) -> None:
    """Refuse a column so large that its sums overflow, or so small that its digits are lost."""
    if not array.size or (
        np.abs(array[0]).min() > 1 / _RANGE and array.min() > -_RANGE and array.max() < _RANGE
    ):
        return
    highest, lowest = (f.reduce(array, axis=0, initial=0.0) for f in (np.fmax, np.fmin))
    peaks = np.maximum(highest, -lowest)
    bad = peaks[(peaks > _RANGE) | ((peaks > 0) & (peaks < 1 / _RANGE))]
    if len(bad):
        raise InputError(f"{name} reach {bad[0]:.1e}, too near the limits of a float; rescale them")


def _place(name: str, where: np.ndarray | np.bool_) -> str:
    index = ", ".join(map(str, np.argwhere(where)[0]))
    return f"{name}[{index}]" if index else name


def read_only(array: Array) -> Array:
    array.setflags(write=False)
    return array


def require_shape(array: Array, name: str, **axes: int | None) -> None:
    """Refuse `array` unless it has these named axes. None allows any length."""
    wanted = list(axes.values())

    def fits(shape: Sequence[int]) -> bool:
        return len(shape) == len(wanted) and all(map(_allows, wanted, shape))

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


def _allows(size: int | None, found: int) -> bool:
    return size is None or size == found


def shaped(data: ArrayLike, name: str, **axes: int | None) -> Array:
    """`real_array` with these axes."""
    array = real_array(data, name)
    require_shape(array, name, **axes)
    return array


def point_rows(points: ArrayLike, inputs: int) -> tuple[Array, bool]:
    """Points as (N, m), and whether the caller gave a single point (m,). They may be a view."""
    array = real_array(points, "points", copy=False)
    if array.shape == (inputs,):
        return array[None], True
    if array.ndim <= 1 and inputs == 1:
        return array.reshape(-1, 1), array.ndim == 0
    if array.ndim <= 1:
        raise InputError(f"a point must have {inputs} coordinates, but this has {array.size}")
    require_shape(array, "points", points=None, inputs=inputs)
    return array, False


def points_for(function: HasVariableNames, points: ArrayLike) -> tuple[Array, bool]:
    """`point_rows` in the order of the function's inputs, to which a frame is matched by name."""
    return point_rows(by_inputs(points, function.inputs, function.outputs), len(function.inputs))


def by_inputs(
    data: Any, inputs: Sequence[str], outputs: Sequence[str] = (), argument: str = "points"
) -> Any:
    """Labelled data by name, or else by position, with a warning if the user named the inputs."""
    if type(data) is np.ndarray and data.dtype.names is None:
        return data
    own = tuple(inputs) != fresh_names("uxv", len(inputs), outputs)
    return labels.matched(data, inputs, argument, warn=own)


def whole_number(value: object, name: str, least: int, most: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InputError(f"{name} must be a whole number, not {value!r}")
    number = int(value)
    if number < least:
        raise InputError(f"{name} must be at least {least}, not {number}")
    if most is not None and number > most:
        raise InputError(f"{name} must be at most {most}, not {number}")
    return number


def positive_number(value: object, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"{name} must be a number, not {value!r}")
    if not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be finite and above 0, not {value}")
    return float(value)


def flag(value: object, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def digit_count(digits: object) -> int | None:
    return None if digits is None else whole_number(digits, "digits", 1, 17)


def job_count(n_jobs: object) -> int | None:
    if n_jobs is None:
        return None
    if (count := whole_number(n_jobs, "n_jobs", -sys.maxsize)) == 0:
        raise InputError("n_jobs cannot be 0; give 1 for no other workers, or -1 for all cores")
    return count


def generator(seed: object) -> np.random.Generator:
    return np.random.Generator(np.random.PCG64(_seeds(whole_number(seed, "seed", 0))))


@lru_cache(maxsize=8)
def _seeds(seed: int) -> np.random.SeedSequence:
    return np.random.SeedSequence(seed)


def box(bounds: tuple[ArrayLike, ArrayLike], inputs: Sequence[str]) -> tuple[Array, Array]:
    """The user's `bounds`, checked, as two (m,) arrays."""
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
        real_array(by_inputs(end, inputs, argument=f"bounds[{k}]"), f"bounds[{k}]")
        for k, end in enumerate((first, second))
    ]
    if any(end.shape not in ((), (m,)) for end in ends):
        raise InputError(f"{form}; the shapes are {ends[0].shape} and {ends[1].shape}")
    low, high = (read_only(np.full(m, end)) for end in ends)
    require_moderate(np.array([low, high]), "bounds")
    for name, a, b in zip(inputs, low, high, strict=True):
        if not a < b:
            raise InputError(f"bounds: low must be below high, but {name} has {a:g} and {b:g}")
    return low, high


def require_within(points: Array, low: Array, high: Array) -> None:
    if (outside := (points < low) | (points > high)).any():
        raise InputError(
            f"{_place('points', outside)} lies outside the bounds; all the points are used, so "
            "leave out either that point or the bounds"
        )


def name_list(given: Iterable[str], kind: str) -> tuple[str, ...]:
    """Distinct, printable names. A lone string is one name."""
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


def signature(
    inputs: Iterable[str] | None, outputs: Iterable[str] | None, m: int, n: int
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Names for m inputs and n outputs: those given, or else u1, u2, ... and y1, y2, ..."""
    left = None if inputs is None else name_list(inputs, "inputs")
    right = None if outputs is None else name_list(outputs, "outputs")
    for kind, names, count in (("inputs", left, m), ("outputs", right, n)):
        if names is not None and len(names) != count:
            raise InputError(f"{kind} lists {len(names)} names, but there are {count} {kind}")
    left = fresh_names("uxv", m, right or ()) if left is None else left
    right = fresh_names("yf", n, left) if right is None else right
    return left, right


def fresh_names(letters: str, count: int, taken: Iterable[str]) -> tuple[str, ...]:
    """Numbered names, on the first of `letters` that clashes with nothing in `taken`."""
    return _fresh_names(letters, count, tuple(taken))


@lru_cache(maxsize=32)
def _fresh_names(letters: str, count: int, taken: tuple[str, ...]) -> tuple[str, ...]:
    stems = {name.rstrip("0123456789") for name in taken if name[-1].isdigit()}
    options = list(letters)
    while stems.issuperset(options):
        options = [option + "_" for option in options]
    stem = next(option for option in options if option not in stems)
    return tuple(f"{stem}{index + 1}" for index in range(count))
