"""The records that a free run is compared with, as the signal tables of one feedback loop."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from unbraid.dynamics.loop import Function, Loop, lagged
from unbraid.dynamics.output_error.records import Record, oversampling, search_pieces
from unbraid.numerics.linalg import (
    EPSILON,
    Array,
    IntArray,
    column_norms,
    column_std,
    least_squares,
    rms,
    safe_divisor,
)

# The number of fitted values that a search uses, and the fewest samples that it cuts records to.
SEARCH_VALUES, _LEAST_ROWS = 12_000, 4000
# The number of values to which the final model is refitted.
_REFIT_VALUES = 25 * SEARCH_VALUES
# A state with more entries than this is copied from the measured outputs, and not estimated.
_MOST_STARTS = 400
# The order of the ARX model whose errors weigh the outputs of a prediction-error fit.
_ARX_ORDER = 4


class SignalTable(NamedTuple):
    """A record as a signal table Z, with masks by row. The run starts at row `loop.memory`."""

    Z: Array
    fitted: np.ndarray
    held: np.ndarray


def _signal_table(loop: Loop, record: Record) -> SignalTable:
    """Return the record's signal table, with zeros for the states and any disturbances."""
    before = loop.memory - loop.lead
    ends = before, max(loop.memory - before - len(record.y), 0)
    measured = record.y[:, : loop.disturbances]
    signals = np.hstack([record.y, np.zeros_like(measured), record.u, measured])
    Z = np.pad(signals, [ends, (loop.hidden, 0)])
    return SignalTable(Z, np.pad(record.fitted, ends), np.pad(record.held, ends))


def _emphasis(records: Sequence[Record], spread: Array) -> Array:
    """Return factors, of geometric mean 1, that equalise a short ARX model's relative errors."""
    parts = []
    for record in records:
        signals = np.c_[record.y, record.u]
        rows = _ARX_ORDER + np.flatnonzero(record.fitted[_ARX_ORDER:])
        parts.append(np.hstack([signals[rows - lag] for lag in range(_ARX_ORDER + 1)]))
    table = np.vstack(parts)
    table = (table - table.mean(axis=0)) / safe_divisor(column_std(table)) if len(table) else table
    targets, past = table[:, : len(spread)], table[:, table.shape[1] // (_ARX_ORDER + 1) :]
    if len(past) <= past.shape[1]:
        return np.ones(len(spread))
    sizes = np.maximum(rms(targets - past @ least_squares(past, targets)), EPSILON**0.5)
    return np.exp(np.log(sizes).mean()) / sizes


@dataclass(frozen=True)
class Task:
    """A feedback loop, and the records that its free runs are fitted to."""

    loop: Loop
    records: tuple[Record, ...]  # those that are run; their `held` samples are not fitted
    full: tuple[Record, ...]  # the uncut records, of which `records` may be pieces
    spread: Array  # (p,): each output's standard deviation, or its magnitude if it is constant
    # (p,): the fit minimises the errors e(t) - correlation e(t-1), if this is not None.
    correlation: Array | None = None
    feedthrough: bool = True  # whether the outputs of a state-space model may depend on the inputs
    drifts: bool = True  # whether disturbances depend on their past, or are just prediction errors
    # A first state needs this many times more outputs, if noise hides their changes for so long.
    oversampling: int = 1
    # (p,): the factors on the outputs' relative errors, which make prediction errors alike in size.
    emphasis: Array | float = 1.0

    @classmethod
    def of(cls, loop: Loop, records: tuple[Record, ...]) -> "Task":
        """Return the task for a search, which fits only pieces of long records."""
        Y = np.vstack([record.y[record.scored] for record in records])
        spread = np.where(column_std(Y) > 0, column_std(Y), safe_divisor(np.abs(Y[0])))
        pieces = search_pieces(records, max(SEARCH_VALUES // len(spread), _LEAST_ROWS))
        emphasis = _emphasis(pieces, spread) if loop.disturbances > 1 else 1.0
        factor = oversampling(max((record.y for record in records), key=len))
        return cls(loop, pieces, records, spread, oversampling=factor, emphasis=emphasis)

    @property
    def with_all_samples(self) -> "Task":
        """Return the task with no sample held out, and none left out unless there are very many."""
        merged = tuple(r._replace(held=r.held & False) for r in self.full)
        return replace(self, records=search_pieces(merged, _REFIT_VALUES // len(self.spread)))

    @property
    def has_zeros(self) -> bool:
        """Return whether some entries of the function must stay zero."""
        return bool(self.loop.disturbances) or not self.feedthrough

    @cached_property
    def longest_record(self) -> int:
        """Return the number of samples in the longest full record."""
        return max(len(record.y) for record in self.full)

    @property
    def shortest_record(self) -> int:
        """Return the number of samples in the shortest record that is run."""
        return min(len(record.y) for record in self.records)

    @cached_property
    def is_in_pieces(self) -> bool:
        """Return whether every fitted piece is under half as long as the longest full record."""
        return 2 * max(len(record.y) for record in self.records) < self.longest_record

    @cached_property
    def tables(self) -> list[SignalTable]:
        return [_signal_table(self.loop, record.with_lead_in(self.loop)) for record in self.records]

    @cached_property
    def error_weights(self) -> list[tuple[Array, Array]]:
        """Return for each table the weights (rows, p) of a sample's error and of the one before.

        This is the Prais-Winsten transformation. It leaves errors of that correlation their size.
        """
        a, pairs = np.zeros(len(self.spread)) if self.correlation is None else self.correlation, []
        for table in self.tables:
            fitted = table.fitted & (np.arange(len(table.Z)) >= self.loop.memory)
            follows = (fitted & np.r_[False, fitted[:-1]])[:, None]
            current = np.where(follows, 1 / np.sqrt(1 - a**2), fitted[:, None]) / self.spread
            current = current * self.emphasis
            pairs.append((current, -a * current * follows))
        return pairs

    def residuals(self, runs: list[Array]) -> list[Array]:
        """Return each table's weighted errors (rows, p), whose squares a fit minimises."""
        weighted, observed = list[Array](), self.loop.observed
        for table, Z, (current, before) in zip(self.tables, runs, self.error_weights, strict=True):
            errors = table.Z[:, observed] - Z[:, observed]
            weighted.append(current * errors)
            weighted[-1][1:] += before[1:] * errors[:-1]
        return weighted

    @cached_property
    def rows(self) -> int:
        """Return the number of samples in one run through all the fitted records."""
        return sum(len(record.y) for record in self.records)

    @cached_property
    def equations(self) -> int:
        """Return the number of fitted values, which is the fitted samples times the outputs."""
        return len(self.spread) * max(sum(map(len, self.fitted_rows)), 1)

    @cached_property
    def fitted_rows(self) -> list[IntArray]:
        """Return for each table the indices of the simulated rows that are fitted."""
        start = self.loop.memory
        return [start + np.flatnonzero(table.fitted[start:]) for table in self.tables]

    @cached_property
    def n_distinct(self) -> int:
        """Return the number of fitted values, without the repeats of a periodic input."""
        pairs = zip(self.fitted_rows, self.records, strict=True)
        return len(self.spread) * sum(min(len(rows), r.period or len(rows)) for rows, r in pairs)

    @property
    def estimates_starts(self) -> bool:
        """Return whether each record's first state is an unknown of the fit."""
        return not self.records[0].at_rest and len(self.loop.fed[0]) <= _MOST_STARTS

    @cached_property
    def first(self) -> tuple[IntArray, IntArray]:
        """Return the rows and channels of a table's first state; empty if it is not estimated."""
        channels, lags = self.loop.fed
        some = slice(None if self.estimates_starts else 0)
        return self.loop.memory - lags[some], channels[some]

    @cached_property
    def first_weights(self) -> Array:
        """Return the weight (records, K) of each first value in the error; 0 if not measured."""
        rows, channels = self.first
        if self.loop.hidden:
            return np.zeros((len(self.tables), len(rows)))
        sizes = np.r_[self.spread / self.emphasis, np.full(self.loop.disturbances, np.inf)]
        return np.array([table.fitted[rows] / sizes[channels] for table in self.tables])

    @cached_property
    def measured_starts(self) -> Array:
        """Return the first states (records, K) as measured, with zeros for hidden states."""
        return self.starts_in([table.Z for table in self.tables])

    def starts_in(self, runs: Sequence[Array]) -> Array:
        """Return the first state (records, K) of each of these signal tables."""
        return np.array([Z[self.first] for Z in runs])

    def runs(self, function: Function, starts: Array | None = None) -> list[Array] | None:
        """Return each record's signal table as the function simulates it; None if any diverges."""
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
        """Return each run's unweighted errors (T, p) on its fitted or its held-out samples."""
        start, seen = self.loop.memory, self.loop.observed
        return [
            (table.Z[start:, seen] - Z[start:, seen]).compress(mask[start:], axis=0)
            for table, Z in zip(self.tables, runs, strict=True)
            for mask in [table.held if held else table.fitted]
        ]

    def errors(self, by_run: Sequence[Array]) -> Array:
        """Return the RMS (p,) of all the runs' errors (T, p), relative to each output's spread."""
        every = np.vstack([np.zeros((0, len(self.spread))), *by_run])
        norms = column_norms(every) / np.sqrt(max(len(every), 1))
        return np.where(np.isnan(norms), np.inf, norms / self.spread)

    def sample(
        self, runs: list[Array] | None, wires: tuple[IntArray, IntArray], max_rows: float = np.inf
    ) -> Array:
        """Return the channels and lags in `wires` at about `max_rows` fitted rows, or at all.

        The values come from `runs`, or else from the measurements.
        """
        rng, share = np.random.default_rng(0), max_rows * len(self.spread) / self.equations
        parts = []
        for Z, rows in zip(runs or [t.Z for t in self.tables], self.fitted_rows, strict=True):
            some = rows if share >= 1 else rows[rng.random(len(rows)) < share]
            parts.append(lagged(Z, some, wires))
        return np.vstack(parts)

    def points(
        self, runs: list[Array] | None = None, max_rows: float = np.inf
    ) -> tuple[Array, Array]:
        """Return the function's arguments and values at fitted rows, in `runs` or as measured."""
        outputs = np.arange(self.loop.width)
        values = self.sample(runs, (outputs, 0 * outputs), max_rows)
        return self.sample(runs, self.loop.wires, max_rows), values
