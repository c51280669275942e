"""Checks signals and lags as users give them, and finds the period of a record."""

from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from unbraid.dynamics.data import clock, splitting
from unbraid.errors import InputError
from unbraid.functions import checks, frames, labels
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
# Notes on how records were cut, past which they would bury the verdict.
_NOTES = 8


def is_several(given: Any) -> bool:
    """A list of arrays, or one array (T, channels, records) as the PNLSS toolbox has them.

    An array (T, channels, realisations, periods) has a record for each realisation.
    """
    if isinstance(given, list | tuple):
        return bool(given) and all(map(_is_record, given))
    return getattr(given, "ndim", 0) in (3, 4)


def _is_record(item: Any) -> bool:
    return frames.is_lazy(item) or len(getattr(item, "shape", ())) > 0


def records(
    given: Any,
    name: str,
    channels: int | None = None,
    names: Sequence[str] | None = None,
    *,
    gaps: bool = False,
) -> list[Array]:
    """The records as arrays (T, channels). A frame that has all the `names` is taken by them.

    With `gaps`, they may hold NaN.
    """
    if not is_several(given):
        return [signal(by_name(given, names, name), name, channels, gaps=gaps)]
    if not (parts := [by_name(part, names, name) for part in members(given)]):
        raise InputError(f"{name} holds no record")
    first = signal(parts[0], f"{name}[0]", channels, gaps=gaps)
    rest = (
        signal(p, f"{name}[{k}]", first.shape[1], gaps=gaps) for k, p in enumerate(parts[1:], 1)
    )
    return [first, *rest]


def named_records(
    given: Any, name: str, names: Sequence[str] | None, *, gaps: bool = False
) -> list[Array]:
    """Records for a new model. Frames follow `names` if the first has them all, or else itself."""
    own = names_of(given)
    names = names if names and set(names) <= set(own or ()) else own
    return records(given, name, names=names, gaps=gaps)


def measured(
    u: Any, y: Any, inputs: Sequence[str] | None, outputs: Sequence[str] | None
) -> tuple[list[Array], list[Array], list[str]]:
    """Paired records (T, channels) of inputs and outputs for a fit, and notes on how they were cut.

    A record ends at a sample with NaN, and where the time in a pandas index jumps or starts again.
    One whose newest sample comes first is reversed. None is empty, but any may be short.
    """
    U, Y = named_records(u, "u", inputs, gaps=True), named_records(y, "y", outputs, gaps=True)
    require_paired(U, Y)
    sources = (members(given) if is_several(given) else [given] for given in (u, y))
    places, kept, notes = (
        splitting.RowNumbering("sample", int),
        list[tuple[Array, Array]](),
        list[str](),
    )
    for k, (left, right, *given) in enumerate(zip(U, Y, *sources, strict=True)):
        missing = {"u": np.isnan(left).any(axis=1), "y": np.isnan(right).any(axis=1)}
        where = f"In record {k}: " * (len(U) > 1)
        times = _shared_times(*given, where=where)
        if times is None and not any(gaps.any() for gaps in missing.values()):
            kept.append((left, right))
            continue
        found = splitting.split(np.hstack([left, right]), missing, places, times)
        kept += [(checks.read_only(left[at]), checks.read_only(right[at])) for at in found.records]
        notes += [where + note for note in (*found.notes, *(f"At {w}" for w in found.warnings))]
    if not kept:
        raise InputError("every sample has NaN in u or in y, so there is nothing to fit")
    if len(notes) > _NOTES:
        notes[_NOTES - 1 :] = [f"{len(notes) - _NOTES + 1} more such notes are left out."]
    return [left for left, _ in kept], [right for _, right in kept], notes


def _shared_times(u: Any, y: Any, *, where: str) -> splitting.Times | None:
    """The times of the inputs or else of the outputs, which must not run in opposite directions."""
    found = [times for times in map(_times, (u, y)) if times is not None]
    if len({clock.runs_backwards(np.diff(times.values)) for times in found}) > 1:
        raise InputError(
            f"{where.lower()}the times of u and y run in opposite directions; sort both by time"
        )
    return found[0] if found else None


def _times(given: Any) -> splitting.Times | None:
    """The index of a pandas frame or series, if it holds dates, durations or periods."""
    if not hasattr(given, "iloc") or getattr(given.index, "asi8", None) is None:
        return None
    index = given.index
    if index.dtype.kind in "mM":
        return splitting.Times(
            clock.seconds(index.to_numpy(index.dtype.base)), index.dtype.kind == "M"
        )
    daily = index.freqstr == "D"
    counts = np.where(index.isna(), np.nan, index.asi8 - index.asi8.max())
    return splitting.Times(counts * (clock.DAY if daily else 1), daily)


def members(several: Any) -> list[Any]:
    if isinstance(several, list | tuple):
        return list(several)
    return list(np.moveaxis(periods_joined(np.asanyarray(several)), 2, 0))


def periods_joined(array: np.ndarray) -> np.ndarray:
    """(T, channels, realisations, periods) as (T * periods, channels, realisations)."""
    if array.ndim != 4:
        return array
    T, channels, realisations, periods = array.shape
    return np.moveaxis(array, 3, 0).reshape(periods * T, channels, realisations)


def by_name(given: Any, names: Sequence[str] | None, argument: str) -> Any:
    """A frame's columns of those names, or else all by position, with a warning if they are own."""
    if not names:
        return given
    usual = [(letter,) for letter in "uy"] + [checks.fresh_names(c, len(names), ()) for c in "uy"]
    return labels.matched(given, names, argument, warn=tuple(names) not in usual)


def signal(given: Any, name: str, channels: int | None, *, gaps: bool = False) -> Array:
    if gaps and hasattr(given, "iloc") and np.any(given.isna().to_numpy()):
        # pandas has a mark of its own for a missing value, which is no float.
        given = np.where(given.isna().to_numpy(), np.nan, given.to_numpy(object))
    array = checks.real_array(given, name, gaps=gaps)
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
    columns = labels.column_labels(first) if hasattr(type(first), "columns") else None
    names: list[Any] = [getattr(first, "name", None)] if columns is None else columns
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
