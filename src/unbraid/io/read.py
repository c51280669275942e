"""`read`, which takes a function or samples from a file, a frame or another package's object."""

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from unbraid.errors import ReadWarning
from unbraid.functions import checks, foreign
from unbraid.functions.foreign.common import holds_object_from
from unbraid.io import sources
from unbraid.io.columns import Choice
from unbraid.io.dialect import Dialect
from unbraid.io.interpret import interpret_table
from unbraid.io.opening import read_file


def read(
    path: str | os.PathLike[str] | Any,
    *,
    inputs: Choice | None = None,
    outputs: Choice | None = None,
    jacobians: Choice | None = None,
    weights: Choice | None = None,
    sigma: Choice | None = None,
    groups: Choice | None = None,
    exponents: Choice | None = None,
    coefficients: Choice | None = None,
    tensors: str | Sequence[str] | None = None,
    drop_missing: bool = False,
    model: str | None = None,
    sheet: str | None = None,
    header: int | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    skip: int | str | Sequence[int] | None = None,
    names: str | Sequence[str] | None = None,
) -> Any:
    """Read a `Polynomial`, a `Formula`, `Samples` or a dynamic model, with `notes` on how.

    Columns are chosen by name, by pattern (`"x*"`) or by position, and a name wins. Positions
    count from 0 as integers, and from 1 in text (`"1-3,5"`), as on the command line.

    The notes do not affect equality, and are not pickled.

    Args:
        path: A file of formulas or a table, a folder of Parquet files, a DataFrame, a dict of
            arrays, or an object of SymPy, scikit-learn, PySINDy, numpoly, chaospy or sysidentpy. A
            list of tables, such as `[inputs_file, outputs_file]`, stands side by side, row for row.
        inputs: The inputs' columns; by default all the rest that hold numbers. A column of text
            that is chosen becomes indicators. For formulas and SymPy, their order. For other
            objects, their names.
        outputs: The outputs' columns; by default the last. For an object, their names.
        jacobians: The derivatives' columns: all those of the first output, then of the second.
        weights: A column of weights, or one for each output.
        sigma: A column of standard deviations, or one for each output.
        groups: A column of numbers or of text that labels batches of rows.
        exponents: In a table of terms, the exponents' columns; by default all the rest.
        coefficients: In a table of terms, the coefficients' columns, one for each output.
        tensors: The names of arrays (n, m), (n, m, m), ... whose forms are summed, as by
            `Polynomial.from_tensors`. `inputs` and `outputs` are then names.
        drop_missing: Leave out rows with a missing input or output, instead of refusing them.
        model: The name of a PNLSS model in a .mat file; by default "model", or the only one.
        sheet: The sheet of a workbook.
        header: The number of the line that names the columns, from 1; or 0 if none does.
        separator: The character between the cells.
        decimal: "." or ",".
        encoding: The encoding of a text file, such as "cp1250".
        skip: How many lines to skip at the top. A list, or text such as `"1-10,32,90-"`, gives the
            numbers of the lines, from 1.
        names: The names of all the columns, in place of any in the file.

    Warns:
        ReadWarning: Something that may be data was left out, or the reading is a guess.

    >>> samples = unbraid.read({"speed": [1.5, 2.5, 4], "drag": [2, 6, 16]}, outputs="drag")
    >>> samples.inputs, samples.outputs
    (('speed',), ('drag',))
    """
    given = {"inputs": inputs, "outputs": outputs, "jacobians": jacobians, "weights": weights}
    choices = sources.choices_of(
        **given,
        sigma=sigma,
        groups=groups,
        exponents=exponents,
        coefficients=coefficients,
        tensors=tensors,
    )
    dialect = Dialect(sheet, header, separator, decimal, encoding, skip, names)
    drop = checks.validate_flag(drop_missing, "drop_missing")
    if isinstance(path, str | os.PathLike):
        reading = sources.from_bytes(*read_file(path), choices, dialect, drop, model)
    elif (is_narx := holds_object_from(path, "sysidentpy")) or foreign.is_convertible(path):
        kind = "a model of sysidentpy" if is_narx else f"a {type(path).__name__}"
        sources.require_only(choices, dialect, ("inputs", "outputs"), kind)
        variables = sources.as_names(choices, "inputs"), sources.as_names(choices, "outputs")
        if not is_narx:
            return foreign.convert(path, *variables)
        from unbraid.dynamics.importing import from_sysidentpy

        return from_sysidentpy(path, None, *variables)
    elif isinstance(path, list | tuple) and path and all(map(_is_table_like, path)):
        tables = [
            read_file(item) if isinstance(item, str | os.PathLike) else (item, f"table {number}")
            for number, item in enumerate(path, start=1)
        ]
        reading = sources.from_several(tables, choices, dialect, drop, model)
    elif isinstance(path, Mapping):
        reading = sources.from_arrays(sources.arrays_in_memory(path), choices, dialect, drop)
    else:
        reading = interpret_table(sources.samples_table(path, choices, dialect), choices, drop)
    for message in reading.warnings:
        warnings.warn(message, ReadWarning, stacklevel=2)
    return reading.source


def _is_table_like(source: object) -> bool:
    return isinstance(source, str | os.PathLike | np.ndarray) or sources.is_frame(source)
