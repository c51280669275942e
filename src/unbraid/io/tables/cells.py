"""What one cell of a table says: a number, nothing, or text."""

import math
import re
import unicodedata
from numbers import Real
from typing import Literal

Kind = Literal["number", "missing", "text"]

# Spreadsheets run a cell that starts with one of these, unless an apostrophe comes first.
FORMULA_SIGNS = "=+-@"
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
_WHOLE = re.compile(r"[-+]?[0-9]+")


def _grammar(mark: str, other: str) -> re.Pattern[str]:
    plain = rf"(?:[0-9]+(?:{mark}[0-9]*)?|{mark}[0-9]+)(?:[eE][-+]?[0-9]+)?"
    grouped = (
        rf"[1-9][0-9]{{0,2}}([{other}' \u00a0\u202f\u2009\u2019])[0-9]{{3}}(?:\1[0-9]{{3}})*"
        rf"(?:{mark}[0-9]*)?"
    )
    return re.compile(rf"[-+]?(?:{plain}|{grouped}|[iI]nf(?:inity)?)")


_GRAMMARS = {".": _grammar(r"\.", ","), ",": _grammar(",", ".")}


def value(cell: object, mark: str) -> float | None:
    """With that decimal mark. NaN for a missing value, and None for text."""
    if not isinstance(cell, str):
        if cell is None:
            return math.nan
        try:
            return float(cell) if isinstance(cell, Real) else None
        except OverflowError:
            return math.inf
        except TypeError:  # NumPy calls a duration a number.
            return None
    if (match := _GRAMMARS[mark].fullmatch(cell)) is None:
        if cell.lower() in _MISSING:
            return math.nan
        match = _GRAMMARS[mark].fullmatch(cell := cell.translate(_SIGNS))
    if match is None:
        return None
    return float((cell.replace(match[1], "") if match[1] else cell).replace(mark, "."))


def kind(cell: object) -> Kind:
    number = value(cell, ".")
    number = value(cell, ",") if number is None else number
    return "text" if number is None else "missing" if math.isnan(number) else "number"


def mark_shown(cell: object) -> str | None:
    """The decimal mark that the cell proves, "?" if it could have either as in 1,234, or None."""
    if not isinstance(cell, str) or not ("." in cell or "," in cell):
        return None
    point, comma = value(cell, "."), value(cell, ",")
    if point is None:
        return None if comma is None else ","
    return "." if comma is None else "?"


def is_whole(cell: object) -> bool:
    """Whether it is written as a whole number."""
    if isinstance(cell, str):
        return _WHOLE.fullmatch(cell) is not None
    return isinstance(cell, Real) and cell % 1 == 0


def as_name(cell: object) -> str:
    text = "" if cell is None else str(cell).replace("\ufeff", "").replace("\u200b", "")
    text = "".join(c if c.isprintable() else " " for c in unicodedata.normalize("NFC", text))
    name = " ".join(text.split())
    if len(name) > 2 and name[0] == name[-1] == "'":
        return name[1:-1]
    return name[1:] if len(name) > 1 and name[0] == "'" and name[1] in FORMULA_SIGNS else name
