"""A recursive-descent parser for polynomials. Nothing in the text is ever executed.

formula = [name "="] sum
sum     = product {("+" | "-") product}
product = signed {("*" | "/") signed | power}      a bare power is a product by juxtaposition
signed  = {"+" | "-"} power
power   = atom [("^" | "**") signed]
atom    = number | name | "(" sum ")" | "[" sum "]"
"""

import gc
import math
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from unbraid.errors import InputError
from unbraid.functions import algebra, checks
from unbraid.functions.algebra import Terms
from unbraid.functions.tokens import Token, tokenize
from unbraid.numerics.linalg import Array, IntArray

# Each level takes five Python frames, and Python allows a thousand.
MAX_NESTING = 100
# Longer literals and exponents than any float needs would only cost time to convert.
MAX_LITERAL_LENGTH = 500
MAX_LITERAL_EXPONENT = 1000

# These may name variables, but "sin x" is far more likely a slip than a product.
_FUNCTIONS = ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log", "ln", "sqrt", "abs")
_SMALL_POWERS = {str(k): k for k in range(1, 100)}
_CLOSING = {"(": ")", "[": "]"}


class Parsed(NamedTuple):
    exponents: IntArray
    coefficients: Array
    inputs: tuple[str, ...]
    outputs: tuple[str, ...] | None


class _Formula(NamedTuple):
    start: Token
    name: str | None
    terms: Terms


def parse(text: str, inputs: Iterable[str] | None) -> Parsed:
    if not isinstance(text, str):
        raise InputError(f"the formulas must be text, not {type(text).__name__}")
    with _collector_paused():
        formulas, variables = _formulas(text)
    outputs = _output_names(formulas, variables)
    if inputs is None:
        names = tuple(sorted(variables, key=_natural_order))
    else:
        listed = set(names := checks.name_list(inputs, "inputs"))
        for name, token in variables.items():
            if name not in listed:
                raise token.fault(f"{name} is not among the inputs ({', '.join(names)})")
    return Parsed(*_arrays(formulas, names), names, outputs)


def _formulas(text: str) -> tuple[list[_Formula], dict[str, Token]]:
    parser = _Parser(tokenize(text))
    return parser.formulas(), parser.variables


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Tokens form no cycles, and the search for any among millions takes half of the time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _natural_order(name: str) -> tuple[list[str | int], str]:
    digits = name.translate({0x2080 + digit: str(digit) for digit in range(10)})
    parts = re.split(r"([0-9]{1,18})", digits)
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], name


def _output_names(formulas: list[_Formula], variables: dict[str, Token]) -> tuple[str, ...] | None:
    lines: dict[str, int] = {}
    for start, name, _ in formulas:
        if (name is None) != (formulas[0].name is None):
            raise start.fault(
                "some formulas have a name and some have none; name them all ('y2 = ...'), "
                "or end the line above with + or - if this one continues it"
            )
        if name in lines:
            raise start.fault(f"{name} is already defined on line {lines[name]}")
        if name in variables:
            raise variables[name].fault(
                f"{name} is the output of line {start.line}, so it cannot be an input too; "
                "rename one of them, or write its formula out"
            )
        if name is not None:
            lines[name] = start.line
    return tuple(lines) or None


def _arrays(formulas: list[_Formula], inputs: tuple[str, ...]) -> tuple[IntArray, Array]:
    columns = {name: index for index, name in enumerate(inputs)}
    monomials = dict.fromkeys(monomial for formula in formulas for monomial in formula.terms)
    rows = {monomial: index for index, monomial in enumerate(monomials)}
    exponents = np.zeros((len(rows), len(inputs)), dtype=np.int64)
    for monomial, row in rows.items():
        for name, power in monomial:
            exponents[row, columns[name]] = power
    coefficients = np.zeros((len(formulas), len(rows)))
    for output, formula in zip(coefficients, formulas, strict=True):
        for monomial, value in formula.terms.items():
            try:
                output[rows[monomial]] = float(value)
            except OverflowError:
                raise formula.start.fault("a coefficient is too large for a float") from None
            if output[rows[monomial]] == 0:
                raise formula.start.fault("a coefficient is too small for a float")
    return exponents, coefficients


class _Parser:
    def __init__(self, tokens: list[Token]) -> None:
        self.tokens = tokens
        self.position = 0
        self.nesting = 0
        self.open_brackets = 0
        self.named = False
        self.variables: dict[str, Token] = {}

    def formulas(self) -> list[_Formula]:
        formulas = []
        while (start := self.tokens[self.position]).kind != "end":
            if start.kind in ("newline", ";"):
                self.position += 1
                continue
            self.named = start.kind == "name" and self.tokens[self.position + 1].kind == "="
            self.position += 2 * self.named
            try:
                formulas.append(_Formula(start, start.text if self.named else None, self.sum()))
            except algebra.TooLarge as error:
                raise self.tokens[self.position - 1].fault(str(error)) from None
            self.require_end()
        if not formulas:
            raise self.tokens[0].fault("expected a formula")
        return formulas

    def require_end(self) -> None:
        token = self.peek()
        if token.kind == "=":
            raise token.fault("'=' must follow a single name at the start of a formula")
        if token.kind in _CLOSING.values():
            raise token.fault(f"{token.described()} closes no bracket")
        if token.kind not in ("newline", ";", "end"):
            raise token.fault(f"expected an operator before {token.described()}")

    def peek(self) -> Token:
        """The next token where an operator may stand, past a line break that ends nothing."""
        if self.tokens[self.position].kind == "newline":
            following = self.tokens[self.position + 1].kind
            if self.open_brackets or (self.named and following in ("+", "-", "*", "/")):
                self.position += 1
        return self.tokens[self.position]

    def operand(self) -> Token:
        """The next token where an operand must stand, which may be on the next line."""
        here = self.position
        if self.tokens[here].kind == "newline" and not self.starts_formula(here + 1):
            self.position += 1
        return self.tokens[self.position]

    def starts_formula(self, position: int) -> bool:
        return [token.kind for token in self.tokens[position : position + 2]] == ["name", "="]

    def sum(self) -> Terms:
        total = dict(self.product())
        while self.peek().kind in ("+", "-"):
            for monomial, coefficient in self.product().items():
                algebra.accumulate(total, monomial, coefficient)
        return total

    def product(self) -> Terms:
        result, divided = self.signed(), False
        while True:
            token = self.peek()
            if token.kind == "*" and len(result) == 1 and (longer := self.plain_factors(result)):
                result, divided = longer, False
                continue
            if token.kind in ("*", "/"):
                self.position += 1
                divided = token.kind == "/"
                start, factor = self.operand(), self.signed()
                factor = self.reciprocal(factor, start) if divided else factor
            elif token.kind in ("name", "(", "[") and not self.starts_formula(self.position):
                self.check_juxtaposition(token, divided)
                factor = self.power()
            else:
                return result
            result = algebra.multiply(result, factor)

    def plain_factors(self, term: Terms) -> Terms | None:
        """A single term times a run such as `*x^2*y`, which is most of a long file."""
        ((monomial, coefficient),) = term.items()
        tokens, start, powers = self.tokens, self.position, dict(monomial)
        while tokens[at := self.position].kind == "*" and (name := tokens[at + 1]).kind == "name":
            raised = tokens[at + 2].kind == "^"
            digits, end = (tokens[at + 3].text, at + 4) if raised else ("1", at + 2)
            power = powers.get(name.text, 0) + _SMALL_POWERS.get(digits, math.inf)
            if power > algebra.MAX_EXPONENT or self.may_be_raised(end):
                break
            self.variables.setdefault(name.text, name)
            powers[name.text], self.position = int(power), end
        return {tuple(sorted(powers.items())): coefficient} if self.position > start else None

    def may_be_raised(self, position: int) -> bool:
        return self.tokens[position + (self.tokens[position].kind == "newline")].kind == "^"

    def check_juxtaposition(self, token: Token, divided: bool) -> None:
        previous = self.tokens[self.position - 1]
        if divided:
            raise token.fault("it is unclear whether this multiplies or divides; add * or brackets")
        if previous.kind == "name" and token.kind != "name":
            if not self.named and "=" in token.source.partition("#")[0]:
                raise token.fault("only the output's name may stand before '=', as in: f = x^2")
            raise previous.fault(
                f"{previous.text}{token.text}...{_CLOSING[token.kind]} looks like a function or an "
                "index, which a polynomial cannot have; for a product, add *"
            )
        if previous.text in _FUNCTIONS:
            raise previous.fault(
                f"a polynomial cannot have the function {previous.text}; if it is a variable, add *"
            )
        if previous.kind == "newline" or (previous.kind == "number" and token.text[0] == "_"):
            raise token.fault(f"expected an operator before {token.described()}")

    def reciprocal(self, terms: Terms, start: Token) -> Terms:
        value = algebra.as_constant(terms)
        if value is None:
            raise start.fault("a polynomial cannot divide by a variable")
        if value == 0:
            raise start.fault("division by zero")
        return algebra.constant(1 / value)

    def signed(self) -> Terms:
        negative = False
        while (token := self.operand()).kind in ("+", "-"):
            negative ^= token.kind == "-"
            self.position += 1
        terms = self.power()
        return algebra.negated(terms) if negative else terms

    def power(self) -> Terms:
        self.nesting += 1
        if self.nesting > MAX_NESTING:
            raise self.operand().fault(f"brackets and powers may nest at most {MAX_NESTING} deep")
        base = self.atom()
        if self.peek().kind == "^":
            self.position += 1
            start, exponent = self.operand(), algebra.as_constant(self.signed())
            if exponent is None or exponent.denominator != 1:
                raise start.fault("a power must be a whole number")
            if exponent < 0:
                if algebra.as_constant(base) is None:
                    raise start.fault("a polynomial cannot have a negative power of a variable")
                base = self.reciprocal(base, start)
            base = algebra.raise_to(base, abs(exponent.numerator))
        self.nesting -= 1
        return base

    def atom(self) -> Terms:
        token = self.operand()
        if token.kind not in ("number", "name", *_CLOSING):
            raise token.fault(f"expected a number, a name or a bracket, not {token.described()}")
        self.position += 1
        if token.kind == "number":
            return algebra.constant(_literal(token))
        if token.kind == "name":
            self.variables.setdefault(token.text, token)
            return {((token.text, 1),): Fraction(1)}
        self.open_brackets += 1
        terms = self.sum()
        closing = self.peek()
        if closing.kind in ("end", ";", "=", "name"):
            raise token.fault("this bracket is never closed")
        if closing.kind != _CLOSING[token.kind]:
            wanted = _CLOSING[token.kind]
            raise closing.fault(f"expected an operator or {wanted!r}, not {closing.described()}")
        self.open_brackets -= 1
        self.position += 1
        return terms


def _literal(token: Token) -> Fraction:
    if len(token.text) > MAX_LITERAL_LENGTH:
        raise token.fault("this number has too many digits")
    if abs(int(token.text.lower().partition("e")[2] or 0)) > MAX_LITERAL_EXPONENT:
        raise token.fault("this number is outside the range of a float")
    return Fraction(*Decimal(token.text).as_integer_ratio())
