"""A recursive-descent parser for the right-hand side of a formula.

sum     = product {("+" | "-") product}
product = signed {("*" | "/") signed | power}      a bare power is a product by juxtaposition
signed  = {"+" | "-"} power
power   = atom ["^" signed]
atom    = number | name | constant | bracket | frac bracket bracket | function ["^" atom] argument
"""

import math
from decimal import Decimal
from fractions import Fraction

from unbraid import limits
from unbraid.functions.grammar import algebra
from unbraid.functions.grammar.algebra import Terms
from unbraid.functions.grammar.elementary import SPELLINGS
from unbraid.functions.grammar.program import Program
from unbraid.functions.grammar.token import Token

CLOSING = {"(": ")", "[": "]", "{": "}"}
CONSTANTS = {"pi": math.pi, "e": math.e}

# Any function's name may be a variable's, but "sin x" is far more likely a slip than a product.
_SELDOM_VARIABLES = {
    name for name, meant in SPELLINGS.items() if meant not in ("sign", "sec", "pow", "min", "max")
}
_SMALL_POWERS = {str(k): k for k in range(1, 100)}
_FACTORS = ("name", "constant", "function", "frac", *CLOSING)


class ExpressionParser:
    """A parser that reads tokens from `position` on, and adds the steps it finds to `program`."""

    def __init__(self, tokens: list[Token]) -> None:
        self.tokens, self.program = tokens, Program()
        self.position = 0
        self.nesting = 0
        self.open_brackets = 0
        self.named = False  # whether the formula has a left-hand side

    def peek(self) -> Token:
        """Return the next token where an operator may stand, skipping a continued line's break."""
        if self.tokens[self.position].kind == "newline":
            following = self.tokens[self.position + 1].kind
            if self.open_brackets or (self.named and following in ("+", "-", "*", "/")):
                self.position += 1
        return self.tokens[self.position]

    def peek_operand(self) -> Token:
        """Return the next token where an operand must stand, which may be on the next line."""
        here = self.position
        if self.tokens[here].kind == "newline" and not self.left_side_length(here + 1):
            self.position += 1
        return self.tokens[self.position]

    def kind(self, position: int) -> str:
        return self.tokens[min(position, len(self.tokens) - 1)].kind

    def kinds(self, start: int, count: int) -> list[str]:
        return [self.kind(position) for position in range(start, start + count)]

    def left_side_length(self, at: int) -> int:
        """Return the number of tokens in an `f =` or `f(x, y) =` that starts at `at`, or else 0."""
        if self.tokens[at].kind != "name":
            return 0
        end = at + 1
        if self.kind(end) == "(":
            end = self.past_names(end + 1)
            end += 1 if self.kind(end) == ")" else len(self.tokens)
        return end + 1 - at if self.kind(end) == "=" else 0

    def past_names(self, at: int) -> int:
        """Return the position after a list of names, such as `x, y`, that starts at `at`."""
        while self.kind(at) == "name" and self.kind(at + 1) == ",":
            at += 2
        return at + (self.kind(at) == "name")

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
            if token.kind == "*" and result and (longer := self.plain_factors(result)):
                result, divided = longer, False
                continue
            if token.kind in ("*", "/"):
                self.position += 1
                divided = token.kind == "/"
                start, factor = self.peek_operand(), self.signed()
                factor = self.program.reciprocal(factor, start) if divided else factor
            elif token.kind in _FACTORS and not self.left_side_length(self.position):
                self.check_juxtaposition(token, divided)
                factor = self.power()
            else:
                return result
            result = algebra.multiply(result, factor)

    def plain_factors(self, term: Terms) -> Terms | None:
        """Consume a run such as `*x^2*y` and return `term` times it, or None if there is none.

        This is a fast path, since such runs make up most of a long file.
        """
        ((monomial, coefficient),) = term.items()
        tokens, start, powers = self.tokens, self.position, dict(monomial)
        while tokens[at := self.position].kind == "*" and (name := tokens[at + 1]).kind == "name":
            raised = tokens[at + 2].kind == "^"
            digits, end = (tokens[at + 3].text, at + 4) if raised else ("1", at + 2)
            power = powers.get(name.text, 0) + _SMALL_POWERS.get(digits, math.inf)
            if power > limits.POWER or name.text in SPELLINGS or self.may_be_raised(end):
                break
            self.program.variables.setdefault(name.text, name)
            powers[name.text], self.position = int(power), end
        return {tuple(sorted(powers.items())): coefficient} if self.position > start else None

    def may_be_raised(self, position: int) -> bool:
        """Return whether a ^ stands at `position`, possibly after a line break."""
        return self.tokens[position + (self.tokens[position].kind == "newline")].kind == "^"

    def check_juxtaposition(self, token: Token, divided: bool) -> None:
        """Raise if reading `token` as a factor without a * would be ambiguous, as in 1/2x."""
        at = self.position
        previous = self.tokens[at - 1]
        if divided:
            raise token.fault("it is unclear whether this multiplies or divides; add * or brackets")
        if previous.kind == "name" and token.kind in ("(", "["):
            if not self.named and "=" in token.source.partition("#")[0]:
                raise token.fault("only a name and its inputs may stand before '=': f(x, y) = ...")
            raise previous.fault(
                f"{previous.text}{token.kind}...{CLOSING[token.kind]} is not a known function; "
                "for a product, add *"
            )
        base = self.tokens[at - 3] if at > 2 and self.kind(at - 2) == "^" else previous
        if base.kind == "name" and base.text in _SELDOM_VARIABLES:
            raise base.fault(
                f"the function {base.text} needs brackets round its argument; "
                "if it is a variable, add *"
            )
        if previous.kind == "newline":
            raise token.fault(f"expected an operator before {token.describe()}")
        if previous.kind in ("number", "}") and token.text[0] == "_":
            raise token.fault(
                f"expected an operator before {token.describe()}; a subscript goes before a power"
            )
        whole = previous.text.isdigit() and self.kind(at - 2) != "^"
        kinds = self.kinds(at, 7) if whole and token.kind == "frac" else []
        if kinds == ["frac", *["{", "number", "}"] * 2]:
            raise token.fault("it is unclear whether this fraction adds or multiplies; add + or *")

    def signed(self) -> Terms:
        negative = False
        while (token := self.peek_operand()).kind in ("+", "-"):
            negative ^= token.kind == "-"
            self.position += 1
        terms = self.power()
        return algebra.negate(terms) if negative else terms

    def power(self) -> Terms:
        self.nesting += 1
        if self.nesting > limits.NESTING:
            raise self.peek_operand().fault(
                f"brackets and powers may nest at most {limits.NESTING} deep"
            )
        base = self.atom()
        if (caret := self.peek()).kind == "^":
            self.position += 1
            start = self.peek_operand()
            second = self.tokens[min(self.position + 1 + (start.kind == "-"), len(self.tokens) - 1)]
            # MATLAB raises from the left, and everyone else from the right.
            if second.kind == "^" and not {caret.text, second.text} <= {"^", "**"}:
                raise second.fault("it is unclear which power comes first; add brackets")
            base = self.program.power(base, self.signed(), start)
        self.nesting -= 1
        return base

    def atom(self) -> Terms:
        token = self.peek_operand()
        if token.kind != "number" and token.kind not in _FACTORS:
            raise token.fault(f"expected a number, a name or a bracket, not {token.describe()}")
        if token.kind in CLOSING:
            return self.program.as_single_term(self.bracket(lists=False)[0], token)
        self.position += 1
        if token.kind == "number":
            return algebra.constant(_literal(token))
        if token.kind == "constant":
            return algebra.constant(Fraction(CONSTANTS[token.text]))
        if token.kind == "frac":
            above, _ = self.braces()
            return algebra.multiply(above, self.program.reciprocal(*self.braces()))
        if token.kind == "function" or (token.text in SPELLINGS and self.is_called()):
            return self.call(token)
        return self.program.variable(token.text, token)

    def bracket(self, *, lists: bool) -> list[Terms]:
        """Parse the sum in a pair of brackets or, with `lists`, the comma-separated sums."""
        opening = self.tokens[self.position]
        self.position += 1
        self.open_brackets += 1
        items = [self.sum()]
        while lists and self.peek().kind == ",":
            self.position += 1
            items.append(self.sum())
        closing, wanted = self.peek(), CLOSING[opening.kind]
        if closing.kind in ("end", ";", "=", "name"):
            raise opening.fault("this bracket is never closed")
        if closing.kind != wanted:
            advice = "; write decimals with a point" if closing.kind == "," else ""
            raise closing.fault(
                f"expected an operator or {wanted!r}, not {closing.describe()}{advice}"
            )
        self.open_brackets -= 1
        self.position += 1
        return items

    def braces(self) -> tuple[Terms, Token]:
        """Parse a LaTeX numerator or denominator, and return it with its opening brace."""
        if (token := self.peek_operand()).kind != "{":
            raise token.fault(r"a fraction needs both parts in braces, as in \frac{1}{2}")
        return self.program.as_single_term(self.bracket(lists=False)[0], token), token

    def is_called(self) -> bool:
        """Return whether a bracket follows the name, perhaps after a power as in sin^2(x)."""
        kinds = self.kinds(self.position, 5)
        if self.tokens[self.position - 1].text in _SELDOM_VARIABLES:
            for power in (["^", "number"], ["^", "{", "number", "}"], ["^", "-", "number"]):
                if kinds[: len(power)] == power:
                    return kinds[len(power)] in CLOSING
        return kinds[0] in CLOSING

    def call(self, function: Token) -> Terms:
        """Parse the arguments of `function`, and return the value of the call."""
        power = self.function_power() if self.kind(self.position) == "^" else 1
        start = self.peek_operand()
        # In LaTeX, a square bracket after a root holds its order.
        if start.kind in CLOSING and (function.text, start.kind) != ("sqrt", "["):
            arguments = self.bracket(lists=True)
        else:
            lone = start.kind in ("name", "number", "constant") and start.text not in SPELLINGS
            after = self.kind(self.position + 1)
            if not lone or after in ("^", "/", "name", "constant", "frac", *CLOSING):
                raise function.fault(f"put the argument of {function.text} in round brackets")
            arguments = [self.atom()]
        value = self.program.call(SPELLINGS[function.text], arguments, function)
        return value if power == 1 else algebra.raise_to(value, power)

    def function_power(self) -> int:
        """Parse and return the power in a call such as sin^2(x)."""
        braced = self.kind(self.position + 1) == "{"
        at = self.position + 1 + braced
        power = _SMALL_POWERS.get(self.tokens[at].text)
        if power is None or (braced and self.kind(at + 1) != "}"):
            raise self.tokens[at].fault(
                "this power of a function is unclear; write it as in sin(x)^2, 1/sin(x) or asin(x)"
            )
        self.position = at + 1 + braced
        return power


def _literal(token: Token) -> Fraction:
    """Return the exact value of a number token, or raise if it is too long or too large."""
    if len(token.text) > limits.LITERAL_LENGTH:
        raise token.fault("this number has too many digits")
    if abs(int(token.text.lower().partition("e")[2] or 0)) > limits.LITERAL_EXPONENT:
        raise token.fault("this number is outside the range of a float")
    return Fraction(*Decimal(token.text).as_integer_ratio())
