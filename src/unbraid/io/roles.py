"""The assignment of roles to columns: first by the user's choices, then by convention."""

import re

import numpy as np

from unbraid.errors import InputError
from unbraid.functions.text import format_list
from unbraid.io import columns, error_bars, levels
from unbraid.io.tables import cells
from unbraid.io.tables.headings import REMARK
from unbraid.io.tables.table import Table

Choices = dict[str, list[str | int]]
Roles = dict[str, list[int]]

USUAL_ARRAYS = {
    "inputs": ("points", "inputs", "X", "U", "x", "u", "InputData"),
    "outputs": ("values", "outputs", "Y", "y", "F", "f", "OutputData"),
    "jacobians": ("jacobians", "jacobian", "gradients", "J"),
    "weights": ("weights",),
    "exponents": ("exponents", "powers"),
    "coefficients": ("coefficients", "coefs", "coeffs", "coef"),
}
INPUT_NAME = re.compile(r"[xXuU]_?[0-9]+")
OUTPUT_NAME = re.compile(r"[yYfF]_?[0-9]+")
_PLAIN_OUTPUT = re.compile(r"(?i)y|f|out(?:put)?|target|response")
_DATE = re.compile(r"(?i)dat(?:e|um)|date[ _]?time|time[ _]?stamp|fecha")
_COEFFICIENT_NAME = re.compile(r"(?i)coef(?:f|s|fs|ficients?)?(?![a-z]).*")
# Distinct rows of whole numbers up to this may well be exponents.
_USUAL_POWER = 30
_CHOOSE = "choose the {0} (--{0}, or {0}= in Python)"


def assign_roles(table: Table, choices: Choices) -> Roles:
    """Return the columns of each role, for samples or for the terms of a polynomial.

    Samples have "inputs" and "outputs", and may have "jacobians", "weights", "sigma" and "groups".
    Terms have "exponents" and "coefficients".
    """
    roles = {role: columns.find_chosen(table, choice, role) for role, choice in choices.items()}
    of_samples = roles.keys() & {"outputs", "jacobians", "weights", "sigma", "groups"}
    of_terms = roles.keys() & {"exponents", "coefficients"}
    if of_samples and of_terms:
        raise InputError(
            f"give {min(of_samples)} for samples or {min(of_terms)} for terms, not both"
        )
    require_distinct(table, roles)
    if {"weights", "sigma"} <= roles.keys():
        raise InputError("give weights or sigma, not both; sigma sets weights of 1 / sigma^2")
    if len(roles.get("groups", [0])) != 1:
        raise InputError("groups must be one column")
    if not of_terms and not {"inputs", "outputs"} <= roles.keys():
        error_bars.exclude_error_bars(table, taken_columns(roles))
    if not of_samples and "coefficients" not in roles:
        _assign_named_arrays(table, roles, ["coefficients"])
        free = free_columns(table, roles)
        named = [k for k in free if _COEFFICIENT_NAME.fullmatch(table.names[k])]
        others = [k for k in free if k not in named] + roles.get("inputs", [])
        if named and "coefficients" not in roles and _could_be_exponents(table, others):
            roles["coefficients"] = named
    if roles.keys() & {"exponents", "coefficients"}:
        if "inputs" in roles and "exponents" not in roles:
            roles["exponents"] = roles.pop("inputs")
        if "inputs" in roles:
            raise InputError("give either inputs or exponents; for terms they mean the same")
        return _with_default_roles(table, roles, "exponents", "coefficients")
    roles = _with_default_roles(table, roles, "inputs", "outputs")
    if not of_samples and not table.arrays and _could_be_exponents(table, roles["inputs"]):
        last = format_list(table.names[k] or str(k + 1) for k in roles["outputs"]).replace(" ", "")
        raise InputError(
            "it is unclear whether these rows are samples or the terms of a polynomial; give "
            f"--outputs {last} or --coefficients {last} (outputs= or coefficients= in Python)"
        )
    return roles


def require_distinct(table: Table, roles: Roles) -> None:
    """Raise InputError if a column is chosen twice."""
    seen: dict[int, str] = {}
    for role, chosen in roles.items():
        for column in chosen:
            if column in seen:
                first = seen[column]
                where = f"twice in {role}" if first == role else f"in {first} and in {role}"
                raise InputError(f"{table.label(column)} is chosen {where}")
            seen[column] = role


def taken_columns(roles: Roles) -> set[int]:
    """Return the columns that have a role."""
    return {column for chosen in roles.values() for column in chosen}


def free_columns(table: Table, roles: Roles) -> list[int]:
    """Return the columns of data without a role, except indices, excluded ones and lone values."""
    taken = taken_columns(roles)
    return [
        column
        for column in range(len(table.names))
        if column not in taken
        and not table.is_index(column)
        and table.holds_data(column)
        and not table.is_setting(column)
    ]


def _assign_named_arrays(table: Table, roles: Roles, wanted: list[str]) -> None:
    """Give each open role in `wanted` to the array with a usual name for it, if only one has."""
    for role in wanted:
        free = set(free_columns(table, roles)) if table.arrays and role not in roles else set()
        matches = [
            variable.columns
            for name, variable in table.arrays.items()
            if re.split("[./]", name)[-1] in USUAL_ARRAYS[role] and free & set(variable.columns)
        ]
        if len(matches) == 1:
            roles[role] = list(matches[0])


def _with_default_roles(table: Table, given: Roles, left: str, right: str) -> Roles:
    """Return the roles, with defaults for the argument role `left` and the value role `right`."""
    roles = dict(given)
    if table.parts:
        _assign_by_file(table, roles, left, right)
        given = dict(roles)
    _assign_named_arrays(table, roles, [left, right])
    if left == "inputs":
        _assign_named_arrays(table, roles, ["jacobians", "weights"])
    # Single letters are conventions only if they leave nothing over: x, y and z are not.
    if left not in given and len(roles.get(left, ())) <= 1 and free_columns(table, roles):
        roles = {role: c for role, c in roles.items() if role in given or role not in (left, right)}
    free = free_columns(table, roles)
    if right not in roles:
        numbered = [k for k in free if OUTPUT_NAME.fullmatch(table.names[k])]
        others = [k for k in free if not INPUT_NAME.fullmatch(table.names[k])]
        if len(others) > 1 and len(others) < len(free):
            others = [k for k in others if not table.is_flag(k)]
        # Beside a plain x, only a y is as plainly the output.
        rest = [k for k in others if table.names[k] not in ("x", "X")]
        if len(rest) == 1 and table.names[rest[0]] in ("y", "Y"):
            others = rest
        if not numbered and len(others) == 1 and len(free) > 1 and left not in roles:
            numbered = others
        if left not in roles and table.arrays and not numbered:
            raise InputError(f"the arrays are {format_list(table.arrays)}; {_CHOOSE.format(right)}")
        last = len(table.names) - 1
        named = table.names[last] and not REMARK.fullmatch(table.names[last])
        if not numbered and named and table.is_empty(last) and not table.is_empty(last - 1):
            raise InputError(
                f"the last column, {table.names[last]}, is empty; {_CHOOSE.format(right)}"
            )
        roles[right] = numbered or (free if left in roles else _default_output(table, free, right))
        _mention_passed_over(table, roles, right, by_place=not numbered and left not in roles)
        free = [column for column in free if column not in roles[right]]
    if left not in roles:
        roles[left] = free
        is_counter = len(free) > 1 and free[0] == 0 and table.is_row_count(0)
        # Exponents may well count up from 0, but hardly from 1.
        if is_counter and (left == "inputs" or table.numbers([0])[0, 0]):
            claim = f"{table.label(0)} counts the rows, so it"
            if left != "inputs":
                raise InputError(f"{claim} may not be an input; {_CHOOSE.format(left)}")
            roles[left] = free[1:]
            table.warnings.append(
                f"{claim} was left out; if it is an input, {_CHOOSE.format(left)}."
            )
    for role in (role for role in (left, right) if role not in given):
        for name in filter(_DATE.fullmatch, (table.names[k] for k in roles[role])):
            table.warnings.append(
                f"{name} is written as plain numbers, and was taken for data; if it is only a "
                f"date, {_CHOOSE.format(role)}."
            )
    taken = taken_columns(roles)
    for column in range(len(table.names)) if left not in given else ():
        if column not in taken and cells.are_yes_or_no(table.columns[column]):
            table.warnings.append(
                f"{table.label(column)} was not used, since it holds words; if it is data, name it "
                "among the inputs, or write them as true and false, or as 1 and 0."
            )
    for role in (left, right):
        if not roles[role]:
            labels = format_list(map(table.label, range(len(table.names))))
            raise InputError(f"no column of numbers is left for the {role}; the table has {labels}")
    return roles


def _assign_by_file(table: Table, roles: Roles, left: str, right: str) -> None:
    """Fill the value role `right` from the last file that can, and `left` from the others."""
    free = set(free_columns(table, roles))
    groups = [[k for k in part if k in free] for part in table.parts]
    if right not in roles:
        roles[right] = next(filter(None, reversed(groups[1:])), [])
    if left not in roles:
        apart = [
            g for g, part in zip(groups, table.parts, strict=True) if not {*part} & {*roles[right]}
        ]
        roles[left] = [k for group in apart or groups for k in group if k not in roles[right]]


def _default_output(table: Table, free: list[int], role: str) -> list[int]:
    """Return the last free column. If that is a flag, prefer a y, or else the last that varies."""
    if not free or not table.is_flag(free[-1]):
        return free[-1:]
    plain = [k for k in free if _PLAIN_OUTPUT.fullmatch(table.names[k])]
    varied = [k for k in free if not (table.is_flag(k) and table.is_constant(k))]
    output = plain[-1:] or varied[-1:]
    if output and not plain and table.is_flag(output[0]):
        table.warnings.append(
            f"Took {table.label(output[0])}, which is true or false, as the output, since it comes "
            f"last; for another, {_CHOOSE.format(role)}."
        )
    return output


def _mention_passed_over(table: Table, roles: Roles, role: str, *, by_place: bool) -> None:
    """Add a note or a warning if a column that looks like the output was not taken as one."""
    taken = taken_columns(roles)
    if not roles[role] or table.arrays:
        return
    numbered = [k for k, name in enumerate(table.names) if OUTPUT_NAME.fullmatch(name)]
    later = range(roles[role][-1] + 1, len(table.names)) if by_place else ()
    left_out = sorted({*numbered, *later} - taken - table.excluded)
    passed = [k for k in left_out if table.names[k] or not table.is_empty(k)]
    if not passed:
        return
    plain = by_place and _PLAIN_OUTPUT.fullmatch(table.names[roles[role][0]])
    harmless = plain or all(REMARK.fullmatch(table.names[k]) for k in passed)

    def reason(k: int) -> str:
        if table.is_flag(k):
            return "is true or false"
        return "has one value" if table.is_setting(k) else "holds no numbers"

    reasons = (f"{table.label(k)} {reason(k)}" for k in passed)
    (table.notes if harmless else table.warnings).append(
        f"Took {format_list(map(table.label, roles[role]))} as the output, since "
        f"{format_list(reasons)}; for another, {_CHOOSE.format(role)}."
    )


def _could_be_exponents(table: Table, chosen: list[int]) -> bool:
    """Return whether the columns hold only small whole numbers that are not negative."""
    if not chosen or not all(table.holds_data(column) for column in chosen):
        return False
    if any(table.is_flag(k) or levels.holds_levels(table, k) for k in chosen):
        return False
    # Most tables of samples fail on the first column, which spares converting the rest.
    if not np.isin(table.numbers(chosen[:1]), range(_USUAL_POWER + 1)).all():
        return False
    return bool(np.isin(table.numbers(chosen), range(_USUAL_POWER + 1)).all())
