"""The conversion of a table to samples, to a polynomial, or to points for a model."""

import re
from collections.abc import Iterator, Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from unbraid import limits
from unbraid.errors import InputError
from unbraid.functions import categories, checks, scales
from unbraid.functions.categories import Cells
from unbraid.functions.frozen import replace_fields
from unbraid.functions.polynomial import Polynomial
from unbraid.functions.samples import Samples
from unbraid.functions.text import format_count, format_list
from unbraid.io import columns, derivatives, error_bars, levels, roles
from unbraid.io.roles import Choices, Roles
from unbraid.io.tables.table import Table
from unbraid.model.base import StaticModel
from unbraid.numerics.linalg import Array

# With more outputs than this, the notes do not give each output's derivatives a line.
_MOST_LINES = 8
_HEADINGS = {"unused": "Not used", "sigma": "Standard deviations of the outputs"}


class Reading(NamedTuple):
    """The object that was read from a source, with a record of where its parts came from."""

    source: Any  # a Polynomial, a Formula, Samples or a StateSpace
    columns: dict[str, list[str]] | None = None  # of a table, by role
    warnings: tuple[str, ...] = ()
    rows: Sequence[int] = ()  # each sample's number in the file
    unit: str = "line"  # what those numbers count
    error_bars: Sequence[int] = ()  # unused columns that plainly hold the outputs' sigma


def interpret_table(table: Table, choices: Choices, drop_missing: bool) -> Reading:
    """Return the samples or the polynomial in a table, with notes on how it was read."""
    assigned = roles.assign_roles(table, choices)
    source: Polynomial | Samples
    rows: Sequence[int] = ()
    if "coefficients" in assigned:
        source, count = _read_polynomial(table, assigned), format_count(len(table.rows), "term")
    else:
        for column in assigned["outputs"] if "outputs" in choices else ():
            levels.convert_two_labels(table, column)
        named = assigned["inputs"] if "inputs" in choices else ()
        texts = {k: levels.row_levels(table, k) for k in named if levels.holds_levels(table, k)}
        if "jacobians" in assigned:
            numeric = [k for k in assigned["inputs"] if k not in texts]
            order = assigned["jacobians"], numeric, assigned["outputs"]
            assigned["jacobians"] = derivatives.in_jacobian_order(table, *order)
        source, rows = _read_samples(table, assigned, texts, drop_missing)
        count = format_count(len(source), "sample")
    all_roles = _with_unused(table, assigned)
    labels = {role: [*map(table.label, chosen)] for role, chosen in all_roles.items()}
    notes = [f"Read {count}.", *_role_notes(table, all_roles), *table.notes, *table.warnings]
    source = replace_fields(source, notes=tuple(dict.fromkeys(notes)))
    warnings, bars = tuple(table.warnings), list[int]()
    if "outputs" in assigned and not assigned.keys() & {"weights", "sigma"}:
        taken = roles.taken_columns(assigned)
        bars = error_bars.standard_deviations(table, taken, assigned["outputs"])
    return Reading(source, labels, warnings, rows, table.unit, bars)


def _with_unused(table: Table, assigned: Roles) -> Roles:
    """Return the roles in the order of the notes, with the remaining columns as "unused"."""
    used = roles.taken_columns(assigned)
    all_roles = {**assigned, "unused": [k for k in range(len(table.names)) if k not in used]}
    order: tuple[str, ...] = ("inputs", "outputs", "jacobians", "weights", "sigma", "groups")
    order += ("exponents", "coefficients", "unused")
    return {role: all_roles[role] for role in order if role in all_roles}


def _role_notes(table: Table, all_roles: Roles) -> Iterator[str]:
    arrays = {tuple(v.columns): name for name, v in table.arrays.items() if v.shape}
    for role, chosen in all_roles.items():
        heading = _HEADINGS.get(role, role.capitalize())
        if array := arrays.get(tuple(chosen)):
            yield f"{heading}: the {len(chosen)} columns of the array {array}"
        elif role == "jacobians" and len(all_roles["outputs"]) <= _MOST_LINES:
            m = len(chosen) // len(all_roles["outputs"])
            for j, output in enumerate(map(table.label, all_roles["outputs"])):
                derivative_labels = map(table.label, chosen[j * m : j * m + m])
                yield f"Derivatives of {output} by each input: {format_list(derivative_labels)}"
        elif chosen:
            yield f"{heading}: {format_list(map(table.label, chosen))}"
    if named := [name for name in table.index_columns if name != "index"]:
        yield f"Skipped {format_list(named)}, which pandas stored as the index."


def _variable_names(table: Table, chosen: list[int]) -> list[str] | None:
    """Return the columns' names, with "column3" for a blank one, or None if all are blank."""
    names = [table.names[k] or f"column{k + 1}" for k in chosen]
    return names if any(table.names[k] for k in chosen) else None


def _numbers_without_gaps(table: Table, chosen: list[int], advice: str = "") -> Array:
    """Return the numbers in the chosen columns, and raise InputError at a missing value."""
    block = table.numbers(chosen)
    _refuse_gaps(table, chosen, np.isnan(block), advice)
    return block


def _refuse_gaps(table: Table, chosen: list[int], gaps: np.ndarray, advice: str) -> None:
    if gaps.any():
        row, place = np.argwhere(gaps)[0]
        others = f" ({count:,} rows have gaps)" if (count := gaps.any(axis=1).sum()) > 1 else ""
        raise table.error_at(row, chosen[place], f"the value is missing{others}{advice}")


def _read_samples(
    table: Table, picked: Roles, texts: dict[int, Cells], drop_missing: bool
) -> tuple[Samples, Sequence[int]]:
    """Return the samples and their row numbers. `texts` holds the categorical inputs' cells."""
    numeric = [column for column in picked["inputs"] if column not in texts]
    needed = numeric + picked["outputs"] + picked.get("weights", picked.get("sigma", []))
    groups = {column: levels.row_levels(table, column) for column in picked.get("groups", [])}
    advice = "; fill it in, or leave such rows out (--drop-missing, or drop_missing=True in Python)"
    block = table.numbers(needed)
    blanks = ([cell is None for cell in cells] for cells in (texts | groups).values())
    missing = np.column_stack([np.isnan(block), *blanks])
    if not drop_missing:
        _refuse_gaps(table, [*needed, *texts, *groups], missing, advice)
    kept: np.ndarray = np.logical_not(missing.any(axis=1))
    if not kept.any():
        raise InputError("every row has a missing value")
    if dropped := [table.rows[row] for row in np.flatnonzero(~kept).tolist()]:
        count, where = format_count(len(dropped), "row"), table.describe_rows(dropped)
        table.warnings.append(f"Left out {count} with missing values: {where}.")
    m, n = len(numeric), len(picked["outputs"])
    role, is_bad, fault = "weights", block[:, m + n :] < 0, "the weight is negative"
    if "sigma" in picked:
        role, is_bad, fault = (
            "sigma",
            block[:, m + n :] <= 0,
            "a standard deviation must be above 0",
        )
    if (bad := np.argwhere(is_bad)).size:
        raise table.error_at(bad[0, 0], needed[m + n + bad[0, 1]], fault)
    U, Y, weights = np.split(block[kept], [m, m + n], axis=1)
    slopes = picked.get("jacobians")
    J = None if slopes is None else table.numbers(slopes)[kept].reshape(-1, n, m)
    if J is not None and (gaps := int(np.isnan(J).sum())):
        table.notes.append(f"The Jacobians have {format_count(gaps, 'gap')}.")
    inputs, outputs = (_variable_names(table, picked[role]) for role in ("inputs", "outputs"))
    known = categories.NO_CATEGORIES
    if texts:
        names = checks.variable_names(inputs, outputs, len(picked["inputs"]), n)[0]
        name_of = dict(zip(picked["inputs"], names, strict=True))
        texts = {k: list(compress(cells, kept)) for k, cells in texts.items()}
        content = {**dict(zip(numeric, U.T, strict=True)), **texts}
        U, encoded, known = categories.with_indicators(
            {name: content[k] for k, name in name_of.items()},
            {
                name_of[k]: levels.distinct_levels(table, k, name_of[k], cells)
                for k, cells in texts.items()
            },
        )
        inputs, J = (
            list(encoded),
            None if J is None else categories.with_indicator_gaps(J, encoded, known),
        )
        table.notes.extend(categories.describe_categories(known))
    w = None if not weights.size else weights[:, 0] if weights.shape[1] == 1 else weights
    facts: dict[str, Any] = {role: w}
    for batches in groups.values():
        facts["groups"] = list(compress(batches, kept))
    samples = Samples(U, Y, J, inputs=inputs, outputs=outputs, **facts)
    rows = list(compress(table.rows, kept)) if dropped else table.rows
    return replace_fields(samples, categories=known), rows


def _read_polynomial(table: Table, assigned: Roles) -> Polynomial:
    powers, values = assigned["exponents"], assigned["coefficients"]
    limits.require_polynomial_size(len(table.rows), len(powers), len(values))
    E = _numbers_without_gaps(table, powers)
    if (bad := np.argwhere((E < 0) | (E % 1 != 0) | (E > limits.POWER))).size:
        row, place = bad[0]
        rule = f"an exponent must be a whole number from 0 to {limits.POWER}"
        raise table.error_at(row, powers[place], f"{rule}, not {E[row, place]:g}")
    if repeats := len(E) - len(np.unique(E, axis=0)):
        terms = format_count(repeats, "term")
        table.notes.append(f"Added up {terms} with the exponents of an earlier one.")
    C = _numbers_without_gaps(table, values, "; write 0 for no term")
    inputs, outputs = _variable_names(table, powers), _variable_names(table, values)
    return Polynomial(E, C.T, inputs=inputs, outputs=outputs)


def read_points(table: Table, model: StaticModel, choice: list[str | int] | None) -> Array:
    """Return the (N, m) points at which to evaluate a model, which must lie in its domain.

    The table may give a categorical input as one column of levels, or as indicator columns.
    """
    inputs, known = model.inputs, model.categories
    unnamed = choice is None and table.names == [""] and table.unit == "sample"
    if unnamed and 1 < len(inputs) == len(table.rows):
        # A lone vector is one point.
        point = _numbers_without_gaps(table, [0])
        is_log = model.log_masks.inputs
        scales.require_domain(point.T, is_log, lambda _, k, why: table.error_at(k, 0, why))
        table.rows = [1]
        return point.T
    names = (
        categories.original_columns(inputs, known) if _has_levels(table, model, choice) else inputs
    )
    column_of = dict(zip(names, _input_columns(table, names, choice), strict=True))
    numeric = [name for name in names if name not in known]
    block = _numbers_without_gaps(table, chosen := [column_of[name] for name in numeric])
    is_log = scales.log_scale_mask(numeric, model.scales)
    scales.require_domain(block, is_log, lambda i, k, why: table.error_at(i, chosen[k], why))
    if len(numeric) == len(names):
        return block
    numbers = dict(zip(numeric, block.T, strict=True))
    for name in known:
        numbers |= levels.indicator_columns(table, column_of[name], name, known[name])
    return np.column_stack([numbers[name] for name in inputs])


def _has_levels(table: Table, model: StaticModel, choice: list[str | int] | None) -> bool:
    """Return whether the table gives the model's categories as levels, and not as indicators."""
    if not model.categories:
        return False
    if choice is None and any(table.names):
        return all(columns.find_named(table, name) for name in model.categories) or not all(
            columns.find_named(table, name) for name in model.inputs
        )
    every = range(len(table.names))
    given = every if choice is None else columns.find_chosen(table, choice, "inputs")
    return len(given) != len(model.inputs) or any(levels.holds_levels(table, k) for k in given)


def _input_columns(
    table: Table, inputs: Sequence[str], choice: list[str | int] | None
) -> list[int]:
    """Return a column for each input: as chosen, or by name, or in order if there are no names."""
    arrays = [v.columns for name, v in table.arrays.items() if name in ("points", "inputs")]
    if choice is not None:
        chosen = columns.find_chosen(table, choice, "inputs")
    elif not any(table.names):
        above = {*re.split(r"[\s,;]+", table.preamble), *(str(c[0]) for c in table.columns)}
        if above.issuperset(inputs):
            raise InputError(
                "the inputs' names are here, but not as a header; give --header or --inputs"
            )
        chosen = list(arrays[0] if arrays else range(len(table.names)))
    else:
        for name in inputs:
            if not columns.find_named(table, name):
                raise InputError(
                    f"no column is named {name!r}, which is an input of the model"
                    f"{columns.spelling_hint(table, name)}. To take others in the model's order, "
                    "give --inputs"
                )
        chosen = [column for name in inputs for column in columns.find_named(table, name)]
    if len(chosen) != len(inputs):
        raise InputError(
            f"found {format_count(len(chosen), 'column')} for {format_count(len(inputs), 'input')} "
            f"({format_list(inputs)}); name the columns, or choose them with --inputs"
        )
    if [table.names[column] for column in chosen] != list(inputs):
        pairs = (f"{table.label(k)} as {name}" for k, name in zip(chosen, inputs, strict=True))
        table.notes.append(f"Took {format_list(pairs)}.")
    return chosen
