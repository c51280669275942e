"""Reads a function or its samples from a file, a data frame, or another package's object."""

import os
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from unbraid.errors import InputError, ReadWarning
from unbraid.functions import checks, foreign
from unbraid.functions.foreign.common import holds
from unbraid.functions.formula import function_of
from unbraid.functions.grammar import parser
from unbraid.io import columns, load, records
from unbraid.io.columns import Choice
from unbraid.io.interpret import Reading, interpreted, points
from unbraid.io.roles import Choices
from unbraid.io.tables import arrays, delimited, frames, opening
from unbraid.io.tables.opening import Dialect
from unbraid.io.tables.table import Table
from unbraid.model import files
from unbraid.numerics.linalg import Array

__all__ = ["Dialect", "choices_of", "from_bytes", "points_of", "read", "records_of", "system_of"]

_CONTENT = re.compile(r"\s*[^\s#%]")
_CELLS = re.compile(r"[0-9]\s*[,;|\t]\s*[-+]?[.0-9][^(=^*]*$")
_OPERATOR = re.compile(r"[=^*(]|[^\W\deE]\s*[-+]|\s[-+]\s")


def read(
    path: str | os.PathLike[str] | Any,
    *,
    inputs: Choice | None = None,
    outputs: Choice | None = None,
    jacobians: Choice | None = None,
    weights: Choice | None = None,
    exponents: Choice | None = None,
    coefficients: Choice | None = None,
    drop_missing: bool = False,
    model: str | None = None,
    sheet: str | None = None,
    header: int | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Any:
    """A `Polynomial`, a `Formula`, `Samples` or a dynamic model, whose `notes` say how it was read.

    Columns are chosen by name, by pattern (`"x*"`) or by position, and a name wins. Positions
    count from 0 as integers, and from 1 in text (`"1-3,5"`), as on the command line.

    Args:
        path: A file of formulas or a table, a DataFrame, a dict of arrays, or an object of SymPy,
            scikit-learn, PySINDy, numpoly, chaospy or sysidentpy.
        inputs: The inputs' columns; by default all the rest. For formulas and SymPy, their order.
            For other objects, their names.
        outputs: The outputs' columns; by default the last. For an object, their names.
        jacobians: The derivatives' columns: all those of the first output, then of the second.
        weights: A column of weights, or one for each output.
        exponents: In a table of terms, the exponents' columns; by default all the rest.
        coefficients: In a table of terms, the coefficients' columns, one for each output.
        drop_missing: Leave out rows with a missing input or output, instead of refusing them.
        model: The name of a PNLSS model in a .mat file; by default "model", or the only one.
        sheet: The sheet of a workbook.
        header: The number of the line that names the columns, from 1; or 0 if none does.
        separator: The character between the cells.
        decimal: "." or ",".
        encoding: That of a text file, such as "cp1250".

    Warns:
        ReadWarning: Something that may be data was left out, or the encoding is a guess.
    """
    given = {"inputs": inputs, "outputs": outputs, "jacobians": jacobians, "weights": weights}
    choices = choices_of(**given, exponents=exponents, coefficients=coefficients)
    dialect = Dialect(sheet, header, separator, decimal, encoding)
    drop = checks.flag(drop_missing, "drop_missing")
    if isinstance(path, str | os.PathLike):
        reading = from_bytes(files.read_bytes(path), os.fspath(path), choices, dialect, drop, model)
    elif holds(path, "sysidentpy"):
        from unbraid.dynamics.importing import from_sysidentpy

        _require_only(choices, dialect, ("inputs", "outputs"), "a model of sysidentpy")
        return from_sysidentpy(
            path, None, _as_names(choices, "inputs"), _as_names(choices, "outputs")
        )
    elif foreign.recognised(path):
        _require_only(choices, dialect, ("inputs", "outputs"), f"a {type(path).__name__}")
        return foreign.converted(path, _as_names(choices, "inputs"), _as_names(choices, "outputs"))
    else:
        table = _table_in_memory(path, choices)
        table.decimal = decimal
        reading = interpreted(table, choices, drop)
    for message in reading.warnings:
        warnings.warn(message, ReadWarning, stacklevel=2)
    return reading.source


def choices_of(**given: Choice | None) -> Choices:
    found = {role: columns.items(choice, role) for role, choice in given.items()}
    return {role: choice for role, choice in found.items() if choice is not None}


def from_bytes(
    data: bytes, name: str, choices: Choices, dialect: Dialect, drop: bool, model: str | None = None
) -> Reading:
    with _in_file(name):
        found = opening.binary_content(data, name, dialect)
        structs = isinstance(found, Mapping) and any(key.endswith(".xpowers") for key in found)
        if model is not None or (structs and not choices):
            from unbraid.dynamics.importing import from_pnlss

            _require_only(choices, dialect, (), "a state-space model")
            return Reading(from_pnlss(found if isinstance(found, Mapping) else {}, model))
        if found is None:
            text, doubts = _text(data, dialect)
            if not _is_table(text, name, choices, dialect):
                _require_only(choices, dialect, ("inputs", "encoding"), "a file of formulas")
                return Reading(function_of(parser.parse(text, _as_names(choices, "inputs"))))
            found = opening.text_table(text, dialect, doubts)
        table = found if isinstance(found, Table) else arrays.from_arrays(found, _words(choices))
        return interpreted(table, choices, drop)


def system_of(data: bytes, name: str, model: str | None) -> Any:
    """A saved model, or else whatever the file holds."""
    if data[:99].lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"{"):
        with _in_file(name):
            text = files.decode(data)
        return load.from_text(text, name)
    return from_bytes(data, name, {}, Dialect(), False, model).source


def points_of(
    data: bytes,
    name: str,
    inputs: tuple[str, ...],
    choice: list[str | int] | None,
    dialect: Dialect,
) -> tuple[Array, Table]:
    """The points at which to evaluate a model with those inputs, and the table that held them."""
    with _in_file(name):
        table = _table(data, name, dialect, columns.words(choice) or list(inputs))
        return points(table, inputs, choice), table


def records_of(
    data: bytes, name: str, choices: Choices, dialect: Dialect, known: records.Known, rows: slice
) -> records.Records:
    with _in_file(name):
        table = _table(data, name, dialect, _words(choices) or records.usual_names(known))
        return records.records_in(table, choices, known, rows)


def _table(data: bytes, name: str, dialect: Dialect, wanted: list[str]) -> Table:
    if (found := opening.binary_content(data, name, dialect)) is None:
        text, doubts = _text(data, dialect)
        return opening.text_table(text, dialect, doubts)
    return found if isinstance(found, Table) else arrays.from_arrays(found, wanted)


@contextmanager
def _in_file(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _text(data: bytes, dialect: Dialect) -> tuple[str, list[str]]:
    text, doubts = opening.decoded(data, dialect)
    if text[:1000].lstrip().startswith("{") and re.search(r"unbraid-[a-z-]*model", text):
        raise InputError("this is a saved model; open it with `unbraid show` or unbraid.load")
    return text, doubts


def _is_table(text: str, name: str, choices: Choices, dialect: Dialect) -> bool:
    hinted = choices.keys() - {"inputs"} or dialect != Dialect(encoding=dialect.encoding)
    last = next((line for line in reversed(text[-9999:].splitlines()) if _CONTENT.match(line)), "")
    if hinted or name.lower().endswith((".csv", ".tsv")):
        # Only a last line that is plainly a formula overrules such a hint.
        if _CELLS.search(last) or not _OPERATOR.search(last):
            return True
    elif "," in last and _CELLS.search(last) and not _OPERATOR.search(text[-9999:]):
        return True
    return delimited.looks_like_table(text)


def _words(choices: Choices) -> list[str]:
    return [word for choice in choices.values() for word in columns.words(choice)]


def _as_names(choices: Choices, role: str) -> tuple[str, ...] | None:
    if role not in choices:
        return None
    names: list[Any] = choices[role]
    joined = len(names) == 1 and isinstance(names[0], str)
    return checks.name_list(columns.words(names) if joined else names, role)


def _require_only(choices: Choices, dialect: Dialect, allowed: tuple[str, ...], what: str) -> None:
    for option in (*choices, *(name for name, value in vars(dialect).items() if value is not None)):
        if option not in allowed:
            raise InputError(f"{option} is for tables, and this is {what}")


def _table_in_memory(source: Any, choices: Choices) -> Table:
    if hasattr(source, "columns") and hasattr(source, "to_numpy"):
        return frames.from_frame(source)
    if not isinstance(source, Mapping | np.ndarray):
        raise InputError(
            "expected a path, a DataFrame, arrays, or an object of SymPy, scikit-learn, "
            f"PySINDy, numpoly or chaospy, not {type(source).__name__}"
        )
    try:
        named = source if isinstance(source, Mapping) else {"the array": source}
        given = {str(name): np.asanyarray(named[name]) for name in named}
    except (ValueError, TypeError) as error:
        raise InputError(f"the arrays must be rectangular and hold numbers: {error}") from None
    return arrays.from_arrays(given, _words(choices))
