"""Numbers and sums as text."""

from collections.abc import Iterable


def number(value: float, digits: int | None) -> str:
    """`value` to that many significant digits, or in full for None."""
    if digits is None:
        return repr(float(value) + 0.0).removesuffix(".0")
    # Rounding in two steps keeps the last bits from deciding a tie such as 0.1953125.
    settled = float(f"{value:.{digits + 3}g}") + 0.0
    return f"{settled:.{digits}g}"


def power(base: str, exponent: int) -> str:
    return "" if exponent == 0 else base if exponent == 1 else f"{base}^{exponent}"


def weighted_sum(terms: Iterable[tuple[float, str]], digits: int | None, times: str) -> str:
    """(coefficient, symbol) pairs as a sum. Only exact zeros are left out."""
    parts: list[str] = []
    for coefficient, symbol in terms:
        if coefficient == 0:
            continue
        size = number(abs(coefficient), digits)
        body = size if not symbol else symbol if size == "1" else f"{size}{times}{symbol}"
        if parts:
            parts.append(f"- {body}" if coefficient < 0 else f"+ {body}")
        else:
            parts.append(f"-{body}" if coefficient < 0 else body)
    return " ".join(parts) or "0"


def counted(count: int, noun: str) -> str:
    """'1 branch', '2 branches'."""
    ending = "" if count == 1 else "es" if noun.endswith("ch") else "s"
    return f"{count} {noun}{ending}"
