"""One sheet of a workbook: its cells, and what its formulas say about them."""

from collections import defaultdict
from dataclasses import dataclass, field

from unbraid.io.tables import cells
from unbraid.io.tables.excel import Area, CellFormula

UNCOMPUTED = cells.Unreadable(
    "the cell is a formula that was never computed; recalculate the workbook in a spreadsheet "
    "program and save it, or write values"
)
# A sum such as A2+A3+A4 is looked for in this many last rows, and has at least this many terms.
_LAST_ROWS, _TERMS = 20, 3

Place = tuple[int, int]


@dataclass
class Sheet:
    """The cells and formulas of a sheet. Rows and columns count from 1; an empty cell is ""."""

    title: str
    rows: dict[int, list[object]] = field(default_factory=dict)
    formulas: dict[Place, CellFormula] = field(default_factory=dict)
    arrays: list[Area] = field(default_factory=list)  # each is filled by one formula
    merged: list[Area] = field(default_factory=list)
    hidden_rows: list[int] = field(default_factory=list)
    hidden_columns: list[range] = field(default_factory=list)

    def at(self, row: int, column: int) -> object:
        content = self.rows.get(row, ())
        return content[column - 1] if 0 < column <= len(content) else ""

    def put(self, row: int, column: int, cell: object) -> None:
        content = self.rows.setdefault(row, [])
        content += [""] * (column - len(content))
        content[column - 1] = cell

    def mark_uncomputed(self, *, stale: bool) -> list[Place]:
        """Mark each 0 that stands in for a formula's result, and return the undecidable places.

        XlsxWriter stores 0 unless it is given the result, and marks the workbook as `stale`: to be
        recalculated. A program that saves it again may keep the zeros and drop the mark.
        """
        zeros = [place for place in self.formulas if self.at(*place) == 0]
        computed = {c for r, c in self.formulas if self.at(r, c) not in (0, UNCOMPUTED)}
        pending = {place for place in zeros if stale or place[1] not in computed}
        refuted, doubtful = set[int](), []

        def known_value(row: int, column: int) -> object:
            return None if (row, column) in pending else self.at(row, column)

        for place in (place for place in zeros if place in pending):
            column = place[1]
            is_zero = False if column in refuted else self.formulas[place].is_zero(known_value)
            if is_zero is False or (is_zero is None and stale and column not in computed):
                self.put(*place, UNCOMPUTED)
                refuted |= {column} - computed
            elif is_zero is None and stale:
                doubtful.append(place)
            pending.remove(place)
        for rows, columns in self.arrays:
            inside = (row for row in rows[: max(self.rows)] if row in self.rows)
            first, *rest = ((row, column) for row in inside for column in columns)
            unknown = stale or self.at(*first) is UNCOMPUTED
            if unknown and all(self.at(*place) in (0, "") for place in rest):
                for place in rest:
                    self.put(*place, UNCOMPUTED)
        return doubtful

    def summary_rows(self) -> list[int]:
        """Return the rows whose formulas aggregate their columns, and last rows that use them."""
        if not self.formulas:
            return []
        numeric = [number for number, row in self.rows.items() if any(map(_is_number, row))]
        aggregates = self._count_aggregates(numeric)
        summaries, in_tail = set[int](), True
        for row in reversed(numeric):
            if not in_tail and row not in aggregates:
                continue
            places = [(row, k) for k, c in enumerate(self.rows[row], start=1) if _is_number(c)]
            typed = sum(place not in self.formulas for place in places)
            # Beside typed numbers, a column's mean more likely fills a gap in a sample.
            if row in aggregates and typed <= (aggregates[row] if in_tail else 0):
                summaries.add(row)
            else:
                in_tail = in_tail and not typed
        last = max(summaries, default=None)
        for row in (row for row in numeric if last is not None and row > last):
            places = [(row, k) for k, c in enumerate(self.rows[row], start=1) if _is_number(c)]
            if not all(self._refers_only_to(place, summaries) for place in places):
                break
            summaries.add(row)
        return sorted(summaries)

    def _refers_only_to(self, place: Place, summaries: set[int]) -> bool:
        areas = self.formulas[place].areas(self.title) if place in self.formulas else []
        return bool(areas) and all(area.rows.start in summaries for area in areas)

    def _count_aggregates(self, numeric: list[int]) -> dict[int, int]:
        """Return, by row, the number of formulas that aggregate their own columns."""
        last_rows, by_column = set(numeric[-_LAST_ROWS:]), defaultdict[int, dict[int, int]](dict)
        headings = {
            (column, cell.upper())
            for number in self.rows.keys() - set(numeric)
            for column, cell in enumerate(self.rows[number], start=1)
            if isinstance(cell, str)
        }
        for (row, column), formula in self.formulas.items():
            cited = formula.table_columns() if "[" in formula.text else []
            if any((column, heading) in headings for heading in cited):
                by_column[column][row] = 0
            elif ":" in formula.text or row in last_rows:
                spans = [area.rows for area in formula.areas(self.title) if column in area.columns]
                ranges = [rows for rows in spans if len(rows) > 1]
                if ranges or _is_explicit_sum(spans, row, numeric):
                    by_column[column][row] = max(rows.stop for rows in ranges or spans)
        counts = defaultdict[int, int](int)
        for ends in by_column.values():
            # A running sum or a moving average has a range of its own in most rows, and is data.
            if 2 * len(set(ends.values())) <= len(numeric) or len(ends) == 1:
                for row in ends:
                    counts[row] += 1
        return counts

    def lower_merged_headings(self) -> None:
        """Move a heading merged over several rows to the lowest, in a header with groups."""
        tops = {area.rows.start for area in self.merged if len(area.columns) > 1}
        for rows, columns in self.merged:
            heading, lowest = self.at(rows.start, columns.start), self.rows.get(rows[-1], [])
            named = any(lowest) and not any(map(_is_number, lowest))
            if rows.start in tops and len(rows) > 1 == len(columns) and named:
                self.put(rows.start, columns.start, "")
                self.put(rows[-1], columns.start, heading)


def _is_number(cell: object) -> bool:
    return isinstance(cell, int | float | cells.Unreadable)


def _is_explicit_sum(spans: list[range], row: int, numeric: list[int]) -> bool:
    """Return whether a formula cites most cells above it one by one, as A2+A3+A4 does."""
    cited = {rows.start for rows in spans if rows.start < row}
    return len(cited) >= max(_TERMS, 0.75 * (len(numeric) - 1))
