"""Tables in text: finds the separator, and splits the lines."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from unbraid import limits
from unbraid.errors import InputError
from unbraid.io.tables import cells, layout
from unbraid.io.tables.layout import Row, row_of
from unbraid.io.tables.table import Table

# A space stands for any run of white space. Of two that do as well, the earlier is taken.
SEPARATORS = ("\t", ";", "|", ",", " ")
# Past this many lines, a table that holds nothing but numbers is left to NumPy.
_HEAD_LINES = 1000
_COMMENT = re.compile(r"\s*(?:#(?!N/A|[A-Z/0]+[!?])|%|//)[#%]*")
_RULE = re.compile(r"[\s|+:]*[-=_]{3}[-=_\s|+:]*|```\w*\s*")
_LABEL = re.compile(r"[^\W\d]{2}")
_DECLARED = re.compile(r'(?i)"?sep=(.)"?\s*')
_WORD = re.compile(r'"([^"]*)"|(\S+(?: ?\[[^\]]*\]| \([^)]*\))?)')


def lines_of(text: str) -> list[str]:
    return (re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text).split("\n")


def looks_like_table(text: str) -> bool:
    """Whether most of its lines are mostly numbers, and none of those is a formula."""
    lines = _sample(lines_of(text if len(text) < 4_000_000 else text[:2_000_000]))
    lines = [line for line in lines if not _COMMENT.match(line)]
    plain = [line for line in lines if not re.search(r"[=^*\\]|\s[-+]\s.*[^\W\d]", line)]
    separator = _separator(plain)
    counts = [
        (sum(cells.kind(cell) == "number" for cell in row.cells), len(row.cells))
        for row in _rows(plain, separator, careful=False)
    ]
    slack = separator == " "
    numeric = sum(numbers > 1 and 2 * numbers >= size + slack for numbers, size in counts)
    return numeric > 0 and 2 * numeric >= len(lines) - 2 * (numeric > 1)


def from_text(text: str, separator: str | None, decimal: str | None, header: int | None) -> Table:
    lines = lines_of(text)
    if declared := _DECLARED.fullmatch(lines[0]):
        separator, lines[0] = separator or declared[1], ""
    separator = separator or _separator(_sample(lines))

    def table(some: list[str]) -> Table:
        limits.require_cells(sum(len(line.split(separator.strip(" ") or None)) for line in some))
        rows = list(_rows(some, separator, careful=True))
        found = layout.laid_out(_with_spaced_names(rows, some, separator), header, "line")
        found.decimal, found.semicolons = decimal, separator == ";"
        return found

    if len(lines) > 2 * _HEAD_LINES:
        try:
            return _extended(table(lines[:_HEAD_LINES]), lines, separator)
        except ValueError:
            pass  # The careful way reads it, or names the fault.
    return table(lines)


def _extended(head: Table, lines: list[str], separator: str) -> Table:
    """`head`, and the rest of the lines in its decimal mark."""
    columns = range(len(head.columns))
    shown = {cells.mark_shown(cell) for column in head.columns for cell in column} - {None, "?"}
    (mark,) = {head.decimal} if head.decimal else shown
    numbered = [
        (number, text)
        for number, line in enumerate(lines[_HEAD_LINES:], start=_HEAD_LINES + 1)
        if (text := line.rstrip().rstrip(separator))
    ]
    numbers, texts = zip(*numbered, strict=True)
    if mark == ",":
        texts = tuple(text.replace(".", "?").replace(",", ".") for text in texts)
    limits.require_numbers((len(texts), len(columns)), "the table")
    delimiter = None if separator == " " else separator
    rest = np.loadtxt(texts, delimiter=delimiter, comments=None, ndmin=2)
    block = np.vstack([head.numbers(columns), rest])
    head.columns, head.rows = list(block.T), [*head.rows, *numbers]
    return head


def _sample(lines: list[str]) -> list[str]:
    """Lines from both ends; fewer if they are long."""
    filled = [line for line in lines if line.strip()]
    longest = max(map(len, filled[: layout.SAMPLE]), default=1)
    count = min(layout.SAMPLE, max(3, 50_000 // longest))
    return filled if len(filled) <= 2 * count else filled[:count] + filled[-count:]


def _separator(lines: list[str]) -> str:
    """The one that makes numbers of the most digits, in rows of equal length."""

    def merit(separator: str) -> tuple[int, bool]:
        typical = layout.usual(_rows(lines, separator, careful=False))
        texts = [str(cell) for row in typical for cell in row.cells]
        # Spaces would also split what tabs do, and find more digits in a date or a label.
        labels = separator == "\t"
        numbers = (t for t in texts if cells.kind(t) == "number" or (labels and _LABEL.search(t)))
        digits = sum(map(str.isdigit, "".join(numbers)))
        return digits, bool(typical) and typical[0].length > 1

    return max(SEPARATORS, key=merit)


def _rows(lines: Sequence[str], separator: str, *, careful: bool) -> Iterator[Row]:
    """Only with `careful` may a quoted cell run over several lines."""
    remaining = enumerate(lines, start=1)
    for number, line in remaining:
        if not line.strip():
            continue
        if _RULE.fullmatch(line):
            yield Row(number, ["-"], 1, comment=True)
            continue
        if comment := _COMMENT.match(line):
            line = line[comment.end() :]
        if separator == " ":
            content = _words(line)
        elif '"' not in line:
            content = line.split(separator)
        else:
            more = (text for _, text in remaining) if careful and not comment else ()
            content = _quoted(line, more, separator, number)
        if len(content) > limits.COLUMNS:
            raise InputError(
                f"line {number} has over {limits.COLUMNS:,} fields, which is the limit"
            )
        yield row_of(number, [cell.strip() for cell in content], comment=bool(comment))


def _words(line: str) -> list[str]:
    """A unit in brackets stays with its name."""
    if not ('"' in line or "[" in line or "(" in line):
        return line.split()
    return [quoted or word for quoted, word in _WORD.findall(line)]


def _quoted(line: str, more: Iterable[str], separator: str, number: int) -> list[str]:
    """A cell may run over lines, but not over rows of data, as it would after a stray mark."""
    unclosed = InputError(f"line {number}: a quotation mark here is never closed")

    def pieces() -> Iterator[str]:
        yield line + "\n"
        if more and _has_numbers(line.rpartition('"')[2], separator):
            raise unclosed
        for text in more:
            if _has_numbers(text.partition('"')[0], separator):
                raise unclosed
            yield text + "\n"

    try:
        return next(csv.reader(pieces(), delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"line {number}: {error}") from None


def _has_numbers(text: str, separator: str) -> bool:
    fields = text.split(separator)
    return len(fields) > 1 and any(cells.kind(field.strip()) == "number" for field in fields)


def _with_spaced_names(rows: list[Row], lines: list[str], separator: str) -> list[Row]:
    """Names above aligned columns, or in a comment, may be separated otherwise than the data."""
    if not (typical := layout.usual(layout.ends(rows))):
        return rows
    width = len(typical[0].cells)
    for at, row in enumerate(rows[: layout.SAMPLE]):
        if row.number >= typical[-1].number:
            break
        if not row.cells or not all(cells.kind(cell) == "text" for cell in row.cells):
            continue
        if row.comment or (separator in " \t" and len(row.cells) != width):
            line = (
                _COMMENT.sub("", lines[row.number - 1], count=1)
                if row.comment
                else lines[row.number - 1]
            )
            commas = re.split(r"\s*[,;]\s*", line.strip())
            for names in (re.split(r"\s*\t\s*|\s{2,}", line.strip()), _words(line), commas):
                if len(names) == width and not any("," in name for name in names):
                    rows[at] = row._replace(cells=names, length=width)
    return rows
