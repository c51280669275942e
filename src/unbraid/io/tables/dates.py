"""The parsing of dates, times of day and durations as seconds."""

import re
from collections.abc import Sequence
from datetime import date
from typing import Literal, NamedTuple

import numpy as np

from unbraid.dynamics.data.clock import DAY
from unbraid.io.tables import cells
from unbraid.numerics.linalg import Array

Kind = Literal["dates", "times of day", "durations"]

_CLOCK = re.compile(
    r"(?i)(?<![0-9:+])([0-9]{1,6}):([0-5]?[0-9])(?::([0-6]?[0-9]))?(?:[.,:]([0-9]+))?"
    r" ?(?:([ap])\.?m\.?)? ?([a-z]{1,5})? ?(?:([-+])([0-9]{1,2}):?([0-9]{2})?)?(?: [a-z]{3,5})?"
    r"(?![0-9])"
)
# The forms of ISO 8601: a day of a month, of a week or of a year, and a time with a zone.
_ISO = re.compile(
    r"(?a)(?:(\d{4})-?(?:([01]\d)(?:-?([0-3]\d))?|W(\d\d)(?:-?(\d))?|(\d{3})))?"
    r"(?:(?(1)[Tt_ ]?|T)(\d\d)(?::?(\d\d))?(?::?(\d\d))?(?:[.,](\d+))?"
    r"(?:[Zz]|([-+])(\d\d):?(\d\d)?)?)?"
)
_ISO_DURATION = re.compile(
    "P(?:#W)?(?:#D)?(?:T(?:#H)?(?:#M)?(?:#S)?)?".replace("#", "([0-9]+(?:[.,][0-9]+)?)")
)
# Dates that are written as one number, and how to spell them out.
_PACKED = {
    r"(?:19|20)\d{6}(?:\d\d){0,3}(?:\.\d+)?": r"\g<0>",
    r"\d{12}": r"20\g<0>",
    r"((?:19|20)\d\d)(\d\d)": r"\1-\2",
    r"(\d\d?)(\d\d)((?:19|20)\d\d|\d\d)": r"\1/\2/\3",
}
# Patterns of unusual spellings, and the replacements that make them standard.
_RESPELT = {
    r"(?<=[a-zA-Z/]\d{4}):|(?<=[a-zA-Z]\d\d):(?=\d+:\d+:)": " ",
    r"^(\d{4})[-:]?(\d\d)[-:]?(\d\d)[T_ :-](\d\d)([-.:]?)(\d\d)\5(\d\d)$": r"\1\2\3T\4\6\7",
    r"^([A-Za-z]{3} +\d\d?) (?=\d+:[\d:.]+$)": r"\1 2000 ",
    r"\[[\w/]+\]$|(?<=^P)0+Y(?:0+M)?": "",
}
# Zones that are an hour ahead of the one that the same place has in winter.
_SUMMER = re.compile(r"[A-Z]{1,2}DT|[CEMW]ES[TZ]|OESZ|BST")
_QUARTER = re.compile(r"(?i)([0-9]{4})[- ]?Q([1-4])|Q([1-4])[- /]?([0-9]{4})")
_DAYS = re.compile(r"(-?[0-9]{1,9}) days?,? ?\+?")
_UNITS = {
    r"n(?:s|anoseconds?)": 1e-9,
    r"[uµ]s|microseconds?": 1e-6,
    r"m(?:s|illiseconds?)": 1e-3,
    r"s|secs?|seconds?": 1.0,
    r"mins?|minutes?": 60.0,
    r"h|hrs?|hours?": 3600.0,
    r"days?": DAY,
    r"weeks?": 7 * DAY,
}
_DURATION = re.compile(
    rf"(-?[0-9]+(?:[.,][0-9]+)?(?:e[-+]?[0-9]+)?) ?(?:{'|'.join(f'({u})' for u in _UNITS)})"
)
# The Parquet reader writes a period of pandas so, with its number.
_PERIOD = re.compile(r"period (-?[0-9]+)")
_WEEKDAY = re.compile(r"(?i)^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_FIELD = re.compile(r"([0-9]+)(?:st|nd|rd|th)?|([^\W\d_]{3,})")
# How the names of the months begin in English, German, French and Spanish.
_MONTHS = re.compile(
    r"(?i)(jan|jän|ene)|(f[eé][bv])|(m[aä]r|mrz)|(a[pvb]r)|(ma[iy])|(jun|juin)|(jul|juil)"
    r"|(aug|ao[uû]|ago)|(sep)|(o[ck]t)|(nov)|(d[eé][cz]|dic)"
)
# A two-digit year below this is 20xx, and any other is 19xx, as in POSIX.
_PIVOT = 69
# Cells from which a column is first judged, and the share of all that must be readable.
_SAMPLE, _READABLE = 20, 0.9


class ParsedTimes(NamedTuple):
    """A column of dates, times of day or durations, in seconds."""

    kind: Kind
    # Seconds for each row, NaN where unknown, under each order of day and month that is possible.
    readings: dict[str, Array]
    unread: list[int]  # the rows that are neither empty nor readable


def parse_times(column: Sequence[object]) -> ParsedTimes | None:
    """Return the column parsed as times, or None if it holds something else."""
    head = [text for text in map(_cell_text, column[: 50 * _SAMPLE]) if text][:_SAMPLE]
    return _parse_texts(list(map(_cell_text, column))) if _parse_texts(head, 0.5) else None


def spell_packed_dates(column: Sequence[object] | Array, *, is_date: bool) -> list[str] | None:
    """Return numbers such as 20240131235900 as date strings, or None if they are not dates.

    `is_date` says that the column is named as a date, so that 202401 and 31012024 count too.
    """
    head = [*filter(None, map(_cell_text, column[: 50 * _SAMPLE]))]
    for form, spelling in [*_PACKED.items()][: None if is_date else 2]:
        fits = all(re.fullmatch(form, text) for text in head)
        if fits and _parse_texts([re.sub(form, spelling, text) for text in head], 1):
            return [re.sub(form, spelling, _cell_text(cell)) for cell in column]
    return None


def packed_clock_seconds(numbers: Array) -> Array:
    """Return times of day such as 235900 or 2359 in seconds, or other numbers unchanged."""
    hours, minutes, rest = numbers // 10_000, numbers // 100 % 100, numbers % 100
    if (numbers < 0).any() or (np.fmax(minutes, rest) >= 60).any() or (hours > 24).any():
        return numbers
    return (3600 * hours + 60 * minutes + rest) * (1 if (numbers > 2400).any() else 60)


def without_summer_time(seconds: Array) -> Array:
    """Remove the one-hour shifts of summer time from dates, given in seconds since a Sunday.

    Only shifts early on a Sunday count. A shift forward could be a gap, so it counts only if there
    is also a shift back, or if no other sample seems to be lost.
    """
    steps = np.diff(seconds)
    if not np.isfinite(steps).any() or not 0 < abs(step := np.nanmedian(steps)) <= 3600:
        return seconds
    shifts = np.where(np.abs(np.abs(steps - step) - 3600) < abs(step) / 10, steps - step, 0)
    shifts *= np.abs(seconds[1:] % (7 * DAY) - 2.5 * 3600) <= 1.5 * 3600
    is_whole = not (np.abs(steps - shifts - step) > abs(step) / 2).any()
    if not (shifts * step < 0).any() and not (is_whole and np.count_nonzero(shifts) == 1):
        return seconds
    return np.asarray(seconds - np.r_[0, np.cumsum(3600 * np.sign(np.nan_to_num(shifts)))])


def _cell_text(cell: object) -> str:
    text = cell.text if isinstance(cell, cells.Moment) else str(cell)
    absent = text in ("NaT", "period None") or (len(text) < 8 and cells.kind(cell) == "missing")
    return "" if absent else text.removesuffix(".0") if isinstance(cell, float) else text


def _parse_texts(texts: list[str], share: float = _READABLE) -> ParsedTimes | None:
    """Return the texts as times, or None if less than `share` of the filled ones can be parsed."""
    filled = np.array(list(map(bool, texts)), bool)
    if not filled.any():
        return None
    days, within = zip(*map(_split_date_and_time, texts), strict=True)
    seconds, distinct = np.array(within), set(days) - {""}
    dated = np.array(list(map(bool, days)))
    if 2 * dated.sum() <= filled.sum():
        plain = any(_CLOCK.match(text) or text[:1] == "T" for text in texts[:_SAMPLE])
        kind: Kind = "times of day" if plain else "durations"
        readings = {"": np.where(dated | ~filled, np.nan, seconds)}
    else:
        kind, readings = "dates", {}
        for order in ("dmy", "mdy", "ymd"):
            day_numbers = {day: _day_number(day, order) for day in distinct}
            day_numbers[""] = np.nan
            ordinals = np.where(filled, [day_numbers[day] for day in days], np.nan)
            # Counted from a Sunday nearby, the seconds keep their small fractions.
            values = (ordinals - np.nan_to_num(np.fmin.reduce(ordinals)) // 7 * 7) * DAY + seconds
            if not any(np.array_equal(values, seen, equal_nan=True) for seen in readings.values()):
                readings[order] = values
    counts = {order: np.isfinite(values).sum() for order, values in readings.items()}
    if (best_count := max(counts.values())) < share * filled.sum():
        return None
    readings = {order: values for order, values in readings.items() if counts[order] == best_count}
    unread = filled & np.isnan(next(iter(readings.values())))
    return ParsedTimes(kind, readings, np.flatnonzero(unread).tolist())


def _split_date_and_time(text: str) -> tuple[str, float]:
    """Return the part of a text that may be a date, and the rest as seconds in universal time."""
    if not (match := _ISO.fullmatch(text)):
        for form, spelling in _RESPELT.items():
            text = re.sub(form, spelling, text)
        match = _ISO.fullmatch(text)
    if text and match:
        return _iso_parts(match)
    if len(text) > 2 and (match := _ISO_DURATION.fullmatch(text.removeprefix("-"))):
        counts = [float(part.replace(",", ".")) for part in match.groups("0")]
        sign = -1 if text[0] == "-" else 1
        return "", sign * float(np.dot(counts, [7 * DAY, DAY, 3600, 60, 1]))
    if match := _CLOCK.search(text):
        hours, minutes, rest = (int(part or 0) for part in match.groups()[:3])
        if match[5]:
            hours = hours % 12 + (12 if match[5].lower() == "p" else 0)
        seconds: float = 3600 * hours + 60 * minutes + rest
        # A fraction after two fields shows that they are minutes and seconds.
        seconds = seconds // 60 if match[4] and not match[3] else seconds
        summer = 3600 if _SUMMER.fullmatch(match[6] or "") else 0
        seconds -= _zone_offset(*match.groups()[6:]) or summer
        day_text = (text[: match.start()].rstrip("T_ ,-+") + " " + text[match.end() :]).strip()
        if whole := _DAYS.fullmatch(day_text):
            day_text, seconds = "", seconds + DAY * int(whole[1])
        sign = -1 if text[: match.start()] == "-" else 1
        return day_text, sign * (seconds + float(f"0.{match[4] or 0}"))
    if match := _DURATION.fullmatch(text):
        unit = list(_UNITS.values())[(match.lastindex or 0) - 2]
        return "", float(match[1].replace(",", ".")) * unit
    if match := _PERIOD.fullmatch(text):
        return "", float(match[1])
    return text, 0.0


def _iso_parts(match: re.Match[str]) -> tuple[str, float]:
    """Return the date of an ISO 8601 match as text, and the seconds to add (NaN if invalid)."""
    year, month, day, week, weekday, ordinal, *clock, fraction = match.groups()[:10]
    hours, minutes, rest = (int(part or 0) for part in clock)
    last = 1 if clock[2] else 60 if clock[1] else 3600
    seconds = 3600 * hours + 60 * minutes + rest + last * float(f"0.{fraction or 0}")
    is_valid = seconds <= DAY and minutes < 60 and rest <= 60 and int(ordinal or 0) < 367
    if week:
        # The first week is the one with 4 January in it.
        day, monday = "4", -date(max(int(year), 1), 1, 4).weekday()
        seconds += DAY * (monday + 7 * (int(week) - 1) + int(weekday or 1) - 1)
    seconds += DAY * (int(ordinal or 1) - 1) - _zone_offset(*match.groups()[10:])
    return f"{year}-{month or 1}-{day or 1}" if year else "", seconds if is_valid else np.nan


def _zone_offset(sign: str | None, hours: str | None, minutes: str | None) -> int:
    return int(f"{sign or '+'}1") * (3600 * int(hours or 0) + 60 * int(minutes or 0))


def _day_number(text: str, order: str) -> float:
    """Return a date's Gregorian ordinal, or NaN. `order`, such as "dmy", settles ambiguity."""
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
    parts = dict(zip(order.replace("m", "") if names else order, numbers, strict=True))
    if len(parts["y"]) == 1:
        return np.nan
    year = int(parts["y"])
    year += 0 if len(parts["y"]) == 4 else 2000 if year < _PIVOT else 1900
    month = names[0].lastindex or 0 if names and names[0] else int(parts["m"])
    try:
        return date(year, month, int(parts.get("d", 1))).toordinal()
    except ValueError:
        return np.nan
