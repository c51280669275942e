"""Exact rational arithmetic on sparse polynomials, so that terms cancel exactly."""

from fractions import Fraction

from unbraid import limits

Monomial = tuple[tuple[str, int], ...]
Terms = dict[Monomial, Fraction]


class TooLarge(Exception):
    """An expansion exceeded a size limit. The caller adds the position in the text."""


def constant(value: Fraction) -> Terms:
    """Return the terms of a constant polynomial. Zero has no terms."""
    return {(): value} if value else {}


def as_constant(terms: Terms) -> Fraction | None:
    """Return the value of a constant polynomial, or None if `terms` holds a variable."""
    return None if any(terms) else terms.get((), Fraction(0))


def accumulate(total: Terms, monomial: Monomial, coefficient: Fraction) -> None:
    """Add one term to `total` in place, and remove the monomial if it cancels."""
    value = total[monomial] + coefficient if monomial in total else coefficient
    if value:
        total[monomial] = _require_short(value)
    else:
        total.pop(monomial, None)


def negate(terms: Terms) -> Terms:
    return {monomial: -coefficient for monomial, coefficient in terms.items()}


def multiply(left: Terms, right: Terms) -> Terms:
    product: Terms = {}
    for a, x in left.items():
        for b, y in right.items():
            accumulate(product, _multiply_monomials(a, b), x * y)
    return product


def raise_to(base: Terms, exponent: int) -> Terms:
    """Return `base` to a whole power of at least 0, or raise `TooLarge`."""
    if exponent > limits.POWER:
        raise TooLarge(f"a power may be at most {limits.POWER}")
    if exponent == 0:
        return constant(Fraction(1))
    if len(base) <= 1:
        if any((_bits(c) - 1) * exponent > limits.COEFFICIENT_BITS for c in base.values()):
            raise TooLarge("a coefficient here has too many digits")
        return {
            _multiply_monomials(
                (), tuple((name, k * exponent) for name, k in monomial)
            ): _require_short(c**exponent)
            for monomial, c in base.items()
        }
    result = base
    for _ in range(exponent - 1):
        result = multiply(result, base)
    return result


def _multiply_monomials(a: Monomial, b: Monomial) -> Monomial:
    powers = dict(a)
    for name, k in b:
        powers[name] = powers.get(name, 0) + k
        if powers[name] > limits.POWER:
            raise TooLarge(f"the power of {name} may be at most {limits.POWER}")
    return tuple(sorted(powers.items()))


def _bits(value: Fraction) -> int:
    return max(value.numerator.bit_length(), value.denominator.bit_length())


def _require_short(value: Fraction) -> Fraction:
    """Return `value`, or raise `TooLarge` if its numerator or denominator has too many bits."""
    if _bits(value) > limits.COEFFICIENT_BITS:
        raise TooLarge("a coefficient here has too many digits")
    return value
