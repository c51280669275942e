"""The writing of a model's values as CSV."""

import csv
import io

import numpy as np

from unbraid.functions.labels import FORMULA_SIGNS
from unbraid.io.records import Origins
from unbraid.model.model import Model
from unbraid.numerics.linalg import Array


def predictions_csv(model: Model, values: Array, jacobians: Array | None) -> str:
    """Return CSV with a column for each output and then each derivative, in full precision."""
    names = list(model.outputs)
    if jacobians is not None:
        names += [f"d{output}/d{input_}" for output in model.outputs for input_ in model.inputs]
        values = np.hstack([values, jacobians.reshape(len(values), -1)])
    return _as_csv(names, values)


def records_side_by_side(outputs: tuple[str, ...], records: list[Array]) -> str:
    """Return CSV with the outputs of simulated records of equal length, side by side."""
    numbers = [f" of record {k + 1}" for k in range(len(records))] if len(records) > 1 else [""]
    return _as_csv([name + number for number in numbers for name in outputs], np.hstack(records))


def records_by_line(outputs: tuple[str, ...], records: list[Array], origins: Origins) -> str:
    """Return CSV with a row for each row of the data file: its number, its record, the outputs.

    A row that is in no record has only its number.
    """
    sides = 1 + max(side for side, _ in origins.places)
    lines = [[f"{n},{',' * len(outputs)}\n" for n in origins.numbers] for _ in range(sides)]
    for record, (values, (side, rows)) in enumerate(zip(records, origins.places, strict=True), 1):
        for row, cells in zip(rows, values.tolist(), strict=True):
            lines[side][row] = ",".join(map(repr, (origins.numbers[row], record, *cells))) + "\n"
    header = _as_csv([origins.unit, "record", *outputs], np.zeros((0, 0)))
    return header + "".join(line for side in lines for line in side)


def _as_csv(names: list[str], rows: Array) -> str:
    # Quotes keep a spreadsheet that splits at semicolons from finding a cell's start in a name.
    risky, header = any(";" in name for name in names), io.StringIO()
    writer = csv.writer(
        header, lineterminator="\n", quoting=csv.QUOTE_ALL if risky else csv.QUOTE_MINIMAL
    )
    # An apostrophe keeps a spreadsheet from running a name as a formula.
    writer.writerow(f"'{name}" if name.lstrip()[0] in FORMULA_SIGNS else name for name in names)
    return header.getvalue() + "".join(",".join(map(repr, row)) + "\n" for row in rows.tolist())
