"""Named arrays as a table of records: periods are joined, and times and labels come along."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from unbraid.dynamics.data.signals import periods_joined
from unbraid.functions.text import counted
from unbraid.io.arrays import conventions, tabulation
from unbraid.io.arrays.stored import Catalogue, Stored, catalogued
from unbraid.io.tables import cells, frames
from unbraid.io.tables.table import Table, Variable


def from_arrays(
    given: tabulation.Arrays, wanted: list[str], orders: Callable[[str], bool]
) -> Table:
    """The arrays along the samples of those that are `wanted`.

    One of (T, channels, realisations, periods) becomes (T * periods, channels, realisations).
    Vectors that a table of samples leaves out are taken too, if they hold dates or if `orders`
    says that their name is one for times or runs.
    """
    stored = catalogued(given)
    periodic = {n: A for n, A in stored.items() if len(A.shape) == 4 and A.size and not A.fault}
    joined = {name: _joined(array) for name, array in periodic.items()}
    table = tabulation.from_arrays(Catalogue((stored | joined).items()), wanted)
    for name in (name for name in periodic if name in table.variables):
        T, channels, realisations, periods = periodic[name].shape
        table.notes.append(
            f"Took {name} as {counted(T, 'sample')}, {counted(channels, 'channel')}, "
            f"{counted(realisations, 'realisation')} and {counted(periods, 'period')}."
        )
    for name, array in stored.items():
        vector = array.size == len(table.rows) == max(array.shape, default=0) and not array.instead
        is_dated = array.dtype.kind in "mM" or conventions.counts_from_a_date(array.attributes)
        labels = is_dated or (orders(name) and (array.is_text or not array.fault))
        if table.variables and name not in table.variables and vector and labels:
            table.variables[name] = Variable(range(len(table.names), len(table.names) + 1), ())
            table.names.append(cells.as_name(name))
            values = conventions.as_dates(array.load(name).values.ravel(), array.attributes)
            table.columns.append(frames.as_column(values))
    return table


def _joined(array: Stored) -> Stored:
    T, channels, realisations, periods = array.shape
    shape = T * periods, channels, realisations
    return replace(array, shape=shape, axes=(), read=array.read and partial(_read, array.read))


def _read(read: Callable[[], np.ndarray]) -> np.ndarray:
    return periods_joined(read())
