"""Checks signals and lags as users give them, and finds the period of a record."""

from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from unbraid.errors import InputError
from unbraid.functions import checks, labels
from unbraid.functions.text import counted
from unbraid.numerics.linalg import Array, nonzero, rms, variation

Signals = ArrayLike | Sequence[ArrayLike]
Lags = int | Iterable[int] | Iterable[Iterable[int]]

MAX_LAG = 100_000
# An input repeats if it differs from itself a period later by this share of its variance.
_REPEATS = 1e-3
# Periods are averaged only if they are this long, and the inputs and outputs agree this well.
_FOLDED_LENGTH, _SAME_INPUT, _SAME_OUTPUT = 1000, 1e-3, 0.05
# A first period that is this many times further from the rest still has a transient.
_TRANSIENT = 1.5


def is_several(given: Any) -> bool:
    """A list of arrays, or one array (T, channels, records) as the PNLSS toolbox has them."""
    if isinstance(given, list | tuple):
        return bool(given) and all(getattr(item, "ndim", 0) > 0 for item in given)
    return getattr(given, "ndim", 0) == 3


def records(
    given: Any, name: str, channels: int | None = None, names: Sequence[str] | None = None
) -> list[Array]:
    """The records as arrays (T, channels). A frame that has all the `names` is taken by them."""
    if not is_several(given):
        return [signal(by_name(given, names, name), name, channels)]
    if not (parts := [by_name(part, names, name) for part in members(given)]):
        raise InputError(f"{name} holds no record")
    first = signal(parts[0], f"{name}[0]", channels)
    return [first, *(signal(p, f"{name}[{k}]", first.shape[1]) for k, p in enumerate(parts[1:], 1))]


def named_records(given: Any, name: str, names: Sequence[str] | None) -> list[Array]:
    """Records for a new model. Frames follow `names` if the first has them all, or else itself."""
    own = names_of(given)
    return records(given, name, names=names if names and set(names) <= set(own or ()) else own)


def members(several: Any) -> list[Any]:
    return list(several if isinstance(several, list | tuple) else np.moveaxis(several, 2, 0))


def by_name(given: Any, names: Sequence[str] | None, argument: str) -> Any:
    """A frame's columns of those names, or else all by position, with a warning if they are own."""
    if not names:
        return given
    usual = [(letter,) for letter in "uy"] + [checks.fresh_names(c, len(names), ()) for c in "uy"]
    return labels.matched(given, names, argument, warn=tuple(names) not in usual)


def signal(given: Any, name: str, channels: int | None) -> Array:
    array = checks.real_array(given, name)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim == 2 and channels == 1 and min(array.shape) > 1:
        raise InputError(
            f"{name} has {array.shape[1]} columns, but there is one channel; if they are records, "
            "pass a list of them"
        )
    checks.require_shape(array, name, samples=None, channels=channels)
    if not len(array):
        raise InputError(f"{name} is empty")
    checks.require_moderate(array, name)
    return array


def require_paired(u: list[Array], y: list[Array]) -> None:
    if len(u) != len(y):
        raise InputError(f"u has {counted(len(u), 'record')}, but y has {len(y)}")
    for k, (inputs, outputs) in enumerate(zip(u, y, strict=True)):
        if len(inputs) != len(outputs):
            where = f"in record {k}, " * (len(u) > 1)
            raise InputError(f"{where}u has {len(inputs)} samples, but y has {len(outputs)}")


def names_of(given: Any) -> list[str] | None:
    """The names of a data frame's columns or of a series, if they are text."""
    first = given[0] if isinstance(given, list | tuple) and given else given
    names = list(getattr(first, "columns", [getattr(first, "name", None)]))
    return names if all(isinstance(name, str) and name.strip() for name in names) else None


def lags_of(given: Any, name: str, first: int, channels: int) -> tuple[tuple[int, ...], ...]:
    """The lags of each channel. A number means all the lags from `first` up to it."""
    given = given.tolist() if isinstance(given, np.ndarray) else given
    if isinstance(given, Integral) or not isinstance(given, Iterable) or isinstance(given, str):
        return (tuple(range(first, checks.whole_number(given, name, 0, MAX_LAG) + 1)),) * channels
    items = list(given)
    if not any(isinstance(item, Iterable) and not isinstance(item, str) for item in items):
        lags = [checks.whole_number(lag, f"a lag in {name}", first, MAX_LAG) for lag in items]
        if len(set(lags)) < len(lags):
            raise InputError(f"{name} lists a lag twice")
        return (tuple(lags),) * channels
    if len(items) != channels:
        raise InputError(f"{name} has {len(items)} lists, but there are {channels} channels")
    return tuple(lags_of(item, name, first, 1)[0] for item in items)


def period_of(u: Array) -> int | None:
    """The least shift after which the inputs repeat, if they do so at least once in full."""
    if not variation(u).any():
        return None
    z, T = (u - u.mean(axis=0)) / nonzero(variation(u)), len(u)
    spectrum = np.sum(np.abs(np.fft.rfft(z, 2 * T, axis=0)) ** 2, axis=1)
    shifts, energy = np.arange(1, T // 2 + 1), np.r_[0, np.cumsum(np.sum(z**2, axis=1))]
    both = energy[T - shifts] + energy[T] - energy[shifts]
    change = 1 - 2 * np.fft.irfft(spectrum, 2 * T)[shifts] / nonzero(both)
    # A smooth input is like itself at short shifts too, so it must first have been unlike.
    near = np.flatnonzero((change < _REPEATS) & (np.maximum.accumulate(change) > 0.5))
    if not len(near):
        return None
    return int(shifts[near[0] + np.argmin(change[near[0] : near[0] * 5 // 4 + 1])])


def folded(u: Array, y: Array, period: int) -> tuple[Array, Array, int] | None:
    """The mean period and how many were averaged, if the record is plainly in a steady state."""
    count = len(u) // period
    if count < 3 or period < _FOLDED_LENGTH:
        return None
    U, Y = (A[len(A) - count * period :].reshape(count, period, -1) for A in (u, y))

    def distances(A: Array) -> Array:
        """How far each period lies from the last."""
        return np.max(rms((A[:-1] - A[-1]).swapaxes(0, 1)) / nonzero(variation(A[-1])), axis=1)

    first = int(distances(Y)[0] > _TRANSIENT * distances(Y)[1:].max())
    if distances(U)[first:].max() > _SAME_INPUT or distances(Y)[first:].max() > _SAME_OUTPUT:
        return None
    return U[first:].mean(axis=0), Y[first:].mean(axis=0), count - first
