"""The dispatch of a file, or of a table in memory, to the reader for its kind of content."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from unbraid.dynamics.data import clock
from unbraid.errors import InputError
from unbraid.functions import checks, labels
from unbraid.functions.formula import function_of
from unbraid.functions.grammar import parser
from unbraid.io import channels, columns, load, opening, records, runs
from unbraid.io import tensors as forms
from unbraid.io.arrays import recordings, tabulation
from unbraid.io.columns import Choice
from unbraid.io.dialect import Dialect as Dialect
from unbraid.io.interpret import Reading, interpret_table, read_points
from unbraid.io.roles import Choices
from unbraid.io.tables import delimited, frames, joining, summaries
from unbraid.io.tables.table import Table
from unbraid.model import files
from unbraid.model.base import StaticModel
from unbraid.numerics.linalg import Array

_SUFFIXES = (".csv", ".tsv")
_CONTENT = re.compile(r"\s*[^\s#%]")
_CELLS = re.compile(r"[0-9]\s*[,;|\t]\s*[-+]?[.0-9][^(=^*]*$")
_OPERATOR = re.compile(r"[=^*(]|[^\W\deE]\s*[-+]|\s[-+]\s")


def choices_of(**given: Choice | None) -> Choices:
    """Return the user's choices of columns by role, without the roles that are None."""
    return {role: columns.parse_choice(c, role) for role, c in given.items() if c is not None}


def from_bytes(
    data: bytes, name: str, choices: Choices, dialect: Dialect, drop: bool, model: str | None = None
) -> Reading:
    """Read formulas, samples, a polynomial or a PNLSS model from the bytes of one file."""
    with _naming_file(name):
        if not data and name.lower().endswith((".xlsx", ".parquet", ".npz", ".npy", ".mat", ".h5")):
            raise InputError("it is empty")
        content = opening.open_binary(data, name, dialect)
        structs = isinstance(content, Mapping) and any(key.endswith(".xpowers") for key in content)
        if model is not None or (structs and not choices):
            from unbraid.dynamics.importing import from_pnlss

            require_only(choices, dialect, (), "a state-space model")
            return Reading(from_pnlss(content if isinstance(content, Mapping) else {}, model))
        if content is None:
            text, warnings = _read_text(data, name, dialect)
            if not _is_table(text, name, choices, dialect):
                require_only(choices, dialect, ("inputs", "encoding"), "a file of formulas")
                return Reading(function_of(parser.parse(text, as_names(choices, "inputs"))))
            content = delimited.from_text(text, dialect, warnings)
        if not isinstance(content, Table):
            return from_arrays(content, choices, dialect, drop)
        _refuse_tensors(choices)
        summaries.remove_summaries(content)
        return interpret_table(content, choices, drop)


def from_several(
    sources: Sequence[tuple[Any, str]],
    choices: Choices,
    dialect: Dialect,
    drop: bool,
    model: str | None = None,
) -> Reading:
    """Read tables side by side, or one file of any kind. A source is (bytes or table, name)."""
    if len(sources) == 1 and isinstance(sources[0][0], bytes):
        return from_bytes(*sources[0], choices, dialect, drop, model)
    parts = []
    for source, name in sources:
        with _naming_file(name):
            parts.append((name, samples_table(source, choices, dialect, name)))
    table = joining.join_tables(parts) if len(parts) > 1 else parts[0][1]
    return interpret_table(table, choices, drop)


def from_arrays(
    arrays: tabulation.Arrays, choices: Choices, dialect: Dialect, drop: bool
) -> Reading:
    """Read named arrays as the tensors of a polynomial, or else as a table of samples or terms."""
    dialect.refuse_line_options()
    wanted = columns.split_at_commas(choices.get("tensors")) if choices else forms.lone_form(arrays)
    if wanted:
        require_only(choices, dialect, ("tensors", "inputs", "outputs"), "a sum of tensors")
        names = as_names(choices, "inputs"), as_names(choices, "outputs")
        return Reading(forms.sum_of_forms(arrays, wanted, *names))
    try:
        if not choices and forms.are_all_forms(arrays):
            raise InputError("the arrays do not look like samples")
        table = tabulation.from_arrays(arrays, _chosen_words(choices))
        table.decimal = dialect.decimal
        return interpret_table(table, choices, drop)
    except InputError as error:
        if choices or not (likely := forms.likely_tensors(arrays)):
            raise
        raise InputError(
            f"{error}. If they are the tensors of a polynomial, give --tensors {','.join(likely)} "
            "(tensors= in Python)"
        ) from None


def samples_table(
    source: Any, choices: Choices, dialect: Dialect, name: str | None = None
) -> Table:
    """Return the table in a frame, in arrays or in a named file's bytes, without summary rows."""
    _refuse_tensors(choices)
    if isinstance(source, bytes) and name is not None:
        table = _read_table(source, name, dialect, _chosen_words(choices))
    elif isinstance(source, Mapping | np.ndarray):
        table = tabulation.from_arrays(arrays_in_memory(source), _chosen_words(choices))
    elif is_frame(source):
        table = frames.from_frame(source)
    else:
        raise InputError(
            "expected a path, a DataFrame, arrays, a list of those, or an object of SymPy, "
            f"scikit-learn, PySINDy, numpoly or chaospy, not {type(source).__name__}"
        )
    if not isinstance(source, bytes):
        dialect.refuse_line_options()
    table.decimal = dialect.decimal
    summaries.remove_summaries(table)
    return table


def _refuse_tensors(choices: Choices) -> None:
    if "tensors" in choices:
        raise InputError("tensors names arrays in one npz, .mat or HDF5 file, or in a dict")


def is_frame(source: object) -> bool:
    """Return whether the source is a data frame or a series."""
    return hasattr(source, "to_numpy") or labels.column_labels(source) is not None


def read_model(data: bytes, name: str, model: str | None) -> Any:
    """Return the saved model in a file, or else whatever `from_bytes` reads there."""
    if data[:99].lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"{"):
        with _naming_file(name):
            text = files.decode(data)
        return load.from_text(text, name)
    return from_bytes(data, name, {}, Dialect(), False, model).source


def points_of(
    data: bytes, name: str, model: StaticModel, choice: list[str | int] | None, dialect: Dialect
) -> tuple[Array, Table]:
    """Return the points at which to evaluate a model, and the table that held them."""
    with _naming_file(name):
        wanted = columns.split_at_commas(choice) or [*model.inputs, *model.categories]
        table = _read_table(data, name, dialect, wanted)
        return read_points(table, model, choice), table


def records_of(
    data: bytes,
    name: str,
    choices: Choices,
    dialect: Dialect,
    known: channels.KnownNames,
    rows: slice,
    *,
    forecast: bool = False,
) -> records.Records:
    """Return the input and output records in a file. With `forecast`, outputs may be missing."""
    signals = {role: choice for role, choice in choices.items() if role not in records.ORDER_ROLES}
    ordering = _chosen_words({role: choices[role] for role in choices if role not in signals})

    def is_ordering(array: str) -> bool:
        patterns = (clock.TIME_NAME, clock.TIME_LETTER, runs.NAME)
        return array in ordering or any(pattern.fullmatch(array) for pattern in patterns)

    with _naming_file(name):
        wanted = _chosen_words(signals) or channels.default_array_patterns(known)
        tabulate = partial(recordings.from_arrays, is_ordering=is_ordering)
        table = _read_table(data, name, dialect, wanted, tabulate)
        return records.extract_records(table, choices, known, rows, forecast=forecast)


def _read_table(
    data: bytes,
    name: str,
    dialect: Dialect,
    wanted: list[str],
    tabulate: Callable[[tabulation.Arrays, list[str]], Table] = tabulation.from_arrays,
) -> Table:
    """Return a file as a table. If it holds arrays, `tabulate` makes one of the `wanted`."""
    if (content := opening.open_binary(data, name, dialect)) is None:
        text, warnings = _read_text(data, name, dialect, table=True)
        return delimited.from_text(text, dialect, warnings)
    if isinstance(content, Table):
        return content
    dialect.refuse_line_options()
    return tabulate(content, wanted)


@contextmanager
def _naming_file(name: str) -> Iterator[None]:
    """Put the file's name before the message of any InputError, and report a lack of memory."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except MemoryError:
        raise InputError(
            f"{name}: there is not enough memory to read it; pass memory-mapped arrays to "
            "unbraid.Samples instead"
        ) from None


def _read_text(
    data: bytes, name: str, dialect: Dialect, *, table: bool = False
) -> tuple[str, list[str]]:
    delimited.require_readable_size(data)
    table = table or name.lower().endswith(_SUFFIXES)
    text, warnings = opening.decode_text(data, dialect, table=table)
    if text[:1000].lstrip().startswith("{") and re.search(r"unbraid-[a-z-]*model", text):
        raise InputError("this is a saved model; open it with `unbraid show` or unbraid.load")
    return text, warnings


def _is_table(text: str, name: str, choices: Choices, dialect: Dialect) -> bool:
    if dialect.skip or dialect.names or delimited.looks_like_table(text):
        return True
    hinted = choices.keys() - {"inputs"} or dialect != Dialect(encoding=dialect.encoding)
    last = next((line for line in reversed(text[-9999:].splitlines()) if _CONTENT.match(line)), "")
    if hinted or name.lower().endswith(_SUFFIXES):
        # Only a last line that is plainly a formula overrules such a hint.
        return bool(_CELLS.search(last)) or not _OPERATOR.search(last)
    return "," in last and bool(_CELLS.search(last)) and not _OPERATOR.search(text[-9999:])


def _chosen_words(choices: Choices) -> list[str]:
    return [word for choice in choices.values() for word in columns.split_at_commas(choice)]


def as_names(choices: Choices, role: str) -> tuple[str, ...] | None:
    """Return the choice for a role as a tuple of variable names, or None if there is none."""
    if role not in choices:
        return None
    names: list[Any] = choices[role]
    joined = len(names) == 1 and isinstance(names[0], str)
    return checks.name_list(columns.split_at_commas(names) if joined else names, role)


def require_only(choices: Choices, dialect: Dialect, allowed: tuple[str, ...], what: str) -> None:
    """Raise InputError if any option but the `allowed` is given. `what` describes the source."""
    for option in (*choices, *(name for name, value in vars(dialect).items() if value is not None)):
        if option not in allowed:
            raise InputError(f"{option} is for tables, and this is {what}")


def arrays_in_memory(source: Mapping[Any, Any] | np.ndarray) -> dict[str, np.ndarray]:
    """Return a mapping's values, or a lone array, as dense NumPy arrays by name."""
    try:
        named = source if isinstance(source, Mapping) else {"the array": source}
        dense = {name: A.toarray() if hasattr(A, "toarray") else A for name, A in named.items()}
        return {str(name): np.asanyarray(array) for name, array in dense.items()}
    except (ValueError, TypeError) as error:
        raise InputError(f"the arrays must be rectangular and hold numbers: {error}") from None
