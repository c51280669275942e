"""Finds the titles, the header and the data among the rows of a text file or a sheet.

Whatever could be a row of data is taken as one, so that a fault in it is reported and not skipped.
"""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

from unbraid.errors import InputError
from unbraid.functions.text import listing
from unbraid.io.tables import cells, headings
from unbraid.io.tables.table import Table

# Rows at each end from which the width and the kinds of the columns are judged.
SAMPLE = 100
# An error value of a spreadsheet, or a negative number as accountants write it.
_SPOILT = re.compile(r"#.*|\([0-9]*[.,][0-9]+\)|[0-9]*[.,]?[0-9]+-")
_FAILURE = re.compile(
    r"(?i)#.+|\(?[0-9]*[.,]?[0-9]+[-)]|err(?:or)?s?|fail(?:ed|ure)?|timeout|diverged|crashed|overflow|invalid"
)
_RUN_TITLE = re.compile(
    r"(?i)-$|\W*(?:(?:new|next|start of) )?"
    r"(?:run|experiment|batch|trial|record|test|segment)(?![a-z])"
)
_PROSE = {"by", "the", "of", "on", "from", "with", "and", "for", "is", "at"}
_HEADER = "give the header's line, or 0 for none (--header, or header= in Python)"


class Row(NamedTuple):
    number: int
    cells: Sequence[object]  # without the empty ones at the end
    length: int  # with them
    comment: bool = False
    prose: bool = False  # punctuated as a sentence is, and the rows of data are not


def row_of(number: int, content: list[object], *, comment: bool = False) -> Row:
    length = len(content)
    while content and content[-1] == "":
        content.pop()
    return Row(number, content, length, comment)


def ends(rows: Sequence[Row]) -> Sequence[Row]:
    return rows if len(rows) <= 2 * SAMPLE else [*rows[:SAMPLE], *rows[-SAMPLE:]]


def usual(rows: Iterable[Row]) -> list[Row]:
    """The rows with numbers that have the commonest length, weighed by their numbers."""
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
        marked = " outside the lines that are marked as comments" * any(r.comment for r in rows)
        raise InputError(f"there are no rows of numbers{marked}" if rows else "it is empty")
    found = _Layout(rows, typical, unit)
    if found.room == 1:
        # In a single column, an empty cell is a missing value like any other.
        first = next(row.number for row in rows if found.is_clean(row))
        gaps = [row for row in blank if first < row.number < rows[-1].number and not row.comment]
        rows = sorted([*rows, *(Row(row.number, [""], 1) for row in gaps)], key=lambda r: r.number)
        found, blank = _Layout(rows, typical, unit), [row for row in blank if row not in gaps]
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
        if any(_SPOILT.fullmatch(str(cell)) for cell in row.cells):
            return True
        full = after_header or kinds.total() >= self.width
        return not kinds["text"] or kinds["number"] >= (1 if full else kinds["text"])

    def names(self, row: Row) -> list[str] | None:
        """The row as a header, if it has the width of one."""
        names = [cells.as_name(cell) for cell in row.cells]
        if names[self.width :] == ["Comment"]:  # LabVIEW's, over a column that it leaves out
            names.pop()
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
            or headings.are_units(self.rows[start].cells)
            or not self.may_be_data(self.rows[start], after_header=at is not None)
        ):
            start += 1
        if at is None and header is None:
            self.refuse_misfit_header(self.rows[:start])
        names = [""] * self.width if at is None else self.names(self.rows[at])
        assert names is not None
        table = Table(cells.without_repeated_numbers(names), [], [], self.unit)
        if at is not None and not (names[0] or any(table.names)):
            table.keys.add(0)
        table.preamble = " ".join(str(cell) for row in self.rows[:start] for cell in row.cells)
        if at is None:
            table.notes.append("There is no header, so the columns have no names.")
        elif header is None and at and self.rivals(at - 1, at):
            table.warnings.append(
                f"Took {self.unit} {self.rows[at].number} as the header, but {self.unit} "
                f"{self.rows[at - 1].number} could be it too; if so, {_HEADER}."
            )
        self.skipped(table, self.rows[: start if at is None else at], "above the table")
        self.skipped(table, self.rows[start if at is None else at + 1 : start], "below the header")
        if at is not None and self.is_unit_one(start):
            table.warnings.append(
                f"Took {self.unit} {self.rows[start].number} for data; remove it if it holds units."
            )
        self.fill(table, self.rows[start:], None if at is None else self.rows[at])
        return table

    def is_unit_one(self, at: int) -> bool:
        """Whether that row is all ones, as pure numbers' units are, and no other has an integer."""
        rows = self.rows[at : at + SAMPLE]
        ones = len(rows) > 2 and {str(cell) for cell in rows[0].cells} == {"1"}
        return ones and not any(cells.is_whole(cell) for row in rows[1:] for cell in row.cells)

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
            own = row._replace(cells=[c for k, c in enumerate(row.cells) if k in self.numeric])
            failed = _cannot_name(row) or (not row.comment and _cannot_name(own))
            if not kinds["text"] or self.names(row) is None or failed:
                continue
            if not kinds["number"] or headings.are_units(row.cells):
                (comments if row.comment else words).append(at)
            elif not row.comment and _could_name(row):
                mixed.append(at)
        if words or (comments and not mixed):
            at = max(words or comments)
            while at - 1 in (*words, *comments, *mixed) and self.is_below(at, words):
                at -= 1
            return at
        if not mixed:
            return self.numbered_header(first)
        if all(map(self.is_whole, self.typical)):
            raise self.unclear(self.rows[mixed[-1]])
        return mixed[-1]

    def is_below(self, at: int, words: list[int]) -> bool:
        """Whether that row describes the names in the row above it, as units do."""
        upper, lower = self.rows[at - 1], self.rows[at]
        if any(k >= len(upper.cells) or upper.cells[k] == "" for k in self.numeric[1:]):
            # A row with gaps is a title, if the one below it can be names.
            return headings.unit_share(lower.cells) > 0.5 and headings.describes(
                lower.cells, upper.cells
            )
        if at in words and at - 1 not in words:
            # Below a comment, names are likelier than units, so these must be beyond doubt.
            return headings.unit_share(lower.cells) > max(0.5, headings.unit_share(upper.cells))
        return headings.describes(lower.cells, upper.cells)

    def rivals(self, above: int, at: int) -> bool:
        """Whether the row above the header has a name of its own for every column, as well."""
        row = self.rows[above]
        names = [name for name in self.names(row) or () if cells.kind(name) == "text"]
        adjacent = row.number == self.rows[at].number - 1
        return adjacent and not (row.comment or row.prose) and len(set(names)) == self.width > 1

    def is_whole(self, row: Row) -> bool:
        return all(cells.is_whole(row.cells[k]) for k in self.numeric if k < len(row.cells))

    def numbered_header(self, first: int) -> int | None:
        """A header of numbers, such as the 0, 1, 2 under which pandas saves an unnamed frame."""
        # With an index, such a header is short of a cell, and may not pass for a clean row.
        at = next(
            (k for k in (first - 1, first) if 0 <= k < len(self.rows) - 1 and self.is_numbers(k)),
            None,
        )
        if at is None:
            return None
        row = self.rows[at]
        others = [other for other in self.typical if other.number > row.number]
        if not others:
            return None
        labels = headings.unmangled([cell for cell in row.cells if cell != ""])
        counting = headings.count_up(labels)
        if row.cells[0] == "" and len(labels) == self.width - 1:
            firsts = [other.cells[0] for other in others[:SAMPLE]]
            labelled = "" not in firsts and (
                0 not in self.numeric or all(map(cells.is_whole, firsts))
            )
            numbering = 0 in self.numeric and len(firsts) > 2 and headings.count_up(firsts)
            if labelled and (counting or numbering):
                return at
        if not all(map(cells.is_whole, labels)) or len(labels) < min(2, self.width):
            return None
        apart = sum(
            headings.lies_apart(row.cells[k], [r.cells[k] for r in others if k < len(r.cells)])
            for k in self.numeric
            if k < len(row.cells)
        )
        numbers = [
            int(str(cells.value(cell, ".")).partition(".")[0])
            for cell in labels
            if len(str(cell)) < 16
        ]
        ordered = not any(numbers) or all(a < b for a, b in pairwise(numbers))
        unlike = not any(map(self.is_whole, others[:SAMPLE]))
        if (counting and (unlike or apart)) or (ordered and unlike and 2 * apart >= len(labels)):
            raise self.unclear(row)
        return None

    def is_numbers(self, at: int) -> bool:
        row = self.rows[at]
        filled = [cell for cell in row.cells if cell != ""]
        whole = len(row.cells) == self.width and not row.comment
        return whole and all(cells.kind(cell) == "number" for cell in filled)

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
        units = headings.are_units(row.cells) and any(
            cells.kind(cell) == "text" for cell in row.cells
        )
        return where == "below the header" and not units

    def is_pause(self, comment: Row) -> bool:
        """Whether it is a sample that was struck out, a rule, or the title of another run."""
        title = _RUN_TITLE.match(" ".join(map(str, comment.cells)))
        return bool(title) or self.is_clean(comment._replace(comment=False))

    def fill(self, table: Table, rows: list[Row], header: Row | None) -> None:
        width, repeated = len(table.names), header and header.cells
        body = [row for row in rows if not row.comment and row.cells != repeated]
        self.skipped(table, [row for row in rows if row.comment], "marked as a comment")
        again = [row for row in rows if not row.comment and row.cells == repeated]
        self.skipped(table, again, "where the header is repeated")
        table.pauses += [row.number for row in again]
        table.pauses += [row.number for row in rows if row.comment and self.is_pause(row)]
        if not body:
            raise InputError("there are no rows of numbers below the header")
        for row in body:
            if not len(row.cells) <= width <= row.length:
                count = row.length if row.length < width else len(row.cells)
                raise InputError(
                    f"{self.unit} {row.number} has {count} fields, but the table has {width} "
                    f"columns: {', '.join(map(str, row.cells))[:60]!r}"
                )
        padded = (
            row.cells if len(row.cells) == width else [*row.cells, *[""] * (width - len(row.cells))]
            for row in body
        )
        table.columns, table.rows = list(zip(*padded, strict=True)), [row.number for row in body]


def _cannot_name(row: Row) -> bool:
    """Whether it is a sentence, or a row of data with a failure or an accountant's minus sign."""
    texts = list(map(str, row.cells))
    words = (text for text in texts if cells.kind(text) == "text")
    failed = [bool(_FAILURE.fullmatch(text)) for text in words]
    return all(failed) or (row.comment and not _PROSE.isdisjoint(texts))


def _could_name(row: Row) -> bool:
    """Whether its numbers are whole, and its words are no mistyped numbers."""
    return all(
        cells.is_whole(cell) if cells.kind(cell) == "number" else not str(cell)[:1].isdigit()
        for cell in row.cells
    )
