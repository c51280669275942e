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
_AREA = re.compile(rf"{_CORNER}(?::{_CORNER})?|\$?[A-Z]{{1,3}}:\$?[A-Z]{{1,3}}")
_TOKEN = re.compile(
    r'"(?:[^"]|"")*"'  # text
    r"|(?:'(?:[^']|'')*'|[\w.]+)![$\w:]+"  # cells of a named sheet
    r"|[\w.]*\[(?:'.|[^\[\]]|\[(?:'.|[^\[\]])*\])*\]"  # a column of a table
    rf"|(?:{_AREA.pattern})(?![\w.(])"
    r"|[0-9.]+(?:E[-+]?[0-9]+)?|[\w.]+\(?|<>|<=|>=|\S"
)
_PLACE = re.compile(r"(\$?)([A-Z]{1,3})(\$?)([0-9]*)")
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
_MATH = "SIN COS TAN ASIN ACOS ATAN SINH COSH TANH ASINH ACOSH ATANH EXP SQRT LOG10 RADIANS DEGREES"
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(math, name.lower()) for name in _MATH.split()},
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
    """A rectangle of cells, given by row and column numbers that count from 1."""

    rows: range
    columns: range


class CellFormula(NamedTuple):
    """A cell's formula. A shared one lies `down` and `right` of the cell it was written for."""

    text: str
    down: int = 0
    right: int = 0

    def areas(self, sheet: str) -> list[Area]:
        """Return the areas of its own sheet that the formula refers to."""
        prefixes = (f"{sheet}!".upper(), f"'{sheet}'!".upper())
        tokens = (t.rpartition("!")[2] if t.startswith(prefixes) else t for t in _tokens(self.text))
        return [parse_area(t, self.down, self.right) for t in tokens if _AREA.fullmatch(t)]

    def table_columns(self) -> list[str]:
        """Return the headings, in capitals, of the Excel table columns that the formula uses."""
        matches = map(_TABLE_COLUMN.fullmatch, _tokens(self.text))
        return [re.sub("'(.)", r"\1", match[1]) for match in matches if match]

    def is_zero(self, value_at: Callable[[int, int], object]) -> bool | None:
        """Return whether the formula gives 0 on the cells `value_at`, or None if unknown."""
        evaluation = _CellEvaluation(self, value_at)
        try:
            value = evaluation.parse_binary(0)
        except (ArithmeticError, LookupError, RecursionError, TypeError, ValueError):
            return None
        return None if evaluation.tokens else abs(value) <= _ROUNDING * evaluation.largest


@lru_cache(maxsize=256)
def _tokens(text: str) -> tuple[str, ...]:
    return tuple(_TOKEN.findall(text.upper().removeprefix("=")))


def parse_area(reference: str, down: int = 0, right: int = 0) -> Area:
    """Return the area that B2, B2:C9 or B:C refers to, with relative parts moved by the offsets."""
    rows, columns = list[int](), list[int]()
    for fixed_column, letters, fixed_row, digits in _PLACE.findall(reference):
        column = sum((ord(letter) - 64) * 26**k for k, letter in enumerate(reversed(letters)))
        columns.append(column if fixed_column else column + right)
        rows += [int(digits) + (0 if fixed_row else down)] if digits else [1, _LAST_ROW]
    return Area(range(min(rows), max(rows) + 1), range(min(columns), max(columns) + 1))


class _CellEvaluation:
    """A recursive-descent evaluator of one formula, which raises on anything unsupported."""

    def __init__(self, formula: CellFormula, value_at: Callable[[int, int], object]) -> None:
        self.formula, self.value_at = formula, value_at
        self.tokens = list(reversed(_tokens(formula.text)))
        self.largest = 0.0  # of the terms that were added or given to a function

    def accept(self, token: str) -> bool:
        """Consume the next token if it equals `token`, and return whether it did."""
        return self.tokens[-1:] == [token] and bool(self.tokens.pop())

    def parse_binary(self, level: int) -> float:
        if level == len(_OPERATORS):
            return self.parse_signed()
        value = self.parse_binary(level + 1)
        while self.tokens and self.tokens[-1] in _OPERATORS[level]:
            sign, other = self.tokens.pop(), self.parse_binary(level + 1)
            if sign in "+-":
                self.largest = max(self.largest, abs(other))
            value = float(_OPERATORS[level][sign](value, other))
        return value

    def parse_signed(self) -> float:
        """Evaluate an operand with its signs, which in Excel bind more tightly than a power."""
        if self.accept("-"):
            return -self.parse_signed()
        if self.accept("+"):
            return self.parse_signed()
        value = self.parse_atom()
        return value / 100 if self.accept("%") else value

    def parse_atom(self) -> float:
        token = self.tokens.pop()
        if token.endswith("("):
            name, arguments = token[:-1], list[float]()
            while not self.accept(")"):
                arguments += self.parse_argument(ranges=name in _OF_RANGES)
                self.accept(",")
            self.largest = max([self.largest, *map(abs, arguments if name else ())])
            return float(_FUNCTIONS[name](*arguments) if name else float(*arguments))
        if _AREA.fullmatch(token):
            (cell,) = self.cells(token)
            return _as_number(0 if cell == "" else cell)
        return float({"TRUE": "1", "FALSE": "0"}.get(token, token))

    def parse_argument(self, *, ranges: bool) -> list[float]:
        if ranges and ":" in self.tokens[-1] and _AREA.fullmatch(self.tokens[-1]):
            return [_as_number(cell) for cell in self.cells(self.tokens.pop()) if cell != ""]
        return [self.parse_binary(0)]

    def cells(self, reference: str) -> list[object]:
        rows, columns = parse_area(reference, self.formula.down, self.formula.right)
        if len(rows) * len(columns) > _MOST_CELLS:
            raise ValueError(reference)
        return [self.value_at(row, column) for row in rows for column in columns]


def _as_number(cell: object) -> float:
    if cell in ("True", "False"):
        return float(cell == "True")
    if not isinstance(cell, int | float):
        raise TypeError(cell)
    return float(cell)
