"""The conversion of named arrays to a table of records, with their times and run labels."""

from collections.abc import Callable
from dataclasses import replace

from unbraid.dynamics.data.signals import join_periods
from unbraid.functions.text import format_count
from unbraid.io import rates
from unbraid.io.arrays import conventions, tabulation
from unbraid.io.arrays.stored import Catalogue, Stored, describe_all
from unbraid.io.tables import cells, frames
from unbraid.io.tables.table import ArrayColumns, Table


def from_arrays(
    given: tabulation.Arrays, wanted: list[str], is_ordering: Callable[[str], bool]
) -> Table:
    """Return a table of the arrays that have as many samples as the `wanted` ones.

    An array (T, channels, realisations, periods) becomes (T * periods, channels, realisations).
    Vectors that a table of samples would leave out are taken too, if they hold dates or if
    `is_ordering` accepts their name as one for times or runs.
    """
    stored = describe_all(given)
    real = {name: A for name, A in stored.items() if A.size and not A.non_real_kind}
    periodic = {name: A for name, A in real.items() if len(A.shape) == 4}
    joined = {name: _join_periods(array) for name, array in periodic.items()}
    table = tabulation.from_arrays(Catalogue((stored | joined).items()), wanted)
    table.scalars = rates.stated_in_arrays(stored)
    for name in (name for name in periodic if name in table.arrays):
        T, channels, realisations, periods = periodic[name].shape
        table.notes.append(
            f"Took {name} as {format_count(T, 'sample')}, {format_count(channels, 'channel')}, "
            f"{format_count(realisations, 'realisation')} and {format_count(periods, 'period')}."
        )
    for name, array in stored.items():
        if array.unreadable or not array.size == len(table.rows) == max(array.shape, default=0):
            continue
        is_dated = array.dtype.kind in "mM" or conventions.counts_from_a_date(array.attributes)
        labels = is_dated or (is_ordering(name) and (array.is_text or not array.non_real_kind))
        if table.arrays and name not in table.arrays and labels:
            table.arrays[name] = ArrayColumns(range(len(table.names), len(table.names) + 1), ())
            table.names.append(cells.as_name(name))
            values = conventions.as_dates(array.load(name).values.ravel(), array.attributes)
            table.columns.append(frames.as_column(values))
    return table


def _join_periods(array: Stored) -> Stored:
    T, channels, realisations, periods = array.shape
    shape, read = (T * periods, channels, realisations), array.read
    return replace(array, shape=shape, axes=(), read=read and (lambda: join_periods(read())))
