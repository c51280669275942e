"""The rows of a text file or a sheet, and the pattern of numbers and words that data rows share."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeVar

from unbraid.io.tables import cells

T = TypeVar("T")

# Rows at each end, and in the middle, from which the form of the table is judged.
SAMPLE = 100
# What stands for a number: a spreadsheet's error, an accountant's negative, or a word of failure.
FAILURE = re.compile(
    r"(?i)#[A-Z/0]+[!?]|#{3,}|\([0-9]*[.,][0-9]+\)"
    r"|err(?:or)?s?|fail(?:ed|ure)?|timeout|diverged|crashed|overflow|invalid"
)
STAMP = re.compile(r"[0-9]+[-/.:]\w")
_WORD = re.compile(r'"([^"]*)"|(\S+(?: ?\[[^\]]*\]| \([^)]*\))?)')


class Row(NamedTuple):
    """One line of a text file or row of a sheet, split into cells."""

    number: int
    cells: Sequence[object]  # without the empty ones at the end
    length: int  # with them
    comment: bool = False
    text: str = ""  # the line of a text file, without its comment sign


def make_row(number: int, content: list[object], *, comment: bool = False, text: str = "") -> Row:
    """Return a row of the cells in `content`, from which trailing empty ones are removed."""
    length = len(content)
    while content and content[-1] == "":
        content.pop()
    return Row(number, content, length, comment, text)


def split_words(line: str) -> list[str]:
    """Split a line at white space, but keep a unit in brackets with its name."""
    if not ('"' in line or "[" in line or "(" in line):
        return line.split()
    return [quoted or word for quoted, word in _WORD.findall(line)]


def subsample(items: Sequence[T], count: int = SAMPLE) -> Sequence[T]:
    """Return `count` items from each end and from the middle, or all if they are few."""
    middle = (len(items) - count) // 2
    parts = items[:count], items[middle : middle + count], items[-count:]
    return items if len(items) <= 3 * count else [item for part in parts for item in part]


class RowPattern:
    """The commonest pattern of numbers and words among some rows, taken as that of the data.

    A row counts for more the more numbers it has, and the fewer words. So a long list of settings,
    each with a name and a value, does not outweigh a short table.

    `numeric` lists the columns of numbers, and `typical` the rows that fit. `length` is their
    number of cells, and `width` that number without trailing empty cells.
    """

    def __init__(self, rows: Iterable[Row]) -> None:
        weights, seen = dict[tuple[int, frozenset[int]], float](), []
        for row in (row for row in rows if not row.comment):
            kinds = [*map(cells.kind, row.cells)]
            if count := kinds.count("number"):
                texts = frozenset(k for k, kind in enumerate(kinds) if kind == "text")
                weight = (count - 0.999) ** 0.5 * count / (count + len(texts))
                weights[row.length, texts] = weights.get((row.length, texts), 0) + weight
                seen.append((row, kinds, texts))
        self.length, text_columns = max(weights, key=weights.__getitem__, default=(0, frozenset()))
        seen = [entry for entry in seen if entry[0].length == self.length]
        alike = (kinds for _, kinds, texts in seen if texts == text_columns)
        numeric = {k for row_kinds in alike for k, kind in enumerate(row_kinds) if kind == "number"}
        self.numeric = sorted(numeric)
        self.typical = [row for row, _, texts in seen if texts.isdisjoint(self.numeric)]
        self.width = max((len(row.cells) for row in self.typical), default=0)
        # Rows that start with a number or a date have no labels, so a leading word marks a stray.
        stamps = sum(bool(STAMP.match(str(row.cells[0]))) for row in self.typical)
        self.has_labels = 0 not in self.numeric and 2 * stamps <= len(self.typical)

    def kinds(self, row: Row) -> Counter[str]:
        """Count the kinds of the row's cells in the numeric columns."""
        return Counter(cells.kind(row.cells[k]) for k in self.numeric if k < len(row.cells))

    def is_clean(self, row: Row) -> bool:
        """Return whether the row fits the pattern, even if it is commented out."""
        if not len(row.cells) <= self.width <= row.length:
            return False
        if not (self.has_labels or 0 in self.numeric) and str(row.cells[0])[:1].isalpha():
            return False
        kinds = self.kinds(row)
        return not kinds["text"] and kinds["number"] >= min(2, len(self.numeric))

    def is_full(self, row: Row) -> bool:
        """Return whether the row's last filled cell is in the table's last column."""
        return len(row.cells) == self.width

    def is_setting(self, row: Row) -> bool:
        """Return whether the row may be a "name, value" line: led by a word, and unlike data."""
        first = next(str(cell) for cell in row.cells if cell != "")
        is_word = cells.kind(first) == "text" and not cells.is_data(first)
        is_sparse = 0 not in self.numeric or self.kinds(row)["number"] < 2
        is_unlike = not self.is_full(row) or (is_sparse and not self.has_labels)
        is_value = re.match("[-+]?[0-9]", first) or FAILURE.fullmatch(first)
        return is_word and is_unlike and not is_value

    def may_be_data(self, row: Row) -> bool:
        """Return whether the row could be data, perhaps with a fault that must be reported."""
        if row.comment or self.is_setting(row):
            return False
        kinds = Counter(cells.kind(cell) for cell in row.cells if cell != "")
        is_spoilt = any(FAILURE.fullmatch(str(c)) and not str(c).isalpha() for c in row.cells)
        return is_spoilt or kinds["number"] >= min(kinds["text"], 1 if self.is_full(row) else 99)

    def has_only_integers(self, row: Row) -> bool:
        return all(cells.is_whole(row.cells[k]) for k in self.numeric if k < len(row.cells))
