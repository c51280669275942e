"""Writes a formula as a scientist would, with one fraction bar and one root in each term."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from unbraid.functions.text import format_number, symbols
from unbraid.model.constants import NamedConstant, recognise
from unbraid.model.expression import FACTOR_FORMS, Factor, Sum, Term

# The words that have a meaning of their own in a formula.
RESERVED_WORDS = frozenset({*FACTOR_FORMS, "sqrt", "abs", "sign", "pi"} - {""})
# A fraction that ends within this many decimal places may be written as a decimal.
_SHORT_DECIMAL = 4


class Power(NamedTuple):
    """A written base and its exponent. A base that is a sum or a product has no brackets yet."""

    base: str
    exponent: float = 1.0
    is_fitted: bool = False
    needs_brackets: bool = False

    @property
    def is_root(self) -> bool:
        return abs(self.exponent) == 0.5 and not self.is_fitted


class Notation:
    """Writes sums in the given names, as text that `Formula.parse` reads back."""

    pi, times = "pi", " "

    def __init__(self, names: Sequence[str], digits: int | None) -> None:
        self.names, self.digits = names, digits

    def number(self, value: float) -> str:
        return format_number(value, self.digits)

    def brackets(self, text: str) -> str:
        return f"({text})"

    def call(self, form: str, argument: str) -> str:
        return f"{form}({argument})"

    def raised(self, base: str, exponent: str) -> str:
        is_plain = exponent.replace(".", "").isdigit()
        return f"{base}^{exponent if is_plain else self.brackets(exponent)}"

    def ratio(self, above: list[Power], below: list[Power], is_outermost: bool) -> str:
        divisor = self.product(below) if len(below) == 1 else self.brackets(self.product(below))
        return f"{self.product(above)}{' / ' if is_outermost else '/'}{divisor}"

    def of_sum(self, terms: Sum, is_outermost: bool = False) -> str:
        """Return a sum as text. The fraction bars of an outermost sum have space around them."""
        return " ".join(self.signed_terms(terms, is_outermost))

    def of_constant(self, value: float) -> str:
        """Return an exact number by its name if it has one, and otherwise as a decimal."""
        return self.of_sum((Term(value, (0.0,) * len(self.names)),))

    def signed_terms(self, terms: Sum, is_outermost: bool) -> list[str]:
        """Return each term with its sign, beginning with a positive term if there is one."""
        shown = [term for term in terms if term.coefficient]
        first = next((i for i, term in enumerate(shown) if term.coefficient > 0), 0)
        texts: list[str] = []
        for term in shown[first : first + 1] + shown[:first] + shown[first + 1 :]:
            is_alone = len(shown) == 1 and term.coefficient > 0
            size = self._quotient(list(self._powers(term)), is_outermost, is_alone)
            signs = ("+ ", "- ") if texts else ("", "-")
            texts.append(signs[bool(term.coefficient < 0)] + size)
        return texts or ["0"]

    def product(self, powers: list[Power], is_alone: bool = False) -> str:
        """Return a product of positive powers. A sum that stands alone needs no brackets."""
        if is_alone and len(powers) == 1 and powers[0].exponent == 1:
            return powers[0].base
        texts = list(map(self._power, powers)) or ["1"]
        for k in range(1, len(texts)):
            # A name before a bracket would be read as a function.
            if texts[k][0] == "(" and texts[k - 1] in (*self.names, self.pi):
                texts[k] = f"* {texts[k]}"
        return self.times.join(texts)

    def _power(self, power: Power) -> str:
        base = self.brackets(power.base) if power.needs_brackets else power.base
        exponent = self.number(power.exponent)
        if not power.is_fitted and power.exponent % 1:
            exponent = self.of_constant(power.exponent)
        return base if exponent == "1" else self.raised(base, exponent)

    def _quotient(self, powers: list[Power], is_outermost: bool, is_alone: bool) -> str:
        """Return a product of powers, with all its square roots as one."""
        if roots := [power for power in powers if power.is_root]:
            sign = -1 if all(root.exponent < 0 for root in roots) else 1
            inside = [root._replace(exponent=2 * sign * root.exponent) for root in roots]
            root = Power(self.call("sqrt", self._quotient(inside, False, True)), sign)
            powers = [
                root if p is roots[-1] else p for p in powers if not p.is_root or p is roots[-1]
            ]
        above = [power for power in powers if power.exponent > 0]
        below = [power._replace(exponent=-power.exponent) for power in powers if power.exponent < 0]
        return self.ratio(above, below, is_outermost) if below else self.product(above, is_alone)

    def _powers(self, term: Term) -> Iterator[Power]:
        """Yield the powers whose product is the term without its sign."""
        yield from self._coefficient(abs(term.coefficient), term.is_fitted)
        for k, (name, exponent) in enumerate(zip(self.names, term.powers, strict=True)):
            if exponent:
                yield Power(name, exponent, k in term.fitted_powers)
        yield from (self._factor(factor) for factor in term.factors if factor.power)

    def _coefficient(self, size: float, is_fitted: bool) -> Iterator[Power]:
        constant = None if is_fitted else recognise(size)
        if constant is None or self._reads_better_as_decimal(constant, size):
            if self.number(size) != "1":
                yield Power(self.number(size))
            return
        order = 0.5 if constant.is_root else 1.0
        for whole, exponent in ((constant.numerator, order), (constant.denominator, -order)):
            if constant.is_root and math.isqrt(whole) ** 2 == whole:
                whole, exponent = math.isqrt(whole), 2 * exponent
            if whole != 1:
                yield Power(str(whole), exponent)
        if constant.pi_power:
            yield Power(self.pi, order * constant.pi_power)

    def _reads_better_as_decimal(self, constant: NamedConstant, size: float) -> bool:
        """Return whether a fraction, such as 18/5 or 7/10, is a decimal that is written in full."""
        is_plain = not (constant.pi_power or constant.is_root) and constant.denominator % 5 == 0
        return is_plain and round(size, _SHORT_DECIMAL) == size == float(
            format_number(size, self.digits)
        )

    def _factor(self, factor: Factor) -> Power:
        argument = self.of_sum(factor.argument)
        base = self.call(factor.form, argument) if factor.form else argument
        needs_brackets = not factor.form and argument not in self.names
        return Power(base, factor.power, factor.is_fitted, needs_brackets)


def format_formulas(
    sums: Sequence[Sum], inputs: Sequence[str], outputs: Sequence[str], digits: int | None
) -> list[str]:
    """Return an equation for each output, in which ambiguous names are quoted."""
    names = symbols([*inputs, *outputs], functions=RESERVED_WORDS)
    notation = Notation(names[: len(inputs)], digits)
    pairs = zip(names[len(inputs) :], sums, strict=True)
    return [f"{name} = {notation.of_sum(terms, is_outermost=True)}" for name, terms in pairs]
