"""How errors and other figures are written in summaries and notes."""

import math

from unbraid.verdict.terms import ERROR_FLOOR


def error_text(error: float) -> str:
    """Format a relative error: in percent where that is short, and else as a power of ten."""
    if 1e-3 <= error < 10:
        return percent_text(error)
    return f"< {ERROR_FLOOR:.0e}" if error < ERROR_FLOOR else f"{error:.1e}"


def percent_text(error: float) -> str:
    """Format a relative error in percent, to two or three significant digits."""
    if not math.isfinite(error):
        return "infinite"
    if error < ERROR_FLOOR:
        return f"< {100 * ERROR_FLOOR:.0e}%"
    return f"{amount_text(100 * error, 2 if error < 1 else 3)}%"


def amount_text(amount: float, digits: int = 3) -> str:
    """Format a number to `digits` significant digits, without an exponent if it is moderate."""
    text = f"{amount:#.{digits}g}"
    if 10 ** (digits - 1) <= float(text) < 1e6:
        return f"{float(text):.0f}"
    return text if amount else "0"


def condition_text(condition: float) -> str:
    """Format a condition number to two significant digits. NaN means that it is unknown."""
    if not math.isfinite(condition):
        return "unknown" if math.isnan(condition) else "infinite"
    text = f"{condition:.2g}"
    return f"{float(text):g}" if 99.5 <= condition < 1e4 else text


def interval_text(low: float, high: float) -> str:
    """Format an interval with enough digits to show its width."""
    level = max(abs(low), abs(high))
    digits = 3 + (max(0, int(math.log10(level / (high - low)))) if high > low else 0)
    digits = max(digits, len(f"{level:.0f}")) if level < 1e6 else digits
    return f"[{low:.{digits}g}, {high:.{digits}g}]"
