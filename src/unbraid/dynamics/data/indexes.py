"""Reads the time stamps and the sample time of signals from their pandas index."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np

from unbraid.dynamics.data import clock, sampling, splitting
from unbraid.dynamics.data.sampling import SampleTime
from unbraid.dynamics.data.splitting import Times
from unbraid.errors import warn_at_caller


def index_times(given: Any) -> Times | None:
    """Return the index of a pandas frame or series as times, or None if it holds none."""
    if not hasattr(given, "iloc"):
        return None
    index = given.index
    if hasattr(index, "to_timestamp") and index.dtype.kind == "O":
        # pandas has deprecated periods of working days, and some versions lack very early dates.
        with suppress(ValueError, OverflowError), warnings.catch_warnings(action="ignore"):
            index = index.to_timestamp()
        if index.dtype.kind == "O":
            return Times(np.where(index.isna(), np.nan, index.asi8 - index.asi8.max()), False)
    if index.dtype.kind in "iuf":
        return _numeric_times(index)
    if index.dtype.kind not in "mM" or getattr(index, "asi8", None) is None:
        return None
    seconds = clock.to_seconds(index.to_numpy(index.dtype.base))
    return Times(seconds, index.dtype.kind == "M", unit="s")


def _numeric_times(index: Any) -> Times | None:
    """Return a rising index as times, if it is named for time or is unnamed and evenly spaced."""
    if len(index) < 3 or index.hasnans or not index.is_monotonic_increasing:
        return None
    values, name = index.to_numpy(float), str(index.name or "")
    if not np.isfinite(values).all():
        return None
    if name:
        is_named = clock.TIME_NAME.fullmatch(name) or clock.TIME_LETTER.fullmatch(name)
        is_time = is_named and not clock.DATE_NAME.search(name)
    else:
        # Whole numbers only count the rows.
        steps = np.diff(values)
        is_time = (values % 1).any() and np.ptp(steps) <= clock.EVEN * steps.mean()
    return Times(values, False, unit=sampling.unit_in_name(name)) if is_time else None


def sample_times(**signals: Any) -> list[SampleTime]:
    """Return the sample times in the indexes of signals, each of one record or a list of them."""
    found = list[SampleTime]()
    for name, given in signals.items():
        several = isinstance(given, list | tuple)
        for k, record in enumerate(given if several else [given]):
            if (times := index_times(record)) is not None:
                label = f"the index of {name}[{k}]" if several else f"the index of {name}"
                rows, places = (
                    np.arange(len(record), dtype=float)[:, None],
                    splitting.RowNumbering("row", int),
                )
                split = splitting.split_into_records(rows, {}, places, times._replace(label=label))
                found += split.sample_times
    return found


def warn_of_other_step(dt: float | None, **signals: Any) -> None:
    """Warn if the index of any of the signals has another step than a model's `dt`."""
    if dt is not None:
        for message in sampling.describe_mismatch(dt, sample_times(**signals)):
            warn_at_caller(message, sampling.SampleTimeWarning)


def kept_dt(dt: float | None, **signals: Any) -> float | None:
    """Return the sample time of a model that is refined on signals: its own, or else theirs."""
    found = sampling.common_sample_time(sample_times(**signals))
    warn_of_other_step(dt, **signals)
    return found.value if found and dt is None else dt
