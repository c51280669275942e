"""Tests that tell names from units, and a header of numbers from a row of data."""

import math
import re
from collections.abc import Sequence
from itertools import pairwise

from unbraid.io.tables import cells

REMARK = re.compile(r"(?i).*(?:remark|comment|note|description|name|date|file|stamp)s?")
_PREFIX = "[pnµμumcdhkMG]"
_SYMBOLS = "[msgNVAWJKCFHTLSlh]|Pa|Hz|Nm|Wb|Wh|Ah|VA|eV|Ω|[Oo]hms?|mol|rad|bar[ag]?|cal|Sv|Gy|Bq|St"
_WORDS = """deg(?:rees?)?[ _]?[CFKR]? °[CFK]? º[CF]? ℃ ℉ % ‰ rpm rps revs? min mins secs? msec hrs?
    hours? days? years? minutes? psi[agd]? ksi atm torr mmhg inhg ft feet in inch(?:es)? mils? yd
    miles? lb[fms]? kips? oz tons? tonnes? slugs? gal gpm cfm sccm slpm lpm cc hp bhp btu db[amv]?
    mph kph kmh fps kts? knots? pp[mb] pct percent counts? volts? amps? amperes? watts? joules?
    newtons? pascals? kelvin celsius fahrenheit hertz radians? (?:milli|micro)?seconds? lux lm cd
    (?:milli|centi|kilo|micro)?(?:met(?:er|re)|gram|lit(?:er|re))s? microns? (?:micro)?strain
    [kmg]?pa [kmg]?hz kg kn kw kwh mm cm km pixels? px usd eur € \\$ cp pu a\\.u\\. dimensionless
    unitless float(?:32|64)? double real int(?:eger|32|64)? numeric bool(?:ean)? string"""
_WORD = "|".join(re.sub(r"\[ _", r"[\\x20_", _WORDS).split())
_FACTOR = rf"(?:{_PREFIX}?(?:{_SYMBOLS})|(?i:{_WORD}))(?:(?:\^|\*\*)?-?[0-9]|[⁻¹²³]{{1,2}})?"
_UNIT = re.compile(rf"[\[(].*[\])]|[-1]|(?:1/|/)?{_FACTOR}(?:(?:[/*·.\- ]\(?| per )?{_FACTOR}\)?)*")
# Quantities go by such names more often than units do: T, m, L2.
_SYMBOL_OR_NAME = re.compile(r"[A-Za-z][0-9]?")
_LONGEST_UNIT = 20


def _is_unit(text: str) -> bool:
    return (len(text) < _LONGEST_UNIT or text[0] in "[(") and bool(_UNIT.fullmatch(text))


def are_units(row: Sequence[object]) -> bool:
    """Return whether every cell is a unit, a dash or empty."""
    filled = [text for text in map(cells.as_name, row) if text not in ("", "-")]
    kinds = set(map(cells.kind, filled))
    return all(map(_is_unit, filled)) and "missing" not in kinds and (not filled or "text" in kinds)


def unit_share(row: Sequence[object]) -> float:
    """Return the share of the filled cells that are units. A lone letter counts for half."""
    texts = [text for text in map(cells.as_name, row) if text]
    units = [0.5 if _SYMBOL_OR_NAME.fullmatch(text) else 1 for text in texts if _is_unit(text)]
    return sum(units) / max(len(texts), 1)


def is_subheading(lower: Sequence[object], upper: Sequence[object]) -> bool:
    """Return whether the `lower` row annotates the `upper` one, as units annotate names."""
    texts = [text for text in map(cells.as_name, lower) if text]
    if are_units(lower) or len(set(texts)) < len(texts) or any(t[0] in "[(" for t in texts):
        return True
    plain = [text for text in texts if _is_unit(text) and not _SYMBOL_OR_NAME.fullmatch(text)]
    return bool(plain) and unit_share(lower) >= unit_share(upper) + 1 / 3


def without_repeat_suffixes(row: Sequence[object]) -> list[object]:
    """Undo pandas' renaming of repeated numbers: 0, 1, 0.1, 1.1 becomes 0, 1, 0, 1."""
    texts, stems = list(map(str, row)), [str(cell).partition(".")[0] for cell in row]
    renamed = [f"{s}.{n}" if (n := stems[:k].count(s)) else s for k, s in enumerate(stems)]
    return list[object](stems) if texts == renamed != stems else list(row)


def is_counting(row: Sequence[object]) -> bool:
    """Return whether the cells count up from 0 or 1, perhaps starting again from there."""
    if not row or not all(map(cells.is_whole, row)):
        return False
    numbers = [cells.value(cell, ".") or 0 for cell in row]
    steps = all(b in (a + 1, numbers[0]) for a, b in pairwise(numbers))
    return numbers[0] in (0, 1) and steps and (len(set(numbers)) > 1 or numbers == [0])


def is_far_outside(cell: object, column: Sequence[object]) -> bool:
    """Return whether the cell lies outside the column's range by more than that range's width."""
    mark = "," if "," in map(cells.evident_mark, column) else "."
    values = (cells.value(other, mark) for other in column)
    numbers = [x for x in values if x is not None and not math.isnan(x)]
    if (value := cells.value(cell, mark)) is None or len(numbers) < 3:
        return False
    low, high = min(numbers), max(numbers)
    return not 2 * low - high <= value <= 2 * high - low
