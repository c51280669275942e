"""Numbers and sums as text."""

from collections.abc import Iterable
from fractions import Fraction
from typing import Any

# A decimal of up to this many characters reads better than a fraction.
_BRIEF = 8

_SMALL_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega"
)
# The letters for which LaTeX has a command.
GREEK = frozenset(
    f"{_SMALL_GREEK} Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega".split()
)


def number(value: float | Fraction, digits: int | None) -> str:
    """A float to that many significant digits, or in full for None. Exact numbers stay exact."""
    if isinstance(value, int | Fraction):
        decimal = number(float(value), None)
        brief = len(decimal) <= max(_BRIEF, len(str(value))) and Fraction(decimal) == value
        return decimal if brief else str(value)
    if digits is None:
        return repr(float(value) + 0.0).removesuffix(".0")
    # Rounding in two steps keeps the last bits from deciding a tie such as 0.1953125.
    settled = float(f"{value:.{digits + 3}g}") + 0.0
    return f"{settled:.{digits}g}"


def power(base: str, exponent: int) -> str:
    return "" if exponent == 0 else base if exponent == 1 else f"{base}^{exponent}"


def weighted_sum(terms: Iterable[tuple[Any, str]], digits: int | None, times: str) -> str:
    """(coefficient, symbol) pairs as a sum. Only exact zeros are left out."""
    parts: list[str] = []
    for coefficient, symbol in terms:
        if coefficient == 0:
            continue
        size = number(abs(coefficient), digits)
        size = f"({size})" if symbol and "/" in size else size
        body = size if not symbol else symbol if size == "1" else f"{size}{times}{symbol}"
        if parts:
            parts.append(f"- {body}" if coefficient < 0 else f"+ {body}")
        else:
            parts.append(f"-{body}" if coefficient < 0 else body)
    return " ".join(parts) or "0"


def powers_of(variable: str, coefficients: Iterable[Any], digits: int | None) -> str:
    """A polynomial in one variable, highest power first. `coefficients` start at the constant."""
    terms = [(c, power(variable, k)) for k, c in enumerate(coefficients)]
    return weighted_sum(reversed(terms), digits, " ")


def counted(count: int, noun: str) -> str:
    """'1 branch', '2 branches'."""
    return f"{count} {noun if count == 1 else plural(noun)}"


def plural(noun: str) -> str:
    return noun + ("es" if noun.endswith("ch") else "s")


def listing(items: Iterable[str], most: int = 20) -> str:
    """With commas. Of too many, only the first few and the last are shown."""
    every = list(items)
    if len(every) <= most:
        return ", ".join(every)
    return f"{', '.join(every[: most // 2])}, ..., {every[-1]} ({len(every):,} in all)"
