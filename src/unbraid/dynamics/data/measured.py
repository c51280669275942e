"""The checks that every fit to measured records begins with."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta

import numpy as np

from unbraid.dynamics.base import Names, System, signal_names
from unbraid.dynamics.data import indexes, signals
from unbraid.dynamics.data.sampling import SampleTime, common_sample_time
from unbraid.dynamics.data.signals import Signals
from unbraid.dynamics.output_error.records import Record, records_of
from unbraid.errors import InputError
from unbraid.functions import checks
from unbraid.functions.text import format_count, format_list
from unbraid.numerics.linalg import Array, column_std
from unbraid.verdict.notes import Note
from unbraid.verdict.notes.time import SampleTimeOverruled, SampleTimeSource


@dataclass(frozen=True, eq=False)
class Measured:
    """Checked records of inputs U and outputs Y, with their names and notes on any cuts."""

    U: list[Array]
    Y: list[Array]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    notes: Sequence[Note | str]
    dt: float | None = None  # the sample time, if it is known
    time_unit: str = ""  # such as "s", if that is known too
    _examined: dict[tuple[int, ...], tuple[tuple[Record, ...], list[str]]] = field(
        default_factory=dict, init=False
    )

    def records(self, min_length: int) -> tuple[tuple[Record, ...], list[Note | str]]:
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
    u: Signals, y: Signals, inputs: Names, outputs: Names, dt: object = None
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
    found = common_sample_time(indexes.sample_times(u=u, y=y))
    step, time_notes = choose_sample_time(dt, found)
    if step is None:
        return Measured(U, Y, *names, notes)
    return Measured(U, Y, *names, [*notes, *time_notes], step.value, step.unit)


def prepare_data_like(
    start: System | None, u: Signals, y: Signals, inputs: Names, outputs: Names, dt: object
) -> Measured:
    """Return records as `prepare_data` does, with the names and the step of any earlier model."""
    if start is None:
        return prepare_data(u, y, inputs, outputs, dt)
    names = []
    for given, chosen, known, label in (
        (u, inputs, start.inputs, "u"),
        (y, outputs, start.outputs, "y"),
    ):
        count = signals.named_records(given, label, known, gaps=True)[0].shape[1]
        if count != len(known):
            raise InputError(
                f"{label} has {format_count(count, 'channel')}, but the model given as start has "
                f"{len(known)}: {format_list(known)}"
            )
        columns = signals.names_of(given)
        names.append(known if chosen is None and set(known) <= set(columns or known) else chosen)
    data = prepare_data(u, y, names[0], names[1], dt)
    if data.dt and start.dt and SampleTime(data.dt).differs_from(SampleTime(start.dt)):
        raise InputError(
            f"the records have a sample time of {data.dt:g}, but the model given as start has "
            f"{start.dt:g}; fit them without start"
        )
    return replace(data, dt=data.dt or start.dt)


def choose_sample_time(
    dt: object, found: SampleTime | None
) -> tuple[SampleTime | None, list[Note]]:
    """Return the sample time that was given as `dt`, or else the one found, and a note on it."""
    step = found if dt is None else _as_sample_time(dt)
    if step is None:
        return None, []
    if found and step.differs_from(found):
        return step, [SampleTimeOverruled(step.value, str(found))]
    if found and not step.unit:
        step = step._replace(unit=found.unit)
    is_news = step.unit or step.source
    return step, [SampleTimeSource(step.value, step.unit, step.source)] if is_news else []


def _as_sample_time(dt: object) -> SampleTime:
    """Return a number or a duration as a checked sample time. The command passes a finished one."""
    if isinstance(dt, SampleTime):
        return dt
    if isinstance(dt, np.timedelta64):
        dt = dt.astype("m8[us]").item()
    if isinstance(dt, timedelta):
        return SampleTime(checks.positive_number(dt.total_seconds(), "dt"), "s")
    return SampleTime(checks.positive_number(dt, "dt"))
