"""The checks that every fit to measured records begins with."""

from dataclasses import dataclass, field

import numpy as np

from unbraid.dynamics.base import Names, signal_names
from unbraid.dynamics.data import signals
from unbraid.dynamics.data.signals import Signals
from unbraid.dynamics.output_error.records import Record, records_of
from unbraid.errors import InputError
from unbraid.functions import checks
from unbraid.functions.text import format_count, format_list
from unbraid.numerics.linalg import Array, column_std


@dataclass(frozen=True, eq=False)
class Measured:
    """Checked records of inputs U and outputs Y, with their names and notes on any cuts."""

    U: list[Array]
    Y: list[Array]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    notes: list[str]
    dt: float | None = None  # the sample time, if it is known
    _examined: dict[tuple[int, ...], tuple[tuple[Record, ...], list[str]]] = field(
        default_factory=dict, init=False
    )

    def records(self, min_length: int) -> tuple[tuple[Record, ...], list[str]]:
        """Return records of `min_length` samples or more, steady periods averaged, and notes."""
        if (longest := max(map(len, self.U))) < min_length:
            raise InputError(
                f"{'the longest' if len(self.U) > 1 else 'the'} record has "
                f"{format_count(longest, 'sample')}, but a fit needs {min_length} in a row; "
                "signals have a row for each sample"
            )
        kept = tuple(k for k, u in enumerate(self.U) if len(u) >= min_length)
        for name, spread in zip(
            self.outputs, column_std(np.vstack([self.Y[k] for k in kept])), strict=True
        ):
            if not spread:
                raise InputError(f"the output {name} never varies, so there is nothing to fit")
        if kept not in self._examined:
            self._examined[kept] = records_of([self.U[k] for k in kept], [self.Y[k] for k in kept])
        records, notes = self._examined[kept]
        return records, [*self.notes, *notes]

    def skipped_notes(self, min_length: int) -> list[str]:
        """Return a note on the records of fewer than `min_length` samples, if there are any."""
        if not (short := [str(k) for k, u in enumerate(self.U) if len(u) < min_length]):
            return []
        return [
            f"Skipped {format_count(len(short), 'record')} of fewer than {min_length} samples, too "
            f"short for this model: number {format_list(short)}, counting from 0."
        ]


def prepare_data(
    u: Signals, y: Signals, inputs: Names, outputs: Names, dt: float | None = None
) -> Measured:
    """Check the user's signals and names, and cut the signals into unbroken records."""
    left = None if inputs is None else checks.name_list(inputs, "inputs")
    right = None if outputs is None else checks.name_list(outputs, "outputs")
    U, Y, notes = signals.paired_records(u, y, left, right)
    names = signal_names(
        signals.names_of(u) if left is None else left,
        signals.names_of(y) if right is None else right,
        U[0].shape[1],
        Y[0].shape[1],
    )
    return Measured(U, Y, *names, notes, None if dt is None else checks.positive_number(dt, "dt"))
