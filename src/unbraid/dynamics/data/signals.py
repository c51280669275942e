"""Checks signals and lags as users give them, and finds the period of a record."""

from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from unbraid.dynamics.data import clock, indexes, splitting
from unbraid.errors import InputError
from unbraid.functions import checks, frames, labels
from unbraid.functions.text import format_count
from unbraid.numerics.linalg import Array, column_std, rms, safe_divisor

Signals = ArrayLike | Sequence[ArrayLike]
Lags = int | Iterable[int] | Iterable[Iterable[int]]

MAX_LAG = 100_000
# An input repeats if it differs from itself a period later by this share of its variance.
_REPEATS = 1e-3
# Periods are averaged only if they are this long, and the inputs and outputs agree this well.
_LEAST_PERIOD, _SAME_INPUT, _SAME_OUTPUT = 1000, 1e-3, 0.05
# A first period that is this many times further from the rest still has a transient.
_TRANSIENT = 1.5
# More notes than this on how records were cut would bury the verdict.
_MOST_NOTES = 8


def is_several(given: Any) -> bool:
    """Return whether a signal holds several records: a list of arrays, or a 3-D or 4-D array.

    The PNLSS toolbox stores (T, channels, records). An array (T, channels, realisations, periods)
    has a record for each realisation.
    """
    if isinstance(given, list | tuple):
        return bool(given) and all(map(_is_record, given))
    return getattr(given, "ndim", 0) in (3, 4)


def _is_record(item: Any) -> bool:
    return frames.is_lazy(item) or len(getattr(item, "shape", ())) > 0


def as_records(
    given: Any,
    name: str,
    channels: int | None = None,
    names: Sequence[str] | None = None,
    *,
    gaps: bool = False,
) -> list[Array]:
    """Return a signal as a list of checked arrays (T, channels), one for each record.

    A data frame that has all the `names` is matched to them. With `gaps`, NaN is allowed.
    """
    if not is_several(given):
        return [as_signal(match_columns(given, names, name), name, channels, gaps=gaps)]
    if not (parts := [match_columns(part, names, name) for part in list_records(given)]):
        raise InputError(f"{name} holds no record")
    first = as_signal(parts[0], f"{name}[0]", channels, gaps=gaps)
    rest = (
        as_signal(p, f"{name}[{k}]", first.shape[1], gaps=gaps) for k, p in enumerate(parts[1:], 1)
    )
    return [first, *rest]


def named_records(
    given: Any, name: str, names: Sequence[str] | None, *, gaps: bool = False
) -> list[Array]:
    """Return records for a new model, in the order of `names` or of the first frame's columns."""
    columns = names_of(given)
    names = names if names and set(names) <= set(columns or ()) else columns
    return as_records(given, name, names=names, gaps=gaps)


def paired_records(
    u: Any, y: Any, inputs: Sequence[str] | None, outputs: Sequence[str] | None
) -> tuple[list[Array], list[Array], list[str]]:
    """Return unbroken records (T, channels) of inputs and outputs, and notes on the cuts made.

    A record ends at a sample with NaN, and where the time in a pandas index jumps or starts again.
    One whose newest sample comes first is reversed. None is empty, but any may be short.
    """
    U, Y = named_records(u, "u", inputs, gaps=True), named_records(y, "y", outputs, gaps=True)
    require_paired(U, Y)
    sources = (list_records(given) if is_several(given) else [given] for given in (u, y))
    places = splitting.RowNumbering("sample", int)
    kept, notes = list[tuple[Array, Array]](), list[str]()
    for k, (left, right, *given) in enumerate(zip(U, Y, *sources, strict=True)):
        missing = {"u": np.isnan(left).any(axis=1), "y": np.isnan(right).any(axis=1)}
        where = f"In record {k}: " if len(U) > 1 else ""
        times = _shared_times(*given, where=where)
        if times is None and not any(gaps.any() for gaps in missing.values()):
            kept.append((left, right))
            continue
        split = splitting.split_into_records(np.hstack([left, right]), missing, places, times)
        kept += [
            (checks.make_read_only(left[at]), checks.make_read_only(right[at]))
            for at in split.records
        ]
        notes += [where + note for note in (*split.notes, *(f"At {w}" for w in split.warnings))]
    if not kept:
        raise InputError("every sample has NaN in u or in y, so there is nothing to fit")
    if len(notes) > _MOST_NOTES:
        notes[_MOST_NOTES - 1 :] = [f"{len(notes) - _MOST_NOTES + 1} more such notes are left out."]
    return [left for left, _ in kept], [right for _, right in kept], notes


def _shared_times(u: Any, y: Any, *, where: str) -> splitting.Times | None:
    """Return the times of u, or else of y. Raise if the two run in opposite directions."""
    clocks = [times for times in map(indexes.index_times, (u, y)) if times is not None]
    if len({clock.runs_backwards(np.diff(times.values)) for times in clocks}) > 1:
        raise InputError(
            f"{where.lower()}the times of u and y run in opposite directions; sort both by time"
        )
    return clocks[0] if clocks else None


def list_records(several: Any) -> list[Any]:
    """Return the unchecked records of a signal that holds several, as a list."""
    if isinstance(several, list | tuple):
        return list(several)
    return list(np.moveaxis(join_periods(np.asanyarray(several)), 2, 0))


def join_periods(array: np.ndarray) -> np.ndarray:
    """Reshape (T, channels, realisations, periods) to (T * periods, channels, realisations)."""
    if array.ndim != 4:
        return array
    T, channels, realisations, periods = array.shape
    return np.moveaxis(array, 3, 0).reshape(periods * T, channels, realisations)


def match_columns(given: Any, names: Sequence[str] | None, argument: str) -> Any:
    """Return a data frame's columns in the order of `names`, or else all of them by position.

    Falling back on position gives a warning, unless the names are the default ones.
    """
    if not names:
        return given
    defaults = [("u",), ("y",), *(checks.fresh_names(c, len(names), ()) for c in "uy")]
    return labels.select_columns(given, names, argument, warn=tuple(names) not in defaults)


def as_signal(given: Any, name: str, channels: int | None, *, gaps: bool = False) -> Array:
    """Return one record as a checked array (T, channels). With `gaps`, NaN is allowed."""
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
    checks.require_safe_magnitude(array, name)
    return array


def require_paired(u: list[Array], y: list[Array]) -> None:
    """Raise unless u and y have equally many records, of equal lengths."""
    if len(u) != len(y):
        raise InputError(f"u has {format_count(len(u), 'record')}, but y has {len(y)}")
    for k, (inputs, outputs) in enumerate(zip(u, y, strict=True)):
        if len(inputs) != len(outputs):
            where = f"in record {k}, " if len(u) > 1 else ""
            raise InputError(f"{where}u has {len(inputs)} samples, but y has {len(outputs)}")


def names_of(given: Any) -> list[str] | None:
    """Return the column names of a data frame or the name of a series, if they are text."""
    first = given[0] if isinstance(given, list | tuple) and given else given
    columns = labels.column_labels(first) if hasattr(type(first), "columns") else None
    names: list[Any] = [getattr(first, "name", None)] if columns is None else columns
    return names if all(isinstance(name, str) and name.strip() for name in names) else None


def parse_lags(given: Any, name: str, first: int, channels: int) -> tuple[tuple[int, ...], ...]:
    """Return the lags of each channel. A number means all the lags from `first` up to it."""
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
    return tuple(parse_lags(item, name, first, 1)[0] for item in items)


def period_of(u: Array) -> int | None:
    """Return the period of the inputs in samples, or None unless u holds at least two periods."""
    if not column_std(u).any():
        return None
    z, T = (u - u.mean(axis=0)) / safe_divisor(column_std(u)), len(u)
    spectrum = np.sum(np.abs(np.fft.rfft(z, 2 * T, axis=0)) ** 2, axis=1)
    shifts, energy = np.arange(1, T // 2 + 1), np.r_[0, np.cumsum(np.sum(z**2, axis=1))]
    both = energy[T - shifts] + energy[T] - energy[shifts]
    change = 1 - 2 * np.fft.irfft(spectrum, 2 * T)[shifts] / safe_divisor(both)
    # A smooth input also matches itself at short shifts, so a mismatch must come first.
    near = np.flatnonzero((change < _REPEATS) & (np.maximum.accumulate(change) > 0.5))
    if not len(near):
        return None
    return int(shifts[near[0] + np.argmin(change[near[0] : near[0] * 5 // 4 + 1])])


def mean_period(u: Array, y: Array, period: int) -> tuple[Array, Array, int] | None:
    """Return the mean periods of u and y, and the number averaged; None unless long and steady."""
    count = len(u) // period
    if count < 3 or period < _LEAST_PERIOD:
        return None
    U, Y = (A[len(A) - count * period :].reshape(count, period, -1) for A in (u, y))

    def distances(A: Array) -> Array:
        """Return the relative RMS distance of each earlier period from the last."""
        return np.max(
            rms((A[:-1] - A[-1]).swapaxes(0, 1)) / safe_divisor(column_std(A[-1])), axis=1
        )

    first = int(distances(Y)[0] > _TRANSIENT * distances(Y)[1:].max())
    if distances(U)[first:].max() > _SAME_INPUT or distances(Y)[first:].max() > _SAME_OUTPUT:
        return None
    return U[first:].mean(axis=0), Y[first:].mean(axis=0), count - first
