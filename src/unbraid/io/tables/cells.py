"""The parsing of one cell of a table as a number, a missing value or text."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Literal

import numpy as np

from unbraid.functions.labels import as_name as as_name

Kind = Literal["number", "missing", "text"]


@dataclass(frozen=True)
class Unreadable:
    """A cell that is data, but has no real number to give. Using it is an error."""

    why: str

    def __str__(self) -> str:
        return f"<{self.why}>"


@dataclass(frozen=True)
class Moment:
    """A date, a time or a duration from a typed column, which is never taken for a number."""

    text: str

    def __str__(self) -> str:
        return f"<{self.text}>"


COMPLEX = Unreadable("the value is complex; give its real and imaginary parts a column each")
SEVERAL = Unreadable("the cell holds several numbers; give each a column")
# True and false as Python, R, MATLAB and spreadsheets in common Western languages write them.
_BOOLEANS = {
    **dict.fromkeys(("true", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar"), 1.0),
    **dict.fromkeys(("false", "falsch", "faux", "falso", "onwaar"), 0.0),
}
# These may be true and false, or two categories.
_ANSWERS = ({"t", "f"}, {"y", "n"}, {"yes", "no"}, {"on", "off"}, {"ja", "nein"}, {"oui", "non"})
_MISSING = {
    "",
    "na",
    "n/a",
    "nan",
    "-nan",
    "null",
    "none",
    "missing",
    "<na>",
    "#n/a",
    "-",
    "--",
    "?",
}
_SIGNS = str.maketrans({"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "D": "e", "d": "e"})
# The full-width digits and signs of East Asian keyboards.
_SIGNS |= {code + 0xFEE0: chr(code) for code in range(ord("+"), ord("9") + 1)}
_WHOLE = re.compile(r"[-+]?[0-9]+")
_REAL = r"(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?"
# Text that stands for a quantity, with what to say if it is used as a number.
_QUANTITIES = {
    rf"\(?[-+]?(?:{_REAL} ?[-+] ?)?{_REAL}[* ]?(?:[ijIJ]|im)\)?": COMPLEX.why,
    rf"[A-Za-z_.]+[0-9]*\(\[*'?[-+]?{_REAL}'?\]*(?:, .*)?\)": "write the number alone",
    r"=[-+( ]*(?:\$?[A-Za-z]{1,3}\$?[0-9]|[A-Za-z.]+\(|[0-9.\[]).*": (
        "it is a formula, with no computed value"
    ),
    r"#(?:DIV/0!|VALUE!|NUM!|REF!|NAME\?|NULL!)": "",
    rf"[-+]?{_REAL} ?(?:±|\+/?-) ?{_REAL}": "give the value without its uncertainty",
    rf"\({_REAL}\)": "if it is negative, write it with a minus sign",
    r"[-+]?[1-9][0-9]{0,2}/[1-9][0-9]{0,2}": "write a fraction as a decimal",
    # A number with a unit or a currency, but no date such as 1.2.2024.
    r"(?!\d\d?\.\d\d?\.\d)\W{0,3}[0-9][0-9.,' ]*(?:[eE][-+]?[0-9]+)?\D{0,12}": "",
}
_QUANTITY = re.compile("|".join(f"(?:{pattern})" for pattern in _QUANTITIES))


def _number_pattern(mark: str, other: str) -> re.Pattern[str]:
    """Return the pattern of a number with the decimal `mark`, where `other` groups thousands."""
    plain = rf"(?:[0-9]+(?:{mark}[0-9]*)?|{mark}[0-9]+)(?:[eE][-+]?[0-9]+)?"
    grouped = (
        rf"[1-9][0-9]{{0,2}}([{other}' \u00a0\u202f\u2009\u2019])[0-9]{{3}}(?:\1[0-9]{{3}})*"
        rf"(?:{mark}[0-9]*)?"
    )
    return re.compile(rf"[-+]?(?:{plain}|{grouped}|[iI]nf(?:inity)?)")


_NUMBER_PATTERNS = {".": _number_pattern(r"\.", ","), ",": _number_pattern(",", ".")}


def value(cell: object, mark: str) -> float | None:
    """Return the cell's number with the decimal `mark`: NaN if it is missing, and None for text."""
    if not isinstance(cell, str):
        if cell is None:
            return math.nan
        try:
            return float(cell) if isinstance(cell, Real | np.bool_) else None
        except OverflowError:
            return math.inf
        except TypeError:  # NumPy calls a duration a number.
            return None
    if (match := _NUMBER_PATTERNS[mark].fullmatch(cell)) is None:
        if cell.lower() in _MISSING:
            return math.nan
        if cell.lower() in _BOOLEANS:
            return _BOOLEANS[cell.lower()]
        cell = f"-{cell[:-1]}" if cell[-1] == "-" and mark in cell else cell
        match = _NUMBER_PATTERNS[mark].fullmatch(cell := cell.translate(_SIGNS))
    if match is None:
        return None
    return float((cell.replace(match[1], "") if match[1] else cell).replace(mark, "."))


def kind(cell: object) -> Kind:
    """Return "number", "missing" or "text", accepting either decimal mark."""
    if isinstance(cell, Unreadable):
        return "number"
    number = value(cell, ".")
    number = value(cell, ",") if number is None else number
    return "text" if number is None else "missing" if math.isnan(number) else "number"


def evident_mark(cell: object) -> str | None:
    """Return the decimal mark that the cell must have, "?" if ambiguous as in 1,234, or None."""
    if not isinstance(cell, str) or not ("." in cell or "," in cell):
        return None
    point, comma = value(cell, "."), value(cell, ",")
    if point is None:
        return None if comma is None else ","
    return "." if comma is None else "?"


def is_whole(cell: object) -> bool:
    """Return whether the cell is written as a whole number."""
    if isinstance(cell, str):
        return _WHOLE.fullmatch(cell) is not None
    return isinstance(cell, Real) and cell % 1 == 0


def is_boolean(cell: object) -> bool:
    """Return whether the cell says true or false."""
    return cell.lower() in _BOOLEANS if isinstance(cell, str) else isinstance(cell, bool | np.bool_)


def are_yes_or_no(column: Iterable[object]) -> bool:
    """Return whether the cells are yes and no, T and F, or a similar pair."""
    return {str(cell).lower() for cell in column} - _MISSING in _ANSWERS


def is_data(cell: object) -> bool:
    """Return whether the cell is a quantity, even an unusable one such as "3 kg", not a label."""
    return kind(cell) == "number" or (isinstance(cell, str) and bool(_QUANTITY.fullmatch(cell)))


def why_not_a_number(cell: object, mark: str) -> str:
    """Return the message on why a cell is not a number with the decimal `mark`."""
    if isinstance(cell, Unreadable):
        return cell.why
    problem = f"{str(cell)[:40]!r} is not a number"
    if kind(cell) == "number":
        return f"{problem}, if {mark!r} is the decimal mark"
    why = next((why for form, why in _QUANTITIES.items() if re.fullmatch(form, str(cell))), "")
    return f"{problem}: {why}" if why else problem
