"""Tables in text files: the detection of the separator, and the splitting of lines into cells."""

import csv
import re
from bisect import bisect
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

import numpy as np

from unbraid import limits
from unbraid.errors import InputError
from unbraid.io.dialect import Dialect
from unbraid.io.tables import cells, layout
from unbraid.io.tables.rows import SAMPLE, Row, RowPattern, make_row, split_words, subsample
from unbraid.io.tables.table import Table

# A space stands for any run of white space. Of two that do as well, the earlier is taken.
_SEPARATORS = ("\t", ";", "|", ",", " ")
# Past this many lines, a table that holds nothing but numbers is left to NumPy.
_HEAD_LINES = 1000
_COMMENT = re.compile(r"\s*(?:#(?!N/A|[A-Z/0]+[!?])|%|//|!)[#%!]*")
_RULE = re.compile(r"[\s|+:]*[-=_]{3}[-=_\s|+:]*|```\w*\s*")
_LABEL = re.compile(r"[^\W\d]{2}")
_DECLARED = re.compile(r'(?i)"?sep=(.)"?\s*')
# A per cent sign that begins a name, as in %RH, and no comment, as in %x,y or % x y.
_PER_CENT = re.compile(r"%(?:[^\W\d_]{2}|[A-Z]|(?=[,;\t|]))")
_BARE_NUMBER = re.compile(r"[,;|\t] *\"?[-+]?[.0-9]|[0-9]\"? *[,;|\t]|[0-9] +[.0-9]")
_BRACKETED = re.compile(r"\([^()]*\)|\[[^][]*\]|\{[^{}]*\}")
# A cell that is quoted as RFC 4180 has it.
_QUOTED_CELL = re.compile(r'(?<![^,;\t|\n])"(?:[^"]|""){0,5000}+"(?![^,;\t|\r\n])')
# The characters at each end of a text from which its form is judged.
_END_CHARS = 1_000_000


def _split_lines(text: str) -> list[str]:
    return (re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text).split("\n")


def looks_like_table(text: str) -> bool:
    """Return whether the lines have equally many cells with bare numbers, unlike formulas."""
    lines = [line for line in _sample_lines(text) if not _COMMENT.match(line)]
    bare = [
        _BRACKETED.sub(lambda part: "x" if part[0].strip("(0123456789.)") else "0", line)
        for line in lines
    ]
    # A long formula is not worth splitting.
    bare = [line for line in bare if _BARE_NUMBER.search(line) and len(line) < _END_CHARS // 10]
    separator = _detect_separator(bare)
    marks = [
        "".join("n" if cells.kind(cell) == "number" else " " for cell in row.cells)
        for row in _typical_rows(bare, separator)
        if len(row.cells) > 1
    ]
    count = sum(("nn" if separator == " " else "n") in row_marks for row_marks in marks)
    if count > 1:
        return count > 2 or 2 * count >= len(lines) - 2
    return count == 1 and len(lines) < 3 and " " not in marks[0]


def require_readable_size(data: bytes) -> None:
    """Raise InputError if a count of separators shows, before decoding, that a table is too big."""
    # A cell and its separator take two bytes at least.
    if len(data) < 2 * min(limits.TABLE_CELLS, limits.TABLE_NUMBERS):
        return
    offset = len(data) // 2 if len(data) < 4 * _END_CHARS else _END_CHARS
    start = data[offset : offset + _END_CHARS]
    wide = start.count(0) / len(start)
    lines = _sample_lines(start.replace(b"\0", b"").decode("latin-1"))[1:-1]
    if not (rows := _typical_rows(lines, separator := _detect_separator(lines))):
        return
    ends = max(data.count(b"\n"), data.count(b"\r"))
    count = ends * len(rows[0].cells)
    if not wide:
        # Short lines elsewhere must not count as whole rows.
        signs = (b" ", b"\t") if separator == " " else (separator.encode(),)
        count = min(count, ends + sum(map(data.count, signs)))
    limits.require_numbers((count,), "the table")
    if any(cells.kind(cell) == "text" for row in rows for cell in row.cells):
        limits.require_cells(count)


def from_text(text: str, dialect: Dialect, warnings: list[str]) -> Table:
    """Return the table in a text, and add the `warnings` from decoding to the table's own."""
    lines = _split_lines(text)
    for number in (skipped := dialect.skipped_lines(len(lines)) - {0}):
        lines[number - 1] = ""
    separator = dialect.delimiter
    if declared := _DECLARED.fullmatch(lines[0]):
        separator, lines[0] = separator or declared[1], ""
    separator = separator or _detect_separator(_sample_lines("\n".join(lines) if skipped else text))

    def parse(some: list[str]) -> Table:
        limits.require_cells(sum(len(line.split(separator.strip(" ") or None)) for line in some))
        rows = [*_split_rows(some, separator, multiline=True)]
        parsed = layout.find_table(rows, dialect, "line", separator)
        parsed.semicolons = separator == ";"
        return parsed

    table, middle = None, slice(_HEAD_LINES, len(lines) - SAMPLE)
    if len(lines) > 2 * _HEAD_LINES:
        # If NumPy fails on the middle, the cell-by-cell parser below reads it or names the fault.
        with suppress(ValueError):
            ends = lines.copy()
            ends[middle] = [""] * (middle.stop - middle.start)
            table = _with_middle(parse(ends), lines, middle, separator)
    table = table or parse(lines)
    filler = f'{separator}" \t'
    table.pauses += [k for k in table.skipped_numbers() if not lines[k - 1].strip(filler)]
    table.warnings += warnings
    return table


def _with_middle(ends: Table, lines: list[str], middle: slice, separator: str) -> Table:
    """Return the table of a file's first and last lines, with the middle lines parsed by NumPy."""
    columns, cut = range(len(ends.columns)), bisect(ends.rows, middle.start)
    if not ends.rows[0] < middle.start < middle.stop < ends.rows[-1]:
        raise ValueError("the table does not run through the middle")
    shown = {cells.evident_mark(cell) for column in ends.columns for cell in column} - {None, "?"}
    (mark,) = {ends.decimal} if ends.decimal else shown
    numbered = [
        (number, text)
        for number, line in enumerate(lines[middle], start=middle.start + 1)
        if (text := line.rstrip().rstrip(separator))
    ]
    numbers, texts = zip(*numbered, strict=True)
    if mark == ",":
        texts = tuple(text.replace(".", "?").replace(",", ".") for text in texts)
    limits.require_numbers((len(texts), len(columns)), "the table")
    delimiter = None if separator == " " else separator
    rest = np.loadtxt(texts, delimiter=delimiter, comments=None, ndmin=2)
    if rest.shape[1] != len(columns):
        raise ValueError("the middle has another width")
    ends.columns = list(np.insert(ends.numbers(columns), cut, rest, axis=0).T)
    ends.rows = [*ends.rows[:cut], *numbers, *ends.rows[cut:]]
    return ends


def _sample_lines(text: str) -> list[str]:
    """Return lines from the ends and the middle, with each quoted cell on one line."""
    if len(text) > 4 * _END_CHARS:
        head, tail = text[: 2 * _END_CHARS], text[-2 * _END_CHARS :]
        text = (head.rpartition("\n")[0] or head) + "\n" + tail.partition("\n")[2]
    text = _QUOTED_CELL.sub(lambda cell: " ".join(cell[0].splitlines()), text)
    filled = [line for line in _split_lines(text) if line.strip()]
    longest = max(map(len, filled[:SAMPLE]), default=1)
    return [*subsample(filled, min(SAMPLE, max(3, 50_000 // longest)))]


def _typical_rows(lines: list[str], separator: str) -> list[Row]:
    return RowPattern(_split_rows(lines, separator, multiline=False)).typical


def _detect_separator(lines: list[str]) -> str:
    """Return the separator that puts the most digits into numeric cells of equally long rows."""

    def score(separator: str) -> tuple[int, bool]:
        form = RowPattern(_split_rows(lines, separator, multiline=False))
        texts = [str(cell) for row in form.typical for cell in row.cells]
        # Spaces would also split what tabs do, and find more digits in a date or a label.
        labels = separator == "\t"
        numbers = (t for t in texts if cells.kind(t) == "number" or (labels and _LABEL.search(t)))
        digits = sum(map(str.isdigit, "".join(numbers)))
        return 0 if separator == " " and len(form.numeric) < 2 else digits, form.length > 1

    return max(_SEPARATORS, key=score)


def _split_rows(lines: Sequence[str], separator: str, *, multiline: bool) -> Iterator[Row]:
    """Yield the lines as rows of cells. Only with `multiline` may a quoted cell span lines."""
    remaining = enumerate(lines, start=1)
    for number, line in remaining:
        if not line.strip():
            continue
        if _RULE.fullmatch(line):
            yield Row(number, ["-"], 1, comment=True)
            continue
        if (comment := _COMMENT.match(line)) and (separator == " " or not _PER_CENT.match(line)):
            line = line[comment.end() :]
        if separator == " ":
            content = split_words(line)
        elif '"' not in line:
            content = line.split(separator)
        else:
            more = (text for _, text in remaining) if multiline and not comment else ()
            content = _split_quoted(line, more, separator, number)
        if len(content) > limits.COLUMNS:
            raise InputError(
                f"line {number} has over {limits.COLUMNS:,} fields, which is the limit"
            )
        yield make_row(number, [cell.strip() for cell in content], comment=bool(comment), text=line)


def _split_quoted(line: str, more: Iterable[str], separator: str, number: int) -> list[str]:
    """Return the cells of a line with quotation marks, which may continue over `more` lines.

    A stray mark would swallow the rows after it. So a cell that spans lines must be closed as
    RFC 4180 has it, and none of its own lines may have the form of the whole row.
    """
    taken = [line + "\n"]

    def pieces() -> Iterator[str]:
        yield taken[0]
        for text in more:
            taken.append(text + "\n")
            yield taken[-1]

    def split(texts: Iterable[str], *, strict: bool) -> list[str]:
        return next(csv.reader(texts, delimiter=separator, skipinitialspace=True, strict=strict))

    try:
        content = split(pieces(), strict=False)
        if len(taken) > 1:
            split((re.sub(r'" +(?=\n)', '"', text) for text in taken), strict=True)
    except csv.Error as error:
        cause = error if len(taken) == 1 else "a quotation mark here is never closed"
        raise InputError(
            f"line {number}: {cause}; to leave it out, give --skip {number}-{number}"
        ) from None
    form = _numeric_mask(content)
    for later, text in enumerate(taken[1:], start=number + 1):
        mask = _numeric_mask(text.partition('"')[0].split(separator))
        if any(form) and mask == (form if '"' not in text else form[: len(mask)]) and sum(mask) > 1:
            raise InputError(
                f"line {number}: a quotation mark here is not closed before line {later}, which "
                f"has the form of a row; to leave it out, give --skip {number}-{number}"
            )
    return content


def _numeric_mask(content: list[str]) -> list[bool]:
    return [cells.kind(cell.strip()) == "number" for cell in content]
