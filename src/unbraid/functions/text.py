"""Formatting of numbers, names, sums and lists as text."""

import json
import re
from collections.abc import Container, Iterable
from fractions import Fraction
from typing import Any

# A decimal of up to this many characters reads better than a fraction.
_MAX_DECIMAL_LENGTH = 8

_SMALL_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega"
)
# The letters for which LaTeX has a command.
GREEK = frozenset(
    f"{_SMALL_GREEK} Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega".split()
)

_LAGGED = re.compile(r"(.*\S)(\(t(?:-[0-9]+)?\))")
# Brackets after a name hold its unit or its index, in which an operator does no harm.
_BRACKETED = re.compile(r"\([^()\[\]]*\)|\[[^()\[\]]*\]")
_OPERATOR = re.compile(
    r"[-+*/^=()\[\]±×÷·√∞¹²³"  # noqa: RUF001
    r"\u2070-\u207e"  # superscripts
    r"\u2010-\u2015\u2212-\u2219\u2044\u22c5\uff0a-\uff0f\uff1d]"  # other dashes, signs and dots
)
_QUOTE = re.compile('["“”]')
_WORD = re.compile(r"[^\s()\[\],+*/^-]+")


def format_number(value: float | Fraction, digits: int | None) -> str:
    """Format a float to `digits` significant digits, or in full for None. Fractions stay exact."""
    if isinstance(value, int | Fraction):
        decimal = format_number(float(value), None)
        brief = (
            len(decimal) <= max(_MAX_DECIMAL_LENGTH, len(str(value))) and Fraction(decimal) == value
        )
        return decimal if brief else str(value)
    if digits is None:
        return repr(float(value) + 0.0).removesuffix(".0")
    # Rounding in two steps keeps the last bits from deciding a tie such as 0.1953125.
    settled = float(f"{value:.{digits + 3}g}") + 0.0
    return f"{settled:.{digits}g}"


def split_lag(name: str) -> tuple[str, str]:
    """Split 'y(t-1)' into ('y', '(t-1)'). A name without a time gives (name, '')."""
    lagged = _LAGGED.fullmatch(name)
    return (lagged[1], lagged[2]) if lagged else (name, "")


def is_ambiguous(name: str, variables: Container[str] = (), functions: Container[str] = ()) -> bool:
    """Return whether `name` could be misread as a number or an expression in a formula."""
    if name != name.strip() or _QUOTE.search(name) or name.lower() in ("inf", "infinity", "nan"):
        return True
    # Some letters, such as the Chinese numerals, are numeric too, but begin ordinary words.
    if name[0] in ".,([" or (name[0].isnumeric() and not name[0].isalpha()):
        return True
    outside, removed = name, 1
    while removed:
        outside, removed = _BRACKETED.subn("", outside)
    if _OPERATOR.search(outside) or outside.strip() in functions:
        return True
    # A space is a product, so "a b" is clear only as long as a or b means nothing alone.
    words = _WORD.findall(name)
    return len(words) > 1 and all(word in variables or word[0].isdigit() for word in words)


def symbols(
    names: Iterable[str], beside: Iterable[str] = (), functions: Container[str] = ()
) -> list[str]:
    """Return the names as a formula shows them, with ambiguous ones in double quotes.

    `beside` and `functions` are the formula's other variables and its functions.

    >>> symbols(["speed [m/s]", "y(t-1)", "5", "5(t-1)", "a-b"])
    ['speed [m/s]', 'y(t-1)', '"5"', '"5"(t-1)', '"a-b"']
    """
    listed = list(names)
    variables = {*listed, *beside}
    return [
        json.dumps(stem, ensure_ascii=False) + lag
        if is_ambiguous(stem, variables, functions)
        else stem + lag
        for stem, lag in map(split_lag, listed)
    ]


def format_power(base: str, exponent: int) -> str:
    """Format base^exponent. An exponent of 1 gives the base, and 0 gives an empty string."""
    return "" if exponent == 0 else base if exponent == 1 else f"{base}^{exponent}"


def format_sum(terms: Iterable[tuple[Any, str]], digits: int | None, times: str) -> str:
    """Format (coefficient, symbol) pairs as a sum, leaving out only exact zeros."""
    parts: list[str] = []
    for coefficient, symbol in terms:
        if coefficient == 0:
            continue
        size = format_number(abs(coefficient), digits)
        size = f"({size})" if symbol and "/" in size else size
        body = size if not symbol else symbol if size == "1" else f"{size}{times}{symbol}"
        if parts:
            parts.append(f"- {body}" if coefficient < 0 else f"+ {body}")
        else:
            parts.append(f"-{body}" if coefficient < 0 else body)
    return " ".join(parts) or "0"


def format_polynomial(variable: str, coefficients: Iterable[Any], digits: int | None) -> str:
    """Format a univariate polynomial, highest power first. `coefficients` start at the constant."""
    terms = [(c, format_power(variable, k)) for k, c in enumerate(coefficients)]
    return format_sum(reversed(terms), digits, " ")


def format_count(count: int, noun: str) -> str:
    """Format a count with its noun, as in '1 branch' and '2 branches'."""
    return f"{count} {noun if count == 1 else plural(noun)}"


def plural(noun: str) -> str:
    return noun + ("es" if noun.endswith("ch") else "s")


def format_list(items: Iterable[str], max_items: int = 20) -> str:
    """Join items with commas. Past `max_items`, show half that many, the last and the count."""
    texts = list(items)
    if len(texts) <= max_items:
        return ", ".join(texts)
    return f"{', '.join(texts[: max_items // 2])}, ..., {texts[-1]} ({len(texts):,} in all)"


def format_duration(value: float, dt: float | None, unit: str) -> str:
    """Return a time in the units of `dt`, or in samples. Very many seconds become hours or days."""
    if abs(value) == float("inf"):
        return "infinite"
    if unit == "s" and abs(value) >= 1e4:
        value, unit = (value / 3600, "h") if abs(value) < 1e5 else (value / 86400, "days")
    return f"{float(f'{value:.4g}'):g} {unit or ('time units' if dt else 'samples')}"


def frequency_unit(dt: float | None, unit: str) -> str:
    """Return the unit of frequencies, given a sample time and its unit if they are known."""
    if dt is None:
        return "cycles per sample"
    return (
        "Hz" if unit == "s" else f"cycles per {'day' if unit == 'days' else unit or 'unit of time'}"
    )
