"""Measured records, with the samples that a search fits and those that it holds out."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from unbraid.dynamics.data import signals
from unbraid.dynamics.loop import Loop
from unbraid.dynamics.start import WINDOW
from unbraid.numerics.linalg import Array, column_std, mean_and_std, safe_divisor

# The number of folds, the most stretches of each fold in a record, and their least length.
_FOLDS, _STRETCHES, _SHORTEST = 5, 8, 25
# The fold that a search holds out, and the folds that cross-validation holds out in turn.
_HELD, OTHER_FOLDS = 2, (0, 1, 3, 4)
# Samples of a mean period that are run first and not scored.
_LEAD_IN = 1000
# Long records are searched in at least this many pieces, and many records in at most so many.
_PIECES = 4, 300
# A piece lasts for this many correlation times, if the work allows.
_CORRELATION_TIMES = 20
# A correlation time is estimated from this many samples, unless it exceeds a tenth of them.
_EXAMINED = 1 << 17


class Record(NamedTuple):
    """Outputs y (T, p) and inputs u (T, m), with each sample's fold and whether it is held out."""

    y: Array
    u: Array
    folds: np.ndarray  # of each sample, or -1 for a transient that is not scored
    held: np.ndarray
    period: int | None = None
    at_rest: bool = False  # whether it starts from the zero state, and not from an unknown one
    is_step_test: bool = False  # if so, its inputs had their first values before it too

    @property
    def scored(self) -> np.ndarray:
        """Return a mask of the samples whose error counts, which excludes any transient."""
        return self.folds >= 0

    @property
    def fitted(self) -> np.ndarray:
        """Return a mask of the scored samples that are not held out."""
        return self.scored & ~self.held

    def part(self, rows: slice) -> "Record":
        """Return a slice of the record, whose first state counts as unknown."""
        return Record(self.y[rows], self.u[rows], self.folds[rows], self.held[rows], self.period)

    def with_lead_in(self, loop: Loop) -> "Record":
        """Return a step test with unscored samples before it, as many as the loop's dead time.

        A run skips that many. Were they the record's own, its first state could explain the step.
        """
        if not (self.is_step_test and loop.hidden):
            return self
        y, u = (np.pad(signal, [(loop.lead, 0), (0, 0)], "edge") for signal in (self.y, self.u))
        folds = np.pad(self.folds, (loop.lead, 0), constant_values=-1)
        return Record(y, u, folds, np.pad(self.held, (loop.lead, 0)))

    def hold_out_fold(self, fold: int) -> "Record":
        """Return the record with a fold held out, except for the samples that start the run."""
        first = np.arange(len(self.y)) < min(WINDOW, len(self.y) // _FOLDS)
        return self._replace(held=(self.folds == fold) & ~first)


def record_of(y: Array, u: Array, skipped: int = 0, period: int | None = None) -> Record:
    """Return a record whose samples from `skipped` on are in folds, with one fold held out.

    If the input repeats, so do the folds. Each stretch of a fold outlasts the outputs' correlation
    time, since a shorter one could be predicted from its neighbours.
    """
    phase, length = np.arange(len(y)) - skipped, len(y) - skipped
    length = period if period and _FOLDS <= period <= length else length
    shortest = max(_SHORTEST, 2 * correlation_time(y[skipped:]))
    stretches = int(np.clip(length // (_FOLDS * shortest), 1, _STRETCHES))
    folds = np.where(phase < 0, -1, (phase % length * stretches * _FOLDS // length) % _FOLDS)
    return Record(y, u, folds.astype(np.int8), folds == _HELD, period)


def correlation_time(y: Array) -> int:
    """Return the lag at which the outputs' mean autocorrelation first falls below 1 / e."""
    if len(y) > _EXAMINED and 0 < (lag := correlation_time(y[:_EXAMINED])) < _EXAMINED / 10:
        return lag
    spectra = np.abs(
        np.fft.rfft((y - y.mean(axis=0)) / safe_divisor(column_std(y)), 2 * len(y), axis=0)
    )
    products = np.fft.irfft(np.sum(spectra**2, axis=1), 2 * len(y))[: len(y)]
    return int(np.argmax(products <= products[0] / np.e))


def oversampling(y: Array) -> int:
    """Return over how many samples the outputs move no more than their noise makes them, or 1."""
    z = y[:_EXAMINED] / safe_divisor(column_std(y))
    lags = np.unique(np.geomspace(1, max(correlation_time(z), 1), 30).astype(int))
    changes = np.array([np.mean((z[lag:] - z[:-lag]) ** 2) for lag in lags[lags < len(z)]])
    return int(lags[max(int(np.argmax(changes > 2 * changes[0])) - 1, 0)]) if len(changes) else 1


def records_of(U: Sequence[Array], Y: Sequence[Array]) -> tuple[tuple[Record, ...], list[str]]:
    """Return the records, with steady periodic ones reduced to their mean period, and notes."""
    records, averaged = [], dict[tuple[int, int], list[int]]()
    for number, (u, y) in enumerate(zip(U, Y, strict=True)):
        period = signals.period_of(u)
        if period and (steady := signals.mean_period(u, y, period)):
            *means, count = steady
            inputs, outputs = (np.vstack([mean[-_LEAD_IN:], mean]) for mean in means)
            records.append(record_of(outputs, inputs, _LEAD_IN))
            averaged.setdefault((period, count), []).append(number)
        else:
            records.append(record_of(y, u, period=period))
    if _count_changes(U) < _FOLDS:
        records = [_hold_out_quietest_fold(record) for record in records]
    notes = [
        f"{_records_repeat(numbers, len(U))} every {period} samples. "
        f"The fit and its error are on the mean of {count} periods."
        for (period, count), numbers in averaged.items()
    ]
    return tuple(records), notes


def _count_changes(U: Sequence[Array]) -> float:
    """Return the effective number of times that the inputs change, in which large changes count."""
    changes = np.vstack([np.diff(u, axis=0) for u in U]) / safe_divisor(column_std(np.vstack(U)))
    squares = np.sum(changes**2, axis=1)
    return float(squares.sum() ** 2 / (squares @ squares)) if squares.any() else np.inf


def _hold_out_quietest_fold(record: Record) -> Record:
    """Return a step test in which only the later fold with the steadiest output is ever held out.

    It has too few transients to spare one, since nothing else in it shows the dynamics.
    """
    sizes = safe_divisor(column_std(record.y))
    later = [fold for fold in range(1, _FOLDS) if (record.folds == fold).any()]
    spreads = {fold: np.sum(column_std(record.y[record.folds == fold]) / sizes) for fold in later}
    held = record.folds == min(spreads, key=spreads.__getitem__, default=_HELD)
    folds = np.where(held, _HELD, np.where(record.scored, _FOLDS, -1))
    return record._replace(folds=folds.astype(np.int8), held=held, is_step_test=True)


def _records_repeat(numbers: list[int], total: int) -> str:
    """Return the opening words of a note on the periodic records with these numbers."""
    if len(numbers) > 1:
        return f"{len(numbers)} records repeat"
    return f"Record {numbers[0]} repeats" if total > 1 else "The record repeats"


def search_pieces(records: tuple[Record, ...], max_rows: int) -> tuple[Record, ...]:
    """Return evenly spread pieces with about `max_rows` fitted samples, or all records if small.

    Slow outputs get up to four times as many. Of a record that starts at rest, the start is kept.
    """
    total = sum(int(record.fitted.sum()) for record in records)
    # A piece must far outlast the outputs' memory, or its own first state would explain it.
    longest = max(records, key=lambda record: len(record.y))
    slowest = _CORRELATION_TIMES * correlation_time(longest.y)
    max_rows = int(np.clip(_PIECES[0] * slowest, max_rows, _PIECES[0] * max_rows))
    if (total <= max_rows or longest.is_step_test) and len(records) <= _PIECES[1]:
        return records
    if records[0].at_rest:
        ends = (
            np.searchsorted(np.cumsum(r.fitted), r.fitted.sum() * max_rows / total) for r in records
        )
        parts = (r.part(slice(int(end) + 1)) for r, end in zip(records, ends, strict=True))
        return tuple(part._replace(at_rest=True) for part in parts)
    length = max_rows // int(np.clip(len(records), _PIECES[0], 2 * _PIECES[0]))
    length, pieces = int(np.clip(slowest, length, max_rows)), []
    for record in records:
        first, end = int(record.scored.argmax()), len(record.y)
        cuts = np.linspace(first, end, max(round((end - first) / length), 1) + 1).astype(int)
        pieces += [_from_fitted_stretch(record.part(rows)) for rows in map(slice, cuts, cuts[1:])]
    shares = [piece.fitted.mean() for piece in pieces]
    min_share = np.median(shares) * (1 - 1 / _FOLDS)
    pieces = [piece for piece, share in zip(pieces, shares, strict=True) if share >= min_share]
    count = round(max_rows / np.mean([piece.fitted.sum() for piece in pieces]))
    chosen = np.array(spaced_indices(len(pieces), min(count, _PIECES[1])))
    # The largest output determines the branches' tails, so its piece replaces the nearest one.
    Y = np.vstack([piece.y for piece in pieces])
    mean, spread = mean_and_std(Y)
    widest = np.argmax(
        [(np.abs(p.y[p.fitted] - mean) / safe_divisor(spread)).max() for p in pieces]
    )
    chosen[np.abs(chosen - widest).argmin()] = widest
    return tuple(pieces[k] for k in chosen)


def _from_fitted_stretch(piece: Record) -> Record:
    """Return the piece from its first long fitted stretch on, which must determine its state."""
    stretches = stretches_of(piece.fitted) or [slice(0, 0)]
    enough = min(2 * WINDOW, max(rows.stop - rows.start for rows in stretches))
    return piece.part(slice(next(s.start for s in stretches if s.stop - s.start >= enough), None))


def spaced_indices(total: int, count: int) -> list[int]:
    """Return up to `count` evenly spaced indices below `total`."""
    count = min(count, total)
    return [(2 * k + 1) * total // (2 * count) for k in range(count)]


def stretches_of(mask: np.ndarray) -> list[slice]:
    """Return a slice for each unbroken stretch of True in the mask."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return list(map(slice, edges[::2], edges[1::2]))
