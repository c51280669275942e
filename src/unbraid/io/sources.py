"""Tells what a file or a table in memory holds, and hands it to the reader of that kind."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from unbraid.errors import InputError
from unbraid.functions import checks, labels
from unbraid.functions.formula import function_of
from unbraid.functions.grammar import parser
from unbraid.io import channels, columns, load, opening, records, runs, timing
from unbraid.io import tensors as forms
from unbraid.io.arrays import recordings, tabulation
from unbraid.io.columns import Choice
from unbraid.io.dialect import Dialect
from unbraid.io.interpret import Reading, interpreted, points
from unbraid.io.roles import Choices
from unbraid.io.tables import delimited, frames, joining, summaries
from unbraid.io.tables.table import Table
from unbraid.model import files
from unbraid.model.base import Decoupled
from unbraid.numerics.linalg import Array

__all__ = [
    "Dialect",
    "choices_of",
    "from_bytes",
    "from_several",
    "points_of",
    "records_of",
    "system_of",
]

_SUFFIXES = (".csv", ".tsv")
_CONTENT = re.compile(r"\s*[^\s#%]")
_CELLS = re.compile(r"[0-9]\s*[,;|\t]\s*[-+]?[.0-9][^(=^*]*$")
_OPERATOR = re.compile(r"[=^*(]|[^\W\deE]\s*[-+]|\s[-+]\s")


def choices_of(**given: Choice | None) -> Choices:
    found = {role: columns.items(choice, role) for role, choice in given.items()}
    return {role: choice for role, choice in found.items() if choice is not None}


def from_bytes(
    data: bytes, name: str, choices: Choices, dialect: Dialect, drop: bool, model: str | None = None
) -> Reading:
    with _in_file(name):
        if not data and name.lower().endswith((".xlsx", ".parquet", ".npz", ".npy", ".mat", ".h5")):
            raise InputError("it is empty")
        found = opening.binary_content(data, name, dialect)
        structs = isinstance(found, Mapping) and any(key.endswith(".xpowers") for key in found)
        if model is not None or (structs and not choices):
            from unbraid.dynamics.importing import from_pnlss

            require_only(choices, dialect, (), "a state-space model")
            return Reading(from_pnlss(found if isinstance(found, Mapping) else {}, model))
        if found is None:
            text, doubts = _text(data, name, dialect)
            if not _is_table(text, name, choices, dialect):
                require_only(choices, dialect, ("inputs", "encoding"), "a file of formulas")
                return Reading(function_of(parser.parse(text, as_names(choices, "inputs"))))
            found = delimited.from_text(text, dialect, doubts)
        if not isinstance(found, Table):
            return of_arrays(found, choices, dialect, drop)
        _refuse_tensors(choices)
        summaries.remove_summaries(found)
        return interpreted(found, choices, drop)


def from_several(
    sources: Sequence[tuple[Any, str]],
    choices: Choices,
    dialect: Dialect,
    drop: bool,
    model: str | None = None,
) -> Reading:
    """Tables side by side. Each source is a file's bytes or a table in memory, with its name."""
    if len(sources) == 1 and isinstance(sources[0][0], bytes):
        return from_bytes(*sources[0], choices, dialect, drop, model)
    parts = []
    for source, name in sources:
        with _in_file(name):
            parts.append((name, samples_table(source, choices, dialect, name)))
    return interpreted(joining.joined(parts) if len(parts) > 1 else parts[0][1], choices, drop)


def of_arrays(found: tabulation.Arrays, choices: Choices, dialect: Dialect, drop: bool) -> Reading:
    dialect.require_no_lines()
    wanted = columns.words(choices.get("tensors")) or ([] if choices else forms.lone_form(found))
    if wanted:
        require_only(choices, dialect, ("tensors", "inputs", "outputs"), "a sum of tensors")
        names = as_names(choices, "inputs"), as_names(choices, "outputs")
        return Reading(forms.polynomial_of(found, wanted, *names))
    try:
        if not choices and forms.are_all_forms(found):
            raise InputError("the arrays do not look like samples")
        table = tabulation.from_arrays(found, _words(choices))
        table.decimal = dialect.decimal
        return interpreted(table, choices, drop)
    except InputError as error:
        if choices or not (likely := forms.candidates(found)):
            raise
        raise InputError(
            f"{error}. If they are the tensors of a polynomial, give --tensors {','.join(likely)} "
            "(tensors= in Python)"
        ) from None


def samples_table(
    source: Any, choices: Choices, dialect: Dialect, name: str | None = None
) -> Table:
    """One table of samples or terms: from memory or, if it has a name, perhaps from bytes."""
    _refuse_tensors(choices)
    if isinstance(source, bytes) and name is not None:
        table = _table(source, name, dialect, _words(choices))
    elif isinstance(source, Mapping | np.ndarray):
        table = tabulation.from_arrays(arrays_in_memory(source), _words(choices))
    elif is_frame(source):
        table = frames.from_frame(source)
    else:
        raise InputError(
            "expected a path, a DataFrame, arrays, a list of those, or an object of SymPy, "
            f"scikit-learn, PySINDy, numpoly or chaospy, not {type(source).__name__}"
        )
    if not isinstance(source, bytes):
        dialect.require_no_lines()
    table.decimal = dialect.decimal
    summaries.remove_summaries(table)
    return table


def _refuse_tensors(choices: Choices) -> None:
    if "tensors" in choices:
        raise InputError("tensors names arrays in one npz, .mat or HDF5 file, or in a dict")


def is_frame(source: object) -> bool:
    """Whether it is a data frame or a series."""
    return hasattr(source, "to_numpy") or labels.column_labels(source) is not None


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
    model: Decoupled,
    choice: list[str | int] | None,
    dialect: Dialect,
) -> tuple[Array, Table]:
    """The points at which to evaluate a model, and the table that held them."""
    with _in_file(name):
        table = _table(
            data, name, dialect, columns.words(choice) or [*model.inputs, *model.categories]
        )
        return points(table, model, choice), table


def records_of(
    data: bytes,
    name: str,
    choices: Choices,
    dialect: Dialect,
    known: channels.Known,
    rows: slice,
    *,
    forecast: bool = False,
) -> records.Records:
    """The records in a file. With `forecast`, outputs may be missing."""
    signals = {role: choice for role, choice in choices.items() if role not in records.ORDERS}
    ordering = _words({role: choice for role, choice in choices.items() if role not in signals})

    def orders(array: str) -> bool:
        usual = (timing.NAME, timing.LETTER, runs.NAME)
        return array in ordering or any(pattern.fullmatch(array) for pattern in usual)

    with _in_file(name):
        wanted = _words(signals) or channels.usual_names(known)
        table = _table(data, name, dialect, wanted, partial(recordings.from_arrays, orders=orders))
        return records.records_in(table, choices, known, rows, forecast=forecast)


def _table(
    data: bytes,
    name: str,
    dialect: Dialect,
    wanted: list[str],
    tabulated: Callable[[tabulation.Arrays, list[str]], Table] = tabulation.from_arrays,
) -> Table:
    if (found := opening.binary_content(data, name, dialect)) is None:
        text, doubts = _text(data, name, dialect, table=True)
        return delimited.from_text(text, dialect, doubts)
    if not isinstance(found, Table):
        dialect.require_no_lines()
    return found if isinstance(found, Table) else tabulated(found, wanted)


@contextmanager
def _in_file(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except MemoryError:
        raise InputError(
            f"{name}: there is not enough memory to read it; pass memory-mapped arrays to "
            "unbraid.Samples instead"
        ) from None


def _text(
    data: bytes, name: str, dialect: Dialect, *, table: bool = False
) -> tuple[str, list[str]]:
    delimited.require_readable_size(data)
    text, doubts = opening.decoded(data, dialect, table=table or name.lower().endswith(_SUFFIXES))
    if text[:1000].lstrip().startswith("{") and re.search(r"unbraid-[a-z-]*model", text):
        raise InputError("this is a saved model; open it with `unbraid show` or unbraid.load")
    return text, doubts


def _is_table(text: str, name: str, choices: Choices, dialect: Dialect) -> bool:
    if dialect.skip or dialect.names or delimited.has_rows(text):
        return True
    hinted = choices.keys() - {"inputs"} or dialect != Dialect(encoding=dialect.encoding)
    last = next((line for line in reversed(text[-9999:].splitlines()) if _CONTENT.match(line)), "")
    if hinted or name.lower().endswith(_SUFFIXES):
        # Only a last line that is plainly a formula overrules such a hint.
        return bool(_CELLS.search(last)) or not _OPERATOR.search(last)
    return "," in last and bool(_CELLS.search(last)) and not _OPERATOR.search(text[-9999:])


def _words(choices: Choices) -> list[str]:
    return [word for choice in choices.values() for word in columns.words(choice)]


def as_names(choices: Choices, role: str) -> tuple[str, ...] | None:
    if role not in choices:
        return None
    names: list[Any] = choices[role]
    joined = len(names) == 1 and isinstance(names[0], str)
    return checks.name_list(columns.words(names) if joined else names, role)


def require_only(choices: Choices, dialect: Dialect, allowed: tuple[str, ...], what: str) -> None:
    for option in (*choices, *(name for name, value in vars(dialect).items() if value is not None)):
        if option not in allowed:
            raise InputError(f"{option} is for tables, and this is {what}")


def arrays_in_memory(source: Mapping[Any, Any] | np.ndarray) -> dict[str, np.ndarray]:
    try:
        named = source if isinstance(source, Mapping) else {"the array": source}
        dense = {name: A.toarray() if hasattr(A, "toarray") else A for name, A in named.items()}
        return {str(name): np.asanyarray(array) for name, array in dense.items()}
    except (ValueError, TypeError) as error:
        raise InputError(f"the arrays must be rectangular and hold numbers: {error}") from None
