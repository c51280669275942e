"""The search for a table's header: the nearest line above the data that fits its columns."""

import re
from collections.abc import Iterator
from itertools import pairwise

from unbraid.errors import InputError
from unbraid.io.tables import cells, headings
from unbraid.io.tables.rows import FAILURE, SAMPLE, STAMP, Row, RowPattern, split_words

_GIVE_HEADER = "give the header's line, or 0 for none (--header, or header= in Python)"
# With more other lines than this below it, a line is a caption of something else.
_NEAR = 3
_PROSE = {"by", "the", "of", "on", "from", "with", "and", "for", "is", "at"}
_LABEL = re.compile(
    r"(?i)\s*(?:data|col(?:umn)?s?|(?:\w+ )?names|fields|variables|header|labels|channels|format)"
    r" ?[:=][\s,;]*"
)


class HeaderSearch:
    """The search for a header among `rows`, whose data rows have the pattern `form`.

    Rows are referred to by their indices in `rows`. For a sheet, `separator` is "".
    """

    def __init__(self, rows: list[Row], form: RowPattern, unit: str, separator: str) -> None:
        self.rows, self.form, self.unit, self.separator = rows, form, unit, separator

    def names(self, row: Row) -> list[str] | None:
        """Return the row as column names, perhaps with some to spare, or None if it cannot fit."""
        form, words = self.form, [cells.as_name(cell) for cell in row.cells]
        for names in self._splits(row, words):
            if len(names) == form.width and all(names):
                return names
        if len(words) == row.length == form.width - 1 and self._has_row_labels():
            return ["", *words]
        is_indexed = not words[0] and all(words[1:]) and len(words) == form.width
        min_filled = max(min(2, len(form.numeric)), len(form.numeric) / 2)
        has_room = len(words) <= form.length or not (self.separator == " " or self._is_prose(row))
        if (
            (is_indexed or sum(map(bool, words)) >= min_filled)
            and has_room
            and row.length >= form.width
        ):
            return words + [""] * (form.width - len(words))
        return None

    def _splits(self, row: Row, words: list[str]) -> Iterator[list[str]]:
        """Yield the ways to split a line: names may follow a label, or be spaced otherwise."""
        if label := _LABEL.match(row.text):
            yield from _split_in_every_way(row.text[label.end() :])
        yield words[1:] if _LABEL.fullmatch(words[0]) and len(words) > self.form.width else words
        if row.comment or self.separator in (" ", "\t"):
            yield from _split_in_every_way(row.text)

    def _is_prose(self, row: Row) -> bool:
        """Return whether the row is punctuated as a sentence is, and the table's rows are not."""
        spaced = f"{self.separator} "
        return spaced in row.text and spaced not in self.form.typical[-1].text

    def _has_row_labels(self) -> bool:
        """Return whether the first column holds labels, for which R writes no heading."""
        form = self.form
        firsts = [row.cells[0] for row in form.typical[:SAMPLE]]
        counts = len(firsts) > 2 and headings.is_counting(firsts)
        # Decimal commas that were split would leave only whole numbers.
        ids = all(map(cells.is_whole, firsts)) and len(set(firsts)) == len(firsts) > 1
        ids = ids and not all(map(form.has_only_integers, form.typical))
        return counts or ids or 0 not in form.numeric

    def find(self, floor: int, first: int, *, numbers: bool = False) -> int | None:
        """Return the header's index or None, searching up from the data row `first` to `floor`.

        Only with `numbers` may a header hold numbers, or raise InputError for looking like data.
        """
        plain, mixed, comments = list[int](), list[int](), list[int]()
        others = remarks = 0
        for at in reversed(range(max(floor, first - SAMPLE), first)):
            row, kind = self.rows[at], self._header_kind(self.rows[at])
            is_setting = self.form.is_full(row) and self.form.is_setting(row) and kind != "words"
            if kind == "words" and _LABEL.match(row.text) and others + remarks <= _NEAR:
                return at
            if kind == "words" and (not row.comment or others + remarks <= _NEAR):
                (comments if row.comment else plain).append(at)
            elif kind == "mixed" and (plain or at == 0 or not is_setting):
                mixed.append(at)
            elif row.comment:
                has_number = "number" in map(cells.kind, row.cells)
                remarks += (_NEAR + 1 if is_setting else 1) if has_number else 0
            elif not (self.form.is_full(row) and self.form.may_be_data(row)):
                # What stands above a setting is most likely another.
                others += _NEAR if is_setting else 1
            if others > _NEAR:
                break
        if plain or (comments and not mixed):
            at = max(plain or comments)
            while at - 1 in (*plain, *comments, *mixed) and self._describes_above(at, plain):
                at -= 1
            return at
        if not numbers:
            return None
        if mixed and all(map(self.form.has_only_integers, self.form.typical)):
            raise self._ambiguity_error(self.rows[mixed[0]])
        return mixed[0] if mixed else self._find_numeric_header(first)

    def _header_kind(self, row: Row) -> str:
        """Return "words" for a possible header, "mixed" if it also has numbers, or else ""."""
        if (names := self.names(row)) is None or not (names := names[: self.form.width]):
            return ""
        named = row._replace(cells=names)
        kinds, texts = self.form.kinds(named), [names[k] for k in self.form.numeric]
        failed = all(FAILURE.fullmatch(text) for text in texts if cells.kind(text) == "text")
        is_sentence = row.comment and not _PROSE.isdisjoint(names) and max(map(len, names)) > 2
        is_setting = names[0].endswith((":", "=")) and not names[-1].endswith(":")
        if failed or is_sentence or is_setting or {"=", ":"} & {*names} or names[0][:1] == "@":
            return ""
        if not kinds["number"] or headings.are_units(names):
            return "words"
        # The numbers must be whole, and the words no mistyped numbers.
        fit = (
            cells.is_whole(n) if cells.kind(n) == "number" else not n[:1].isdigit() for n in names
        )
        return "mixed" if all(fit) and not row.comment else ""

    def _describes_above(self, at: int, plain: list[int]) -> bool:
        """Return whether row `at` describes the names in the row above it, as units do."""
        upper, lower = ((self.names(self.rows[k]) or [])[: self.form.width] for k in (at - 1, at))
        if not all(upper[k] and not STAMP.match(upper[k]) for k in self.form.numeric[1:]):
            # A row with gaps is a title, if the one below it can be names.
            return headings.unit_share(lower) > 0.5 and headings.is_subheading(lower, upper)
        if at in plain and self.rows[at - 1].comment:
            # Below a comment, names are likelier than units, so these must be beyond doubt.
            return headings.unit_share(lower) > max(0.5, headings.unit_share(upper))
        return headings.is_subheading(lower, upper)

    def ambiguity_warning(self, at: int, start: int) -> str | None:
        """Return a warning if this header, or the first row of data, may be something else."""
        row, above, form, unit = self.rows[at], self.rows[at - 1], self.form, self.unit
        took = f"Took {unit} {row.number} as the header, but"
        is_adjacent = at and above.number == row.number - 1 and not above.comment
        is_rival = is_adjacent and self._header_kind(above) == "words" and not self._is_prose(above)
        if is_rival and len({*above.cells} - {""}) == len(above.cells) == form.width > 1:
            return f"{took} {unit} {above.number} could be it too; if so, {_GIVE_HEADER}."
        if row.comment and start - at > 2 * _NEAR:
            return f"{took} it could be a caption; if so, {_GIVE_HEADER}."
        is_listed = is_adjacent and form.is_full(above) and form.is_setting(above)
        is_listed = is_listed and not re.search(r"(?i)[(\[]|^(?:time|[xt])\b", str(row.cells[0]))
        if form.width == 2 and (
            is_listed or (self._header_kind(row) == "mixed" and row.cells[1] != "0")
        ):
            return f"{took} it could be a setting; if so, {_GIVE_HEADER}."
        # The unit of a pure number is 1.
        rows = self.rows[start : start + SAMPLE]
        is_ones = len(rows) > 2 and {str(cell) for cell in rows[0].cells} == {"1"}
        if is_ones and not any(cells.is_whole(cell) for row in rows[1:] for cell in row.cells):
            return f"Took {unit} {rows[0].number} for data; skip it if it holds units (--skip)."
        return None

    def _find_numeric_header(self, first: int) -> int | None:
        """Return the index of a header of numbers, such as pandas' default 0, 1, 2, or None."""
        # With an index, such a header is short of a cell, and may not pass for a clean row.
        near = [k for k in (first - 1, first) if 0 <= k < len(self.rows) - 1]
        if (at := next(filter(self._is_all_numbers, near), None)) is None:
            return None
        row = self.rows[at]
        if not (others := [other for other in self.form.typical if other.number > row.number]):
            return None
        labels = headings.without_repeat_suffixes([cell for cell in row.cells if cell != ""])
        counting = headings.is_counting(labels)
        if row.cells[0] == "" and len(labels) == self.form.width - 1:
            firsts = [other.cells[0] for other in others[:SAMPLE]]
            are_labels = 0 not in self.form.numeric or all(map(cells.is_whole, firsts))
            labelled = are_labels and "" not in firsts
            numbering = 0 in self.form.numeric and len(firsts) > 2 and headings.is_counting(firsts)
            if labelled and (counting or numbering):
                return at
        if not all(map(cells.is_whole, labels)) or len(labels) < min(2, self.form.width):
            return None
        apart = sum(
            headings.is_far_outside(row.cells[k], [r.cells[k] for r in others if k < len(r.cells)])
            for k in self.form.numeric
            if k < len(row.cells)
        )
        short = (cell for cell in labels if len(str(cell)) < 16)
        numbers = [int(str(cells.value(cell, ".")).partition(".")[0]) for cell in short]
        ordered = not any(numbers) or all(a < b for a, b in pairwise(numbers))
        unlike = not any(map(self.form.has_only_integers, others[:SAMPLE]))
        if (counting and (unlike or apart)) or (ordered and unlike and 2 * apart >= len(labels)):
            raise self._ambiguity_error(row)
        return None

    def _is_all_numbers(self, at: int) -> bool:
        row = self.rows[at]
        kinds = {cells.kind(cell) for cell in row.cells if cell != ""}
        return self.form.is_full(row) and not row.comment and kinds == {"number"}

    def _ambiguity_error(self, row: Row) -> InputError:
        problem = f"it is unclear whether this is the header or data; {_GIVE_HEADER}"
        return InputError(f"{self.unit} {row.number}: {problem}")


def _split_in_every_way(text: str) -> Iterator[list[str]]:
    at_wide_gaps = re.split(r"\s*\t\s*|\s{2,}", text.strip())
    for names in (at_wide_gaps, re.split("[,;]", text), split_words(text)):
        if not any(name.endswith(",") for name in names):
            yield [cells.as_name(name).strip('"') for name in names]
