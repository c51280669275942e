"""What a free run is compared with: records, laid out as the tables that one loop runs through."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from unbraid.dynamics.loop import Function, Loop, lagged
from unbraid.dynamics.output_error.records import Record, pieces_of
from unbraid.numerics.linalg import Array, IntArray, column_norms, nonzero, variation

# The fitted values on which a search works, and the fewest samples that it is cut to.
SEARCH_VALUES, _LEAST_ROWS = 12_000, 4000
# The values on which the answer is refitted.
_REFIT_VALUES = 25 * SEARCH_VALUES
# A state with more entries than this is copied from the measured outputs, and not estimated.
_MOST_STARTS = 400


class SignalTable(NamedTuple):
    """A record as the loop's Z. The run starts at row `loop.memory`, and the masks are by row."""

    Z: Array
    fitted: np.ndarray
    held: np.ndarray


def table_of(loop: Loop, record: Record) -> SignalTable:
    before = loop.memory - loop.lead
    ends = before, max(loop.memory - before - len(record.y), 0)
    Z = np.pad(np.hstack([record.y, record.u]), [ends, (loop.hidden, 0)])
    return SignalTable(Z, np.pad(record.fitted, ends), np.pad(record.held, ends))


@dataclass(frozen=True)
class Task:
    loop: Loop
    records: tuple[Record, ...]  # those that are fitted
    full: tuple[Record, ...]  # of which those may be pieces
    spread: Array  # (p,): each output's standard deviation, or its level if it is constant
    # (p,): the fit minimises the errors e(t) - correlation e(t-1), if this is not None.
    correlation: Array | None = None

    @classmethod
    def of(cls, loop: Loop, records: tuple[Record, ...]) -> "Task":
        """The task of a search, which fits only pieces of long records."""
        Y = np.vstack([record.y[record.scored] for record in records])
        spread = np.where(variation(Y) > 0, variation(Y), nonzero(np.abs(Y[0])))
        pieces = pieces_of(records, max(SEARCH_VALUES // len(spread), _LEAST_ROWS))
        return cls(loop, pieces, records, spread)

    @property
    def whole(self) -> "Task":
        """The task with no sample held out, and none left out unless there are very many."""
        merged = tuple(r._replace(held=r.held & False) for r in self.full)
        return replace(self, records=pieces_of(merged, _REFIT_VALUES // len(self.spread)))

    @cached_property
    def longest(self) -> int:
        return max(len(record.y) for record in self.full)

    @cached_property
    def in_pieces(self) -> bool:
        return 2 * max(len(record.y) for record in self.records) < self.longest

    @cached_property
    def tables(self) -> list[SignalTable]:
        return [table_of(self.loop, record) for record in self.records]

    @cached_property
    def filters(self) -> list[tuple[Array, Array]]:
        """For each table, the weights (rows, p) of a sample's error and of the one before it.

        This is the Prais-Winsten transformation. It leaves errors of that correlation their size.
        """
        a, found = np.zeros(len(self.spread)) if self.correlation is None else self.correlation, []
        for table in self.tables:
            fitted = table.fitted & (np.arange(len(table.Z)) >= self.loop.memory)
            follows = (fitted & np.r_[False, fitted[:-1]])[:, None]
            own = np.where(follows, 1 / np.sqrt(1 - a**2), fitted[:, None]) / self.spread
            found.append((own, -a * own * follows))
        return found

    def residuals(self, runs: list[Array]) -> list[Array]:
        """Each table's weighted errors (rows, p), whose squares a fit minimises."""
        found, seen = list[Array](), self.loop.observed
        for table, Z, (own, before) in zip(self.tables, runs, self.filters, strict=True):
            errors = table.Z[:, seen] - Z[:, seen]
            found.append(own * errors)
            found[-1][1:] += before[1:] * errors[:-1]
        return found

    @cached_property
    def rows(self) -> int:
        return sum(len(record.y) for record in self.records)

    @cached_property
    def equations(self) -> int:
        return len(self.spread) * max(sum(map(len, self.fitted_rows)), 1)

    @cached_property
    def fitted_rows(self) -> list[IntArray]:
        start = self.loop.memory
        return [start + np.flatnonzero(table.fitted[start:]) for table in self.tables]

    @cached_property
    def distinct(self) -> int:
        """The number of fitted values, without the repeats of a periodic input."""
        pairs = zip(self.fitted_rows, self.records, strict=True)
        return len(self.spread) * sum(min(len(rows), r.period or len(rows)) for rows, r in pairs)

    @property
    def estimates_starts(self) -> bool:
        return not self.records[0].at_rest and len(self.loop.fed[0]) <= _MOST_STARTS

    @cached_property
    def first(self) -> tuple[IntArray, IntArray]:
        """The rows and the channels of each table's first state, if that is to be estimated."""
        channels, lags = self.loop.fed
        some = slice(None if self.estimates_starts else 0)
        return self.loop.memory - lags[some], channels[some]

    @cached_property
    def first_weights(self) -> Array:
        """(records, K): the weight of each first value in the error, if it was measured."""
        rows, channels = self.first
        if self.loop.hidden:
            return np.zeros((len(self.tables), len(rows)))
        return np.array([table.fitted[rows] / self.spread[channels] for table in self.tables])

    @cached_property
    def measured_starts(self) -> Array:
        return self.starts_in([table.Z for table in self.tables])

    def starts_in(self, runs: Sequence[Array]) -> Array:
        """(records, K): the first state of each of these tables."""
        return np.array([Z[self.first] for Z in runs])

    def runs(self, function: Function, starts: Array | None = None) -> list[Array] | None:
        """Each record's Z as the function simulates it, or None if any diverges."""
        run, runs = self.loop.runner(function), [table.Z.copy() for table in self.tables]
        with np.errstate(all="ignore"):
            for Z, start in zip(
                runs, self.measured_starts if starts is None else starts, strict=True
            ):
                Z[self.first] = start
                if run(Z, self.loop.memory) < len(Z):
                    return None
        return runs

    def misses(self, runs: list[Array], *, held: bool = False) -> list[Array]:
        """Each run's errors (T, p) on its fitted samples, or on its held-out ones."""
        start, seen = self.loop.memory, self.loop.observed
        return [
            (table.Z[start:, seen] - Z[start:, seen]).compress(mask[start:], axis=0)
            for table, Z in zip(self.tables, runs, strict=True)
            for mask in [table.held if held else table.fitted]
        ]

    def errors(self, misses: Sequence[Array]) -> Array:
        """(p,): the RMS of errors, over the spreads."""
        every = np.vstack([np.zeros((0, len(self.spread))), *misses])
        norms = column_norms(every) / np.sqrt(max(len(every), 1))
        return np.where(np.isnan(norms), np.inf, norms / self.spread)

    def sample(
        self, runs: list[Array] | None, wires: tuple[IntArray, IntArray], most: float = np.inf
    ) -> Array:
        """Those channels at those lags, at fitted rows: in these runs, or else as measured."""
        rng, share = np.random.default_rng(0), most * len(self.spread) / self.equations
        parts = []
        for Z, rows in zip(runs or [t.Z for t in self.tables], self.fitted_rows, strict=True):
            some = rows if share >= 1 else rows[rng.random(len(rows)) < share]
            parts.append(lagged(Z, some, wires))
        return np.vstack(parts)

    def points(self, runs: list[Array] | None = None, most: float = np.inf) -> tuple[Array, Array]:
        """The function's arguments and values at fitted rows: in these runs, or as measured."""
        outputs = np.arange(self.loop.width)
        values = self.sample(runs, (outputs, 0 * outputs), most)
        return self.sample(runs, self.loop.wires, most), values
