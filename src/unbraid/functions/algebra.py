"""Exact arithmetic on sparse polynomials, so that what cancels on paper cancels here."""

import math
from fractions import Fraction

Monomial = tuple[tuple[str, int], ...]
Terms = dict[Monomial, Fraction]

# The limits below turn an expansion that would run for minutes into a prompt refusal.
MAX_EXPONENT = 1000
MAX_PRODUCTS = 3_000_000
MAX_BITS = 20_000


class TooLarge(Exception):
    """An expansion passed a limit. The parser adds the place."""


def constant(value: Fraction) -> Terms:
    return {(): value} if value else {}


def as_constant(terms: Terms) -> Fraction | None:
    """The value, or None if `terms` holds a variable."""
    return None if any(terms) else terms.get((), Fraction(0))


def accumulate(total: Terms, monomial: Monomial, coefficient: Fraction) -> None:
    value = total[monomial] + coefficient if monomial in total else coefficient
    if value:
        total[monomial] = _bounded(value)
    else:
        total.pop(monomial, None)


def negated(terms: Terms) -> Terms:
    return {monomial: -coefficient for monomial, coefficient in terms.items()}


def multiply(left: Terms, right: Terms) -> Terms:
    _afford(len(left) * len(right))
    product: Terms = {}
    for a, x in left.items():
        for b, y in right.items():
            accumulate(product, _merged(a, b), x * y)
    return product


def raise_to(base: Terms, exponent: int) -> Terms:
    if exponent > MAX_EXPONENT:
        raise TooLarge(f"a power may be at most {MAX_EXPONENT}")
    if exponent == 0:
        return constant(Fraction(1))
    if len(base) <= 1:
        return {
            _merged((), tuple((name, k * exponent) for name, k in monomial)): _bounded(c**exponent)
            for monomial, c in base.items()
        }
    variables = len({name for monomial in base for name, _ in monomial})
    degree = max(sum(k for _, k in monomial) for monomial in base)
    # Two bounds on the number of terms in all the lower powers together.
    lower_terms = min(
        math.comb(len(base) + exponent - 1, exponent - 1),
        exponent * math.comb(variables + degree * (exponent - 1), variables),
    )
    _afford(lower_terms * len(base))
    result = base
    for _ in range(exponent - 1):
        result = multiply(result, base)
    return result


def _merged(a: Monomial, b: Monomial) -> Monomial:
    powers = dict(a)
    for name, k in b:
        powers[name] = powers.get(name, 0) + k
        if powers[name] > MAX_EXPONENT:
            raise TooLarge(f"the power of {name} may be at most {MAX_EXPONENT}")
    return tuple(sorted(powers.items()))


def _afford(products: int) -> None:
    if products > MAX_PRODUCTS:
        raise TooLarge(f"this is too large to expand: it takes over {MAX_PRODUCTS:,} products")


def _bounded(value: Fraction) -> Fraction:
    if max(value.numerator.bit_length(), value.denominator.bit_length()) > MAX_BITS:
        raise TooLarge("a coefficient here has too many digits")
    return value
