"""The search for the table in a text file or a sheet: the longest run of rows of one pattern.

Any row in or beside that run that could be data is taken as data, so that a fault in it is reported
and not skipped. All other rows are skipped, with a warning if they look like data.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

from unbraid.errors import InputError
from unbraid.functions.text import format_count
from unbraid.io.dialect import Dialect
from unbraid.io.tables import cells, headings
from unbraid.io.tables.header import HeaderSearch
from unbraid.io.tables.rows import Row, RowPattern, subsample
from unbraid.io.tables.table import Table

_RUN_TITLE = re.compile(
    r"(?i)-$|\W*(?:(?:new|next|start of) )?"
    r"(?:run|experiment|batch|trial|record|test|segment)(?![a-z])"
)
_GIVE_NAMES = "give the names (--names, or names= in Python)"


@dataclass
class _Run:
    """A candidate table: the indices of its header and its outer clean rows, and their count."""

    header: int | None
    first: int
    last: int
    count: int = 1


def find_table(rows: list[Row], dialect: Dialect, unit: str, separator: str = "") -> Table:
    """Return the table among the rows, from which the user's skipped lines are already gone."""
    blank, rows = [row for row in rows if not row.cells], [row for row in rows if row.cells]
    form = RowPattern(subsample([row for row in rows if row.number > (dialect.header or 0)]))
    if not form.typical:
        where = f"below {unit} {dialect.header}" if dialect.header else "outside any comments"
        raise InputError(f"there are no rows of numbers {where}" if rows else "it is empty")
    inside = range(form.typical[0].number, form.typical[-1].number)
    gaps = [row.number for row in blank if row.number in inside and not row.comment]
    if form.length == 1:
        # In a single column, an empty cell is a missing value like any other.
        rows, gaps = sorted([*rows, *(Row(k, ["-"], 1) for k in gaps)], key=lambda r: r.number), []
    table = _TableFinder(HeaderSearch(rows, form, unit, separator), dialect).table
    if gaps:
        table.notes.append(f"Skipped {table.describe_rows(gaps)}, with only empty cells.")
    return table


class _TableFinder:
    """The builder of `table`, which it fills with names, cells and notes on construction."""

    def __init__(self, search: HeaderSearch, dialect: Dialect) -> None:
        rows, form, unit = search.rows, search.form, search.unit
        self.rows, self.form, self.search, self.dialect = rows, form, search, dialect
        self.table = table = Table([], [], [], unit, dialect.decimal, skip=dialect.skipped)
        self._has_user_layout = bool(dialect.names) and dialect.skip is not None
        run = max(self._find_runs()[: 1 if dialect.header else None], key=lambda run: run.count)
        start, stop = self._extent(run)
        top, header = (start, None) if run.header is None else (run.header, rows[run.header])
        self._set_names(run.header, start)
        table.preamble = " ".join(str(cell) for row in rows[:start] for cell in row.cells)
        # A row that touches the table may be a faulty one of its own.
        edges = (*([] if header else rows[start - 1 : start]), *rows[stop : stop + 1])
        suspects = [row for row in edges if form.is_full(row) or form.may_be_data(row)]
        suspects += [row for row in rows[top + 1 : start] if not headings.are_units(row.cells)]
        self._report_skipped(rows[:top], "above the table", suspects)
        self._report_skipped(rows[top + 1 : start], "below the header", suspects)
        self._fill_columns(rows[start:stop], rows[:start], header)
        self._report_skipped([row for row in rows[stop:] if row.comment], "marked as a comment")
        below = [row for row in rows[stop:] if not row.comment]
        self._report_skipped(below, "below the table", suspects)
        if top or stop < len(rows) or dialect.skip:
            named = f", under the header in {unit} {header.number}" if header else ""
            table.notes.append(f"Read {unit}s {table.rows[0]} to {table.rows[-1]}{named}.")

    def _find_runs(self) -> list[_Run]:
        """Return the candidate tables. Each begins under new names, or after stray rows."""
        rows, form, lowest = self.rows, self.form, self.dialect.header or 0
        below = (k for k, row in enumerate(rows) if not row.comment and row.number > lowest)
        clean = [k for k in below if form.is_clean(rows[k])]
        first, *others = clean or [len(rows) - 1]
        runs = [_Run(self._first_header(first), first, first)]
        for at in others:
            if not self._has_user_layout and (new := self._run_begun_at(at, runs[-1])):
                runs.append(new)
            else:
                runs[-1].last, runs[-1].count = at, runs[-1].count + 1
        return runs

    def _run_begun_at(self, at: int, run: _Run) -> _Run | None:
        """Return the new table that this clean row begins, or None if it continues the `run`."""
        rows, form = self.rows, self.form
        if not (gap := [row for row in rows[run.last + 1 : at] if not row.comment]):
            return None
        header = self.search.find(run.last + 1, at)
        if header is None or rows[header].comment or form.width == 1:
            is_stray = run.count < 3 and run.header is None
            is_new = is_stray and not any(map(form.may_be_data, gap))
            return _Run(header, at, at) if is_new else None
        if run.header is not None:
            is_title = _RUN_TITLE.match(" ".join(map(str, rows[header].cells)))
            if is_title or self.search.names(rows[header]) == self.search.names(rows[run.header]):
                return None
            if run.count > 1 and rows[at].number == rows[run.last].number + 2:
                number = rows[header].number
                raise InputError(
                    f"{self.table.unit} {number} has words where the table has numbers. If it "
                    f"heads another table, read that with --header {number}, or the first with "
                    f"--skip {number}-. Otherwise {self.table.skip_advice([number])}"
                )
        return _Run(header, at, at)

    def _first_header(self, first: int) -> int | None:
        if (number := self.dialect.header) is None:
            return self.search.find(0, first, numbers=not self._has_user_layout)
        at = next((at for at, row in enumerate(self.rows) if row.number == number), None)
        if number and (at is None or not (self.dialect.names or self.search.names(self.rows[at]))):
            why = f"it does not have {self.form.width} names. Without that option, {_GIVE_NAMES}"
            raise InputError(f"{self.table.unit} {number} cannot be the header: {why}")
        return at

    def _extent(self, run: _Run) -> tuple[int, int]:
        """Return the range of the table's rows, with the faulty ones at its ends."""
        rows, form = self.rows, self.form
        start, stop = run.first + 1 if run.header == run.first else run.first, run.last + 1
        for at in reversed(range(0 if run.header is None else run.header + 1, run.first)):
            if (row := rows[at]).comment or headings.are_units(row.cells):
                continue
            if run.header is None and not (form.is_full(row) and form.may_be_data(row)):
                break
            if form.may_be_data(row) or (form.is_full(row) and form.kinds(row)["number"]):
                start = at
        for at in (at for at in range(stop, len(rows)) if not rows[at].comment):
            if not form.may_be_data(rows[at]):
                break
            stop = at + 1
        return start, stop

    def _set_names(self, at: int | None, start: int) -> None:
        """Name the columns as the user says, or from the header at index `at`, if there is one."""
        table, form = self.table, self.form
        given = [name.strip() for name in self.dialect.names or ()]
        names = given or ([""] * form.width if at is None else self.search.names(self.rows[at]))
        assert names is not None
        if given and not form.width <= len(given) <= form.length:
            filled = sorted({k for row in form.typical for k, c in enumerate(row.cells) if c != ""})
            if len(given) != len(filled):
                raise InputError(
                    f"there are {len(given)} names for {format_count(len(filled), 'column')}"
                )
            names = [given[filled.index(k)] if k in filled else "" for k in range(form.width)]
        table.set_names(names if len(names) <= form.length else names[: form.width])
        if len(names) > form.length and not headings.REMARK.fullmatch(names[form.width]):
            problem = f"Left out the last of {len(names)} names, which have no column"
            table.warnings.append(f"{problem}; if the others are wrong, {_GIVE_NAMES}.")
        if at is None and not given:
            table.notes.append("There is no header, so the columns have no names.")
            if start and self.dialect.header is None:
                self._report_near_header(self.rows[start - 1])
        elif at is not None:
            table.excluded |= set() if any(table.names) else {0}
            if self.dialect.header is None and (text := self.search.ambiguity_warning(at, start)):
                table.warnings.append(text)

    def _report_near_header(self, row: Row) -> None:
        """Warn of words just above a headerless table, or raise if decimal commas were split."""
        count, form, unit = len(row.cells), self.form, self.table.unit
        if row.comment or {*map(cells.kind, row.cells)} != {"text"}:
            return
        problem = f"{unit} {row.number} has {count} names, but the rows have {form.width} fields"
        is_split = self.search.separator == "," and all(map(form.has_only_integers, form.typical))
        if is_split and count < form.width <= 2 * count:
            advice = "Beside decimal commas, the separator must be another character"
            raise InputError(f"{problem}. {advice}. If these are whole numbers, {_GIVE_NAMES}")
        if count > 1:
            self.table.warnings.append(
                f"{problem.capitalize()}, so it is not a header; {_GIVE_NAMES}."
            )

    def _report_skipped(self, rows: list[Row], where: str, suspects: Sequence[Row] = ()) -> None:
        """Report skipped rows: with a warning if they may be data, or else with a note."""
        suspected = {row.number for row in suspects if not row.comment}
        suspected |= {row.number for row in rows if self.form.is_clean(row)}
        bare = {r.number for r in rows if not r.comment and all(map(cells.is_data, r.cells))}
        suspected |= bare if len(bare) > 2 else set()
        for messages, is_warning in ((self.table.notes, False), (self.table.warnings, True)):
            if numbers := [row.number for row in rows if (row.number in suspected) == is_warning]:
                messages.append(f"Skipped {self.table.describe_rows(numbers)}, {where}.")

    def _fill_columns(self, rows: list[Row], preamble: list[Row], header: Row | None) -> None:
        """Fill the columns from the rows, without comments, repeated headers and titles."""
        table, form, width = self.table, self.form, len(self.table.names)
        # Files that were joined repeat their header, and their settings with other values.
        leads = {row.cells[0] for row in preamble if not (row.comment or form.has_labels)}
        leads = {c for c in leads if cells.kind(c) == "text" and not str(c)[0].isdigit()}
        body, comments, again, prose = (list[Row]() for _ in range(4))
        for row in rows:
            if row.comment or row.cells[0] in leads or (header and row.cells == header.cells):
                (comments if row.comment else again).append(row)
            else:
                (body if self._is_data_row(row) else prose).append(row)
        self._report_skipped(comments, "marked as a comment")
        self._report_skipped(again, "where the header is repeated")
        self._report_skipped(prose, "amid the table", prose)
        table.pauses += [row.number for row in (*again, *prose, *filter(self._is_pause, comments))]
        if not body:
            raise InputError("there are no rows of numbers below the header")
        # A remark may stand under a name for which most rows have no field.
        room = max(width, len(header.cells) if header else 0)
        long = (row for row in body if len(row.cells) > width)
        ragged = [row for row in long if len(row.cells) > room or cells.is_data(row.cells[width])]
        if ragged := sorted(ragged + [row for row in body if row.length < width]):
            row = ragged[0]
            raise InputError(
                f"{table.unit} {row.number} has {min(row.length, max(len(row.cells), width))} "
                f"fields, but the table has {width}: {', '.join(map(str, row.cells))[:60]!r}; "
                + table.skip_advice([row.number for row in ragged])
            )
        padded = (r.cells if len(r.cells) == width else [*r.cells, *[""] * width] for r in body)
        table.columns = list(islice(zip(*padded, strict=False), width))
        table.rows = [row.number for row in body]

    def _is_data_row(self, row: Row) -> bool:
        """Return whether a row amid the table is data, even if faulty, and not a title."""
        form = self.form
        if form.may_be_data(row) or (form.has_labels and form.kinds(row)["number"]):
            return True
        return form.is_full(row) and not (0 in form.numeric and _RUN_TITLE.match(str(row.cells[0])))

    def _is_pause(self, comment: Row) -> bool:
        """Return whether a comment may end a record: a struck-out sample, a rule or a title."""
        title = _RUN_TITLE.match(" ".join(map(str, comment.cells)))
        return bool(title) or self.form.is_clean(comment)
