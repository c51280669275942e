"""Finds the titles, the header and the data among the rows of a text file or a sheet.

Whatever could be a row of data is taken as one, so that a fault in it is reported and not skipped.
"""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from unbraid.errors import InputError
from unbraid.functions.text import listing
from unbraid.io.tables import cells
from unbraid.io.tables.table import Table

# Rows at each end from which the width and the kinds of the columns are judged.
SAMPLE = 100
_UNIT = re.compile(
    r"|[\[(].*[\])]|[-1%]|(?:[°µμmkMGnc]?(?:[msgNVAWJKCFHTL]|Pa|Hz|Nm|Ohm|Ω|rad|deg|bar|rpm|mol"
    r"|min|sec|h|psi|ft|lbf?|in|dB|volts?|°"
    r"|mph|kts?|knots|degrees?|deg ?C|radians?|met(?:er|re)s?"
    r"|seconds?|newtons?)\^?-?[0-9²³]?[/*· ]?)+"
)
_FAILURE = re.compile(
    r"(?i)#.+|err(?:or)?s?|fail(?:ed|ure)?|timeout|diverged|crashed|overflow|invalid"
)
_PROSE = {"by", "the", "of", "on", "from", "with", "and", "for", "is", "at"}
_TOTAL = re.compile(r"(?i)(?:grand |sub)?(?:totals?|sum|summe|mean|average|avg|std|median|count):?")
_HEADER = "give the header's line, or 0 for none (--header, or header= in Python)"


class Row(NamedTuple):
    number: int
    cells: Sequence[object]  # without the empty ones at the end
    length: int  # with them
    comment: bool = False


def row_of(number: int, content: list[object], *, comment: bool = False) -> Row:
    length = len(content)
    while content and content[-1] == "":
        content.pop()
    return Row(number, content, length, comment)


def ends(rows: Sequence[Row]) -> Sequence[Row]:
    return rows if len(rows) <= 2 * SAMPLE else [*rows[:SAMPLE], *rows[-SAMPLE:]]


def usual(rows: Iterable[Row]) -> list[Row]:
    """Those with numbers that have the commonest length, by the count of their numbers."""
    weights, kept = Counter[int](), []
    for row in rows:
        if not row.comment and (count := sum(cells.kind(c) == "number" for c in row.cells)):
            weights[row.length] += count
            kept.append(row)
    length = max(weights, key=weights.__getitem__, default=0)
    return [row for row in kept if row.length == length]


def laid_out(rows: list[Row], header: int | None, unit: str) -> Table:
    blank, rows = [row for row in rows if not row.cells], [row for row in rows if row.cells]
    if not (typical := usual(ends(rows))):
        raise InputError("there are no rows of numbers" if rows else "it is empty")
    found = _Layout(rows, typical, unit)
    table = found.table(header)
    inner = [row for row in blank if table.rows[0] < row.number < table.rows[-1]]
    found.skipped(table, inner, "with only empty cells")
    return table


class _Layout:
    def __init__(self, rows: list[Row], typical: list[Row], unit: str) -> None:
        self.rows, self.typical, self.unit = rows, typical, unit
        self.width, self.room = max(len(row.cells) for row in typical), typical[0].length
        self.numeric = [
            column
            for column in range(self.width)
            if (kinds := self.kinds(typical, [column]))["number"] > kinds["text"]
        ]

    @staticmethod
    def kinds(rows: Iterable[Row], columns: Iterable[int]) -> Counter[str]:
        columns = list(columns)
        return Counter(cells.kind(r.cells[k]) for r in rows for k in columns if k < len(r.cells))

    def is_clean(self, row: Row) -> bool:
        kinds = self.kinds([row], self.numeric)
        fits = not row.comment and len(row.cells) <= self.width <= row.length
        return fits and not kinds["text"] and kinds["number"] >= min(2, len(self.numeric))

    def may_be_data(self, row: Row, *, after_header: bool) -> bool:
        kinds = Counter(map(cells.kind, (cell for cell in row.cells if cell != "")))
        if any(str(cell).startswith("#") for cell in row.cells):
            return True
        full = after_header or kinds.total() >= self.width
        return not kinds["text"] or kinds["number"] >= (1 if full else kinds["text"])

    def names(self, row: Row) -> list[str] | None:
        """The row as a header, if it has the width of one."""
        names = [cells.as_name(cell) for cell in row.cells]
        if len(names) == row.length == self.width - 1 and self.labelled():
            return ["", *names]
        indexed = not names[0] and all(names[1:]) and len(names) == self.width
        enough = indexed or sum(map(bool, names)) >= max(
            min(2, len(self.numeric)), len(self.numeric) / 2
        )
        if enough and len(names) <= self.room and row.length >= self.width:
            return names + [""] * (self.width - len(names))
        return None

    def labelled(self) -> bool:
        """Whether the first column holds labels, for which R writes no heading."""
        firsts = [row.cells[0] for row in self.typical[:SAMPLE]]
        numbers = [cells.value(cell, ".") for cell in firsts]
        counts = len(firsts) > 2 and numbers == [*range(1, len(firsts) + 1)]
        # Decimal commas that were split would leave only whole numbers.
        ids = all(map(cells.is_whole, firsts)) and len(set(firsts)) == len(firsts) > 1
        return (
            counts or 0 not in self.numeric or (ids and not all(map(self.is_whole, self.typical)))
        )

    def table(self, header: int | None) -> Table:
        first = next((at for at, row in enumerate(self.rows) if self.is_clean(row)), len(self.rows))
        at = self.given_header(header) if header else None
        at = self.found_header(first) if header is None else at
        start = 0 if at is None else at + 1
        while start < first and (
            self.rows[start].comment
            or _is_units(self.rows[start])
            or not self.may_be_data(self.rows[start], after_header=at is not None)
        ):
            start += 1
        if at is None and header is None:
            self.refuse_misfit_header(self.rows[:start])
        names = [""] * self.width if at is None else self.names(self.rows[at])
        assert names is not None
        table = Table(names, [], [], self.unit)
        table.preamble = " ".join(str(cell) for row in self.rows[:start] for cell in row.cells)
        if at is None:
            table.notes.append("There is no header, so the columns have no names.")
        self.skipped(table, self.rows[: start if at is None else at], "above the table")
        self.skipped(table, self.rows[start if at is None else at + 1 : start], "below the header")
        self.fill(table, self.rows[start:], None if at is None else self.rows[at])
        return table

    def given_header(self, number: int) -> int:
        at = next((at for at, row in enumerate(self.rows) if row.number == number), None)
        if at is None or self.names(self.rows[at]) is None:
            raise InputError(
                f"{self.unit} {number} cannot be the header: it does not have {self.width} names"
            )
        return at

    def found_header(self, first: int) -> int | None:
        words, mixed, comments = list[int](), list[int](), list[int]()
        for at, row in enumerate(self.rows[:first]):
            kinds = self.kinds([row], self.numeric)
            if not kinds["text"] or self.names(row) is None or _cannot_name(row):
                continue
            if not kinds["number"] or _is_units(row):
                (comments if row.comment else words).append(at)
            elif not row.comment and _could_name(row):
                mixed.append(at)
        for found in (words, comments):
            while len(found) > 1 and found[-2] == found[-1] - 1 and _is_below(self.rows[found[-1]]):
                found.pop()
        if words or not mixed:
            return max(words or comments) if words or comments else self.numbered_header(first)
        if all(map(self.is_whole, self.typical)):
            raise self.unclear(self.rows[mixed[-1]])
        return mixed[-1]

    def is_whole(self, row: Row) -> bool:
        return all(cells.is_whole(row.cells[k]) for k in self.numeric if k < len(row.cells))

    def numbered_header(self, first: int) -> int | None:
        """A data frame without names is saved under the header 0, 1, 2, ..."""
        if first == len(self.rows) or all(map(self.is_whole, self.typical)):
            return None
        names = [cells.as_name(cell) for cell in self.rows[first].cells]
        numbers = [str(k) for k in range(len(names) + 1)]
        if names == ["", *numbers[:-2]]:
            return first
        others = [row for row in self.typical if row is not self.rows[first]]
        if (
            len(names) > 1
            and names in (numbers[:-1], numbers[1:])
            and not all(map(self.is_whole, others[:1]))
        ):
            raise self.unclear(self.rows[first])
        return None

    def unclear(self, row: Row) -> InputError:
        return InputError(
            f"{self.unit} {row.number}: it is unclear whether this is the header or data; {_HEADER}"
        )

    def refuse_misfit_header(self, above: list[Row]) -> None:
        if not (row := next((row for row in reversed(above) if not row.comment), None)):
            return
        count = sum(cell != "" for cell in row.cells)
        whole = self.width == 2 and all(map(self.is_whole, self.typical))
        if count > 1 or (whole and " " not in str(row.cells[0])):
            raise InputError(
                f"{self.unit} {row.number} has {count} names, but the rows have {self.width} "
                "fields. Beside decimal commas, the separator must be another character "
                f"(--separator). If this is a title, {_HEADER}"
            )

    def skipped(self, table: Table, rows: list[Row], where: str) -> None:
        """What has the form of data is a warning, and the rest a note."""
        doubtful = [row.number for row in rows if self.is_doubtful(row, where)]
        harmless = sorted({row.number for row in rows} - set(doubtful))
        for numbers, said in ((harmless, table.notes), (doubtful, table.warnings)):
            if numbers:
                unit = self.unit + "s" * (len(numbers) > 1)
                said.append(f"Skipped {unit} {listing(map(str, numbers), 8)}, {where}.")

    def is_doubtful(self, row: Row, where: str) -> bool:
        if row.comment:
            return self.is_clean(row._replace(comment=False))
        units = _is_units(row) and any(cells.kind(cell) == "text" for cell in row.cells)
        return where == "below the header" and not units

    def fill(self, table: Table, rows: list[Row], header: Row | None) -> None:
        width, repeated = len(table.names), header and header.cells
        body = [row for row in rows if not row.comment and row.cells != repeated]
        self.skipped(table, [row for row in rows if row.comment], "marked as a comment")
        again = [row for row in rows if not row.comment and row.cells == repeated]
        self.skipped(table, again, "where the header is repeated")
        if not body:
            raise InputError("there are no rows of numbers below the header")
        for row in body:
            if not len(row.cells) <= width <= row.length:
                count = row.length if row.length < width else len(row.cells)
                raise InputError(
                    f"{self.unit} {row.number} has {count} fields, but the table has {width} "
                    f"columns: {', '.join(map(str, row.cells))[:60]!r}"
                )
        for row in body[-1:]:
            label = str(next(cell for cell in row.cells if cell != ""))
            if _TOTAL.fullmatch(label) and label not in body[0].cells:
                raise InputError(
                    f"{self.unit} {row.number}: {label!r} is no sample; remove the row"
                )
        padded = (
            row.cells if len(row.cells) == width else [*row.cells, *[""] * (width - len(row.cells))]
            for row in body
        )
        table.columns, table.rows = list(zip(*padded, strict=True)), [row.number for row in body]


def _is_units(row: Row) -> bool:
    texts = [cells.as_name(cell) for cell in row.cells]
    if not all(len(text) < 20 and _UNIT.fullmatch(text) for text in texts):
        return False
    filled = [text for text in texts if text not in ("", "-")]
    kinds = set(map(cells.kind, filled))
    return "missing" not in kinds and (not filled or "text" in kinds)


def _is_below(row: Row) -> bool:
    """Whether it belongs under a header, more than it is one."""
    texts = [cell for cell in row.cells if cell != ""]
    bracketed = any(str(cell)[:1] in "[(" for cell in texts)
    return _is_units(row) or bracketed or len(set(texts)) < len(texts)


def _cannot_name(row: Row) -> bool:
    """Whether it is a sentence, or a row of data in which a computation failed."""
    texts = list(map(str, row.cells))
    failed = [bool(_FAILURE.fullmatch(text)) for text in texts if cells.kind(text) == "text"]
    return all(failed) or (row.comment and not _PROSE.isdisjoint(texts))


def _could_name(row: Row) -> bool:
    """Whether its numbers are whole, and its words are no mistyped numbers."""
    return all(
        cells.is_whole(cell) if cells.kind(cell) == "number" else not str(cell)[:1].isdigit()
        for cell in row.cells
    )
