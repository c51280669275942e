"""What a free run is compared with: records, each with samples to fit and samples held out."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from unbraid.dynamics.loop import Function, Loop
from unbraid.numerics.linalg import Array, column_norms, nonzero, variation

# One stretch in this many is held out. A record has up to so many such, of at least this length.
_SHARE, _STRETCHES, _SHORTEST = 5, 8, 25
_SEARCH_ROWS, _MOST_STARTS = 70_000, 400


class Record(NamedTuple):
    """Z holds the inputs, the outputs to match, and before row `start` the initial condition."""

    Z: Array
    start: int
    fitted: np.ndarray  # masks over the rows; a transient is in neither
    held: np.ndarray
    period: int | None
    # What is added to the first outputs, if they are noisy and so are estimated with the model.
    shift: Array | None = None

    def first_rows(self) -> Array:
        """A copy of Z from which to run."""
        Z = self.Z.copy()
        if self.shift is not None:
            Z[: self.start, : self.shift.shape[1]] += self.shift
        return Z


def record_of(Z: Array, start: int, scored: int, period: int | None = None) -> Record:
    """Rows from `scored` on count. If the input repeats, so do the held-out stretches."""
    phase = np.arange(len(Z)) - scored
    length = len(Z) - scored
    length = period if period and _SHARE <= period <= length else length
    stretches = int(np.clip(length // (_SHARE * _SHORTEST), 1, _STRETCHES))
    held = (phase % length * stretches * _SHARE // length) % _SHARE == _SHARE // 2
    return Record(Z, start, (phase >= 0) & ~held, (phase >= 0) & held, period)


@dataclass(frozen=True)
class Task:
    loop: Loop
    records: tuple[Record, ...]
    full: tuple[Record, ...] | None = None  # of which these are a portion

    @cached_property
    def spread(self) -> Array:
        """(p,): each observed output's standard deviation, or its level if it is constant."""
        Y = np.vstack([r.Z[r.fitted | r.held, self.loop.observed] for r in self.records])
        return np.where(variation(Y) > 0, variation(Y), nonzero(np.abs(Y[0])))

    @property
    def rows(self) -> int:
        return sum(len(record.Z) for record in self.records)

    @cached_property
    def equations(self) -> int:
        return len(self.spread) * sum(int(record.fitted.sum()) for record in self.records)

    @cached_property
    def distinct(self) -> int:
        """The number of fitted values, without the repeats of a periodic input."""
        counts = (min(int(r.fitted.sum()), r.period or len(r.Z)) for r in self.records)
        return len(self.spread) * sum(counts)

    @cached_property
    def starts(self) -> list[tuple[int, int, int]]:
        """The record, the row and the output of each first value that is estimated."""
        fed = [(channel, lag) for channel, lag in self.loop.taps if channel < self.loop.width]
        used = sorted({(channel, k) for channel, lag in fed for k in range(1, lag + 1)})
        numbers = (number for number, r in enumerate(self.records) if r.shift is not None)
        found = [(at, self.records[at].start - k, channel) for at in numbers for channel, k in used]
        return found if len(found) <= _MOST_STARTS else []

    def shifted(self, step: Array) -> "Task":
        """The task with its estimated first outputs moved by a step, in units of the spreads."""
        shifts = [None if record.shift is None else record.shift.copy() for record in self.records]
        for (number, row, channel), change in zip(self.starts, step, strict=True):
            if (shift := shifts[number]) is not None:
                shift[row, channel] += change * self.spread[channel]
        records = tuple(r._replace(shift=x) for r, x in zip(self.records, shifts, strict=True))
        other = Task(self.loop, records, self.full)
        vars(other).update(spread=self.spread, equations=self.equations, starts=self.starts)
        return other

    @property
    def whole(self) -> "Task":
        """The task with no sample held out or left out."""
        pairs = zip(self.full or self.records, self.records, strict=True)
        records = (record._replace(shift=part.shift) for record, part in pairs)
        merged = (r._replace(fitted=r.fitted | r.held, held=r.held & False) for r in records)
        return Task(self.loop, tuple(merged))

    def portion(self, most: int = _SEARCH_ROWS) -> "Task":
        """The first part of each record, if together they have more samples than that."""
        share = most / sum(int(np.sum(r.fitted | r.held)) for r in self.records)
        if share >= 1:
            return self
        cut = []
        for record in self.records:
            scored = int(np.argmax(record.fitted | record.held))
            end = scored + max(int(share * (len(record.Z) - scored)), _SHARE * _SHORTEST)
            part = record_of(record.Z[:end], record.start, scored, record.period)
            cut.append(part._replace(shift=record.shift))
        return Task(self.loop, tuple(cut), self.records)

    def runs(self, function: Function) -> list[Array] | None:
        """Each record's Z as the function simulates it, or None if any diverges."""
        runs = [record.first_rows() for record in self.records]
        pairs = zip(runs, self.records, strict=True)
        finite = all(self.loop.run(function, Z, record.start) == len(Z) for Z, record in pairs)
        return runs if finite else None

    def survives(self, function: Function, gain: float) -> bool:
        """Whether the runs stay finite when the inputs swing that many times as far."""
        for record in self.records:
            Z = record.first_rows()
            inputs = Z[:, self.loop.width :]
            inputs += (gain - 1) * (inputs - inputs.mean(axis=0))
            if self.loop.run(function, Z, record.start) < len(Z):
                return False
        return True

    def residuals(self, record: Record, Z: Array) -> Array:
        return record.Z[:, self.loop.observed] - Z[:, self.loop.observed]

    def errors(self, runs: list[Array] | None, *, held: bool) -> Array:
        """(p,): RMS errors over the spreads."""
        if runs is None:
            return np.full(len(self.spread), np.inf)
        with np.errstate(all="ignore"):
            pairs = zip(self.records, runs, strict=True)
            parts = [self.residuals(r, Z)[r.held if held else r.fitted] for r, Z in pairs]
            # The first outputs were measured too, so a change to them is an error like any other.
            shifts = [r.shift for r in self.records if r.shift is not None and not held]
            norms = column_norms(np.vstack(parts + shifts)) / np.sqrt(max(sum(map(len, parts)), 1))
            return np.nan_to_num(norms / self.spread, nan=np.inf, posinf=np.inf)

    def points(
        self, runs: list[Array] | None = None, most: int | None = None
    ) -> tuple[Array, Array]:
        """The function's arguments and values at the fitted rows: as measured, or in those runs."""
        tables = runs or [record.Z for record in self.records]
        rng, share = np.random.default_rng(0), (most or np.inf) * len(self.spread) / self.equations
        arguments, values = [], []
        for Z, record in zip(tables, self.records, strict=True):
            rows = np.flatnonzero(record.fitted)
            rows = rows[rng.random(len(rows)) < share]
            arguments.append(self.loop.arguments(Z, rows))
            values.append(Z[rows, : self.loop.width])
        return np.vstack(arguments), np.vstack(values)
