"""Reads cells of dates, times of day and durations as seconds."""

import re
from collections.abc import Sequence
from datetime import date
from typing import Literal, NamedTuple

import numpy as np

from unbraid.io.tables import cells
from unbraid.numerics.linalg import Array

Kind = Literal["dates", "times of day", "durations"]

_DAY = 86400
_CLOCK = re.compile(
    r"(?i)(?<![0-9:+])([0-9]{1,6}):([0-5]?[0-9])(?::([0-6]?[0-9]))?(?:[.,:]([0-9]+))?"
    r" ?(?:([ap])\.?m\.?)? ?(?:[a-z]{1,5})? ?(?:([-+])([0-9]{1,2}):?([0-9]{2})?)?(?: [a-z]{3,5})?"
    r"(?![0-9])"
)
# As in 20240131T235900, and in 2024-01-31T23, which is how NumPy writes hours.
_PACKED = re.compile(
    r"([0-9]{4})-?([01][0-9])(?:-?([0-3][0-9])(?:[T_ ]?([0-9]{2})([0-9]{2})?([0-9]{2})?(Z)?)?)?"
)
_QUARTER = re.compile(r"(?i)([0-9]{4})[- ]?Q([1-4])|Q([1-4])[- /]?([0-9]{4})")
_DAYS = re.compile(r"(-?[0-9]{1,9}) days?,? ?\+?")
_UNITS = {
    r"n(?:s|anoseconds?)": 1e-9,
    r"[uµ]s|microseconds?": 1e-6,
    r"m(?:s|illiseconds?)": 1e-3,
    r"s|secs?|seconds?": 1.0,
    r"mins?|minutes?": 60.0,
    r"h|hrs?|hours?": 3600.0,
    r"days?": _DAY,
    r"weeks?": 7 * _DAY,
}
_DURATION = re.compile(
    rf"(-?[0-9]+(?:[.,][0-9]+)?(?:e[-+]?[0-9]+)?) ?(?:{'|'.join(f'({u})' for u in _UNITS)})"
)
# The Parquet reader writes a period of pandas so, with its number.
_PERIOD = re.compile(r"period (-?[0-9]+)")
_WEEKDAY = re.compile(r"(?i)^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_FIELD = re.compile(r"([0-9]+)(?:st|nd|rd|th)?|([^\W\d_]{3,})")
# How their names begin in English, German, French and Spanish.
_MONTHS = re.compile(
    r"(?i)(jan|jän|ene)|(f[eé][bv])|(m[aä]r|mrz)|(a[pvb]r)|(ma[iy])|(jun|juin)|(jul|juil)"
    r"|(aug|ao[uû]|ago)|(sep)|(o[ck]t)|(nov)|(d[eé][cz]|dic)"
)
# Spreadsheets count from this day, and a duration of over a day shows as a date soon after.
_SHEET_EPOCH = date(1899, 12, 31).toordinal()
# A year of two digits is in this century below this, as in POSIX.
_PIVOT = 69
# Cells from which a column is first judged, and the share of all that must be readable.
_SAMPLE, _READABLE = 20, 0.9


class Moments(NamedTuple):
    kind: Kind
    # Seconds for each row, NaN where unknown, under each order of day and month that is possible.
    readings: dict[str, Array]
    unread: list[int]  # the rows that are neither empty nor readable


def moments(column: Sequence[object]) -> Moments | None:
    """The column as times, or None if it holds something else."""
    head = [text for text in map(_text, column[: 50 * _SAMPLE]) if text][:_SAMPLE]
    return _moments(list(map(_text, column))) if _moments(head, 0.5) else None


def _text(cell: object) -> str:
    text = cell.text if isinstance(cell, cells.Moment) else str(cell)
    absent = text in ("NaT", "period None") or (len(text) < 8 and cells.kind(cell) == "missing")
    return "" if absent else text.removesuffix(".0") if isinstance(cell, float) else text


def _moments(texts: list[str], share: float = _READABLE) -> Moments | None:
    filled = np.array(list(map(bool, texts)), bool)
    if not filled.any():
        return None
    days, within = zip(*map(_parted, texts), strict=True)
    seconds, distinct = np.array(within), set(days) - {""}
    dated = np.array(list(map(bool, days)))
    if 2 * dated.sum() <= filled.sum() and not any("1900" in day for day in distinct):
        plain = any(_CLOCK.match(text) for text in texts[:_SAMPLE])
        kind: Kind = "times of day" if plain else "durations"
        readings = {"": np.where(dated | ~filled, np.nan, seconds)}
    else:
        kind, readings = "dates", {}
        for order in ("dmy", "mdy", "ymd"):
            known = {day: _ordinal(day, order) for day in distinct}
            known[""] = _SHEET_EPOCH if _SHEET_EPOCH + 1 in known.values() else np.nan
            ordinals = np.where(filled, [known[day] for day in days], np.nan)
            # Counted from a day nearby, the seconds keep their small fractions.
            values = (ordinals - np.nan_to_num(np.fmin.reduce(ordinals))) * _DAY + seconds
            if not any(np.array_equal(values, seen, equal_nan=True) for seen in readings.values()):
                readings[order] = values
    counts = {order: np.isfinite(values).sum() for order, values in readings.items()}
    if (most := max(counts.values())) < share * filled.sum():
        return None
    readings = {order: values for order, values in readings.items() if counts[order] == most}
    unread = filled & np.isnan(next(iter(readings.values())))
    return Moments(kind, readings, np.flatnonzero(unread).tolist())


def _parted(text: str) -> tuple[str, float]:
    """What may be a date, and the seconds that the rest adds to it in universal time."""
    if match := _PACKED.fullmatch(text):
        year, month, day, hours, minutes, rest = (int(part or 0) for part in match.groups()[:6])
        valid = hours < 24 and max(minutes, rest) < 60
        within = 3600.0 * hours + 60 * minutes + rest if valid else np.nan
        return f"{year:04}-{month}-{day if match[3] else 1}", within
    if match := _CLOCK.search(text):
        hours, minutes, rest = (int(part or 0) for part in match.groups()[:3])
        if match[5]:
            hours = hours % 12 + 12 * (match[5].lower() == "p")
        seconds = 3600 * hours + 60 * minutes + rest
        # A fraction after two fields shows that they are minutes and seconds.
        seconds = seconds // 60 if match[4] and not match[3] else seconds
        if match[6]:
            seconds -= int(match[6] + "1") * (3600 * int(match[7]) + 60 * int(match[8] or 0))
        day_text = (text[: match.start()].rstrip("T_ ,-") + " " + text[match.end() :]).strip()
        if whole := _DAYS.fullmatch(day_text):
            day_text, seconds = "", seconds + _DAY * int(whole[1])
        return day_text, seconds + float(f"0.{match[4] or 0}")
    if match := _DURATION.fullmatch(text):
        unit = list(_UNITS.values())[(match.lastindex or 0) - 2]
        return "", float(match[1].replace(",", ".")) * unit
    if match := _PERIOD.fullmatch(text):
        return "", float(match[1])
    return text, 0.0


def _ordinal(text: str, order: str) -> float:
    """The number of the day, or NaN. `order` decides only what the text leaves open."""
    if match := _QUARTER.fullmatch(text):
        text = f"{match[1] or match[4]}-{3 * int(match[2] or match[3]) - 2}"
    text = _WEEKDAY.sub("", text)
    fields = _FIELD.findall(text)
    numbers = [number for number, _ in fields if number]
    names = [_MONTHS.match(word) for _, word in fields if word]
    plain = not _FIELD.sub("", text).strip(" ,./-") and cells.kind(text) == "text"
    if not plain or len(fields) not in (2, 3) or len(names) > 1 or None in names:
        return np.nan
    if any(len(number) not in (1, 2, 4) for number in numbers):
        return np.nan
    if len(numbers[0]) == 4:
        order = "ymd"
    elif len(numbers[-1]) == 4 and order == "ymd":
        order = "dmy"
    elif len(numbers[-1]) != 4 and len(fields) == 2 and not names:
        return np.nan
    order = order.replace("d", "") if len(fields) == 2 else order
    found = dict(zip(order.replace("m", "") if names else order, numbers, strict=True))
    if len(found["y"]) == 1:
        return np.nan
    year = int(found["y"])
    year += 0 if len(found["y"]) == 4 else 2000 if year < _PIVOT else 1900
    month = names[0].lastindex or 0 if names and names[0] else int(found["m"])
    try:
        return date(year, month, int(found.get("d", 1))).toordinal()
    except ValueError:
        return np.nan
