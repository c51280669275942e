"""Just enough of Excel's formulas to see what they refer to, and to check a stored result.

A value that is computed here is never used as data. It only tells a true 0 from the 0 that some
writers store in place of a result.
"""

import math
import operator
import re
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

_CORNER = r"\$?[A-Z]{1,3}\$?[0-9]+"
_TOKEN = re.compile(
    r'"(?:[^"]|"")*"'  # text
    r"|(?:'(?:[^']|'')*'|[\w.]+)![$\w:]+"  # cells of a named sheet
    r"|[\w.]*\[(?:'.|[^\[\]]|\[(?:'.|[^\[\]])*\])*\]"  # a column of a table
    rf"|(?:{_CORNER}(?::{_CORNER})?|\$?[A-Z]{{1,3}}:\$?[A-Z]{{1,3}})(?![\w.(])"
    r"|[0-9.]+(?:E[-+]?[0-9]+)?|[\w.]+\(?|<>|<=|>=|\S"
)
_PLACE = re.compile(r"(\$?)([A-Z]{1,3})(\$?)([0-9]*)")
_AREA = re.compile(rf"{_CORNER}(?::{_CORNER})?|\$?[A-Z]{{1,3}}:\$?[A-Z]{{1,3}}")
_TABLE_COLUMN = re.compile(r"[\w.]*\[(?:\[#DATA\],\s*)?\[?((?:'.|[^\[\]@#])+)\]?\]")
_LAST_ROW = 1 << 20
# Each level binds more tightly than the one before, and all group from the left, even powers.
_OPERATORS: tuple[dict[str, Callable[[Any, Any], Any]], ...] = (
    {
        "=": operator.eq,
        "<>": operator.ne,
        "<": operator.lt,
        ">": operator.gt,
        "<=": operator.le,
        ">=": operator.ge,
    },
    {"+": operator.add, "-": operator.sub},
    {"*": operator.mul, "/": operator.truediv},
    {"^": math.pow},
)
_SAME = "SIN COS TAN ASIN ACOS ATAN SINH COSH TANH ASINH ACOSH ATANH EXP SQRT LOG10 RADIANS DEGREES"
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(math, name.lower()) for name in _SAME.split()},
    "ABS": abs,
    "LN": math.log,
    "LOG": lambda x, base=10: math.log(x, base),
    "POWER": math.pow,
    "PI": lambda: math.pi,
    "INT": math.floor,
    "MOD": operator.mod,
    "SIGN": lambda x: (x > 0) - (x < 0),
    "ROUND": lambda x, digits: math.copysign(int(abs(x) * 10**digits + 0.5), x) / 10**digits,
    "IF": lambda test, then, otherwise=0: then if test else otherwise,
    "NOT": operator.not_,
    "AND": lambda *tests: all(tests),
    "OR": lambda *tests: any(tests),
    "SUM": lambda *terms: sum(terms),
    "SUMSQ": lambda *terms: sum(x * x for x in terms),
    "PRODUCT": lambda *factors: math.prod(factors),
    "AVERAGE": lambda *terms: sum(terms) / len(terms),
    "MIN": lambda *terms: min(terms),
    "MAX": lambda *terms: max(terms),
}
_OF_RANGES = ("SUM", "SUMSQ", "PRODUCT", "AVERAGE", "MIN", "MAX")
# Larger ranges are not worth adding up again for each row.
_MOST_CELLS = 1000
# A result this small beside the numbers that gave it is 0, but for rounding.
_ROUNDING = 1e-13


class Area(NamedTuple):
    """Cells, by the numbers of their rows and columns from 1."""

    rows: range
    columns: range


class CellFormula(NamedTuple):
    """A formula, which may be shared with a cell that is so many rows above and columns left."""

    text: str
    down: int = 0
    right: int = 0

    def areas(self, sheet: str) -> list[Area]:
        """The cells that it refers to within its own sheet."""
        own = (f"{sheet}!".upper(), f"'{sheet}'!".upper())
        tokens = (t.rpartition("!")[2] if t.startswith(own) else t for t in _tokens(self.text))
        return [area(t, self.down, self.right) for t in tokens if _AREA.fullmatch(t)]

    def table_columns(self) -> list[str]:
        """The headings, in capitals, of the whole columns of Excel tables that it refers to."""
        found = map(_TABLE_COLUMN.fullmatch, _tokens(self.text))
        return [re.sub("'(.)", r"\1", match[1]) for match in found if match]

    def is_zero(self, value_at: Callable[[int, int], object]) -> bool | None:
        """Whether it gives 0 from those cells; None if that cannot be told here."""
        evaluation = _Evaluation(self, value_at)
        try:
            value = evaluation.binary(0)
        except (ArithmeticError, LookupError, RecursionError, TypeError, ValueError):
            return None
        return None if evaluation.tokens else abs(value) <= _ROUNDING * evaluation.largest


@lru_cache(maxsize=256)
def _tokens(text: str) -> tuple[str, ...]:
    return tuple(_TOKEN.findall(text.upper().removeprefix("=")))


def area(reference: str, down: int = 0, right: int = 0) -> Area:
    """The cells that B2, B2:C9 or B:C refers to. Relative parts move by `down` and `right`."""
    rows, columns = list[int](), list[int]()
    for fixed_column, letters, fixed_row, digits in _PLACE.findall(reference):
        column = sum((ord(letter) - 64) * 26**k for k, letter in enumerate(reversed(letters)))
        columns.append(column + right * (not fixed_column))
        rows += [int(digits) + down * (not fixed_row)] if digits else [1, _LAST_ROW]
    return Area(range(min(rows), max(rows) + 1), range(min(columns), max(columns) + 1))


class _Evaluation:
    """Recursive descent. Whatever is not known raises an error."""

    def __init__(self, formula: CellFormula, value_at: Callable[[int, int], object]) -> None:
        self.formula, self.value_at = formula, value_at
        self.tokens = list(reversed(_tokens(formula.text)))
        self.largest = 0.0  # of the terms that were added or given to a function

    def takes(self, token: str) -> bool:
        return self.tokens[-1:] == [token] and bool(self.tokens.pop())

    def binary(self, level: int) -> float:
        if level == len(_OPERATORS):
            return self.signed()
        value = self.binary(level + 1)
        while self.tokens and self.tokens[-1] in _OPERATORS[level]:
            sign, other = self.tokens.pop(), self.binary(level + 1)
            self.largest = max(self.largest, abs(other) * (sign in "+-"))
            value = float(_OPERATORS[level][sign](value, other))
        return value

    def signed(self) -> float:
        """In Excel a sign binds more tightly than a power does."""
        if self.takes("-"):
            return -self.signed()
        if self.takes("+"):
            return self.signed()
        value = self.atom()
        return value / 100 if self.takes("%") else value

    def atom(self) -> float:
        token = self.tokens.pop()
        if token.endswith("("):
            name, arguments = token[:-1], list[float]()
            while not self.takes(")"):
                arguments += self.argument(ranges=name in _OF_RANGES)
                self.takes(",")
            self.largest = max([self.largest, *map(abs, arguments if name else ())])
            return float(_FUNCTIONS[name](*arguments) if name else float(*arguments))
        if _AREA.fullmatch(token):
            (cell,) = self.cells(token)
            return _number(0 if cell == "" else cell)
        return float({"TRUE": "1", "FALSE": "0"}.get(token, token))

    def argument(self, *, ranges: bool) -> list[float]:
        if ranges and ":" in self.tokens[-1] and _AREA.fullmatch(self.tokens[-1]):
            return [_number(cell) for cell in self.cells(self.tokens.pop()) if cell != ""]
        return [self.binary(0)]

    def cells(self, reference: str) -> list[object]:
        rows, columns = area(reference, self.formula.down, self.formula.right)
        if len(rows) * len(columns) > _MOST_CELLS:
            raise ValueError(reference)
        return [self.value_at(row, column) for row in rows for column in columns]


def _number(cell: object) -> float:
    if cell in ("True", "False"):
        return float(cell == "True")
    if not isinstance(cell, int | float):
        raise TypeError(cell)
    return float(cell)
