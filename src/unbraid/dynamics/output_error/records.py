"""Measured records, with the samples that a search fits and those that it holds out."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from unbraid.dynamics.data import signals
from unbraid.dynamics.start import WINDOW
from unbraid.numerics.linalg import Array, mean_and_variation, nonzero, variation

# One stretch in this many is held out. A record has up to so many such, of at least this length.
_SHARE, _STRETCHES, _SHORTEST = 5, 8, 25
_HELD, OTHER_FOLDS = 2, (0, 1, 3, 4)
# Samples of a mean period that are run first and not scored.
_LEAD = 1000
# Long records are searched in at least this many pieces, and many records in at most so many.
_PIECES = 4, 300
# A piece lasts for this many correlation times, if the work allows.
_LASTING = 20
# The samples that show a correlation time, unless it is a tenth as long.
_EXAMINED = 1 << 17


class Record(NamedTuple):
    y: Array
    u: Array
    folds: np.ndarray  # of each sample, or -1 for a transient that is not scored
    held: np.ndarray
    period: int | None = None
    at_rest: bool = False  # whether it starts from the zero state, and not from an unknown one

    @property
    def scored(self) -> np.ndarray:
        return self.folds >= 0

    @property
    def fitted(self) -> np.ndarray:
        return self.scored & ~self.held

    def part(self, rows: slice) -> "Record":
        return Record(self.y[rows], self.u[rows], self.folds[rows], self.held[rows], self.period)

    def holding(self, fold: int) -> "Record":
        """With that fold held out, but for the first samples, from which the run must start."""
        first = np.arange(len(self.y)) < min(WINDOW, len(self.y) // _SHARE)
        return self._replace(held=(self.folds == fold) & ~first)


def record_of(y: Array, u: Array, skipped: int = 0, period: int | None = None) -> Record:
    """Samples from `skipped` on count. If the input repeats, so do the held-out stretches.

    A stretch outlasts the outputs' memory, since a shorter one follows from its neighbours.
    """
    phase, length = np.arange(len(y)) - skipped, len(y) - skipped
    length = period if period and _SHARE <= period <= length else length
    shortest = max(_SHORTEST, 2 * _correlation_time(y[skipped:]))
    stretches = int(np.clip(length // (_SHARE * shortest), 1, _STRETCHES))
    folds = np.where(phase < 0, -1, (phase % length * stretches * _SHARE // length) % _SHARE)
    return Record(y, u, folds.astype(np.int8), folds == _HELD, period)


def _correlation_time(y: Array) -> int:
    """The lag at which the outputs' mean autocorrelation first falls below 1 / e."""
    if len(y) > _EXAMINED and 0 < (lag := _correlation_time(y[:_EXAMINED])) < _EXAMINED / 10:
        return lag
    spectra = np.abs(np.fft.rfft((y - y.mean(axis=0)) / nonzero(variation(y)), 2 * len(y), axis=0))
    products = np.fft.irfft(np.sum(spectra**2, axis=1), 2 * len(y))[: len(y)]
    return int(np.argmax(products <= products[0] / np.e))


def records_of(U: Sequence[Array], Y: Sequence[Array]) -> tuple[tuple[Record, ...], list[str]]:
    """The records, of which a periodic one becomes its mean period; and notes that say so."""
    records, averaged = [], dict[tuple[int, int], list[int]]()
    for number, (u, y) in enumerate(zip(U, Y, strict=True)):
        period = signals.period_of(u)
        if period and (mean := signals.folded(u, y, period)):
            led = (np.vstack([signal[-_LEAD:], signal]) for signal in (mean[1], mean[0]))
            records.append(record_of(next(led), next(led), _LEAD))
            averaged.setdefault((period, mean[2]), []).append(number)
        else:
            records.append(record_of(y, u, period=period))
    notes = [
        f"{_repeating(numbers, len(U))} every {period} samples. "
        f"The fit and its error are on the mean of {count} periods."
        for (period, count), numbers in averaged.items()
    ]
    return tuple(records), notes


def _repeating(numbers: list[int], total: int) -> str:
    if len(numbers) > 1:
        return f"{len(numbers)} records repeat"
    return f"Record {numbers[0]} repeats" if total > 1 else "The record repeats"


def pieces_of(records: tuple[Record, ...], most: int) -> tuple[Record, ...]:
    """Evenly spread pieces of the records that have about `most` fitted samples, or else all."""
    total = sum(int(record.fitted.sum()) for record in records)
    # A piece must far outlast the outputs' memory, or its own first state would explain it.
    slowest = _LASTING * _correlation_time(max(records, key=lambda record: len(record.y)).y)
    most = int(np.clip(_PIECES[0] * slowest, most, _PIECES[0] * most))
    if total <= most and len(records) <= _PIECES[1]:
        return records
    if records[0].at_rest:
        ends = (
            np.searchsorted(np.cumsum(r.fitted), r.fitted.sum() * most / total) for r in records
        )
        parts = (r.part(slice(int(end) + 1)) for r, end in zip(records, ends, strict=True))
        return tuple(part._replace(at_rest=True) for part in parts)
    length = most // int(np.clip(len(records), _PIECES[0], 2 * _PIECES[0]))
    length, pieces = int(np.clip(slowest, length, most)), []
    for record in records:
        first, end = int(record.scored.argmax()), len(record.y)
        cuts = np.linspace(first, end, max(round((end - first) / length), 1) + 1).astype(int)
        pieces += [_startable(record.part(rows)) for rows in map(slice, cuts, cuts[1:])]
    shares = [piece.fitted.mean() for piece in pieces]
    least = np.median(shares) * (1 - 1 / _SHARE)
    pieces = [piece for piece, share in zip(pieces, shares, strict=True) if share >= least]
    count = round(most / np.mean([piece.fitted.sum() for piece in pieces]))
    chosen = np.array(spread_over(len(pieces), min(count, _PIECES[1])))
    # The largest swing fixes the branches' tails, so its piece takes the place of the nearest.
    Y = np.vstack([piece.y for piece in pieces])
    level, spread = mean_and_variation(Y)
    widest = np.argmax([(np.abs(p.y[p.fitted] - level) / nonzero(spread)).max() for p in pieces])
    chosen[np.abs(chosen - widest).argmin()] = widest
    return tuple(pieces[k] for k in chosen)


def _startable(piece: Record) -> Record:
    """The piece from its first long fitted stretch on, since those samples must fix its state."""
    stretches = stretches_of(piece.fitted) or [slice(0, 0)]
    enough = min(2 * WINDOW, max(rows.stop - rows.start for rows in stretches))
    return piece.part(slice(next(s.start for s in stretches if s.stop - s.start >= enough), None))


def spread_over(total: int, count: int) -> list[int]:
    """Up to `count` of the numbers below `total`, evenly spaced."""
    count = min(count, total)
    return [(2 * k + 1) * total // (2 * count) for k in range(count)]


def stretches_of(mask: np.ndarray) -> list[slice]:
    """The runs of True."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return list(map(slice, edges[::2], edges[1::2]))
