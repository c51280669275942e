"""Tables in xlsx workbooks."""

import io
import warnings
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

from unbraid import limits
from unbraid.errors import InputError, missing_extra
from unbraid.functions.text import listing
from unbraid.io.tables import layout
from unbraid.io.tables.layout import Row
from unbraid.io.tables.table import Table


def from_workbook(data: bytes, sheet: str | None, header: int | None) -> Table:
    try:
        import openpyxl
    except ImportError:
        raise missing_extra("openpyxl", "tables") from None
    with warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        pages = {page.title: page for page in book.worksheets}
        if sheet is not None and sheet not in pages:
            raise InputError(f"there is no sheet {sheet!r}; the sheets are {listing(pages)}")
        plain = cache(lambda: openpyxl.load_workbook(io.BytesIO(data), read_only=True))
        sheets = {name: _rows(page, plain) for name, page in pages.items() if sheet in (None, name)}
    filled = [name for name, rows in sheets.items() if len(layout.usual(layout.ends(rows))) > 1]
    if len(filled) > 1:
        raise InputError(
            f"several sheets hold numbers: {listing(filled)}; choose one (--sheet, or sheet=)"
        )
    name = filled[0] if filled else max(sheets, key=lambda name: len(sheets[name]))
    try:
        table = layout.laid_out(sheets[name], header, "row")
    except InputError as error:
        raise InputError(f"sheet {name}: {error}") from None
    if len(pages) > 1:
        table.notes.insert(0, f"The sheet is {name}.")
    return table


def _rows(page: Any, with_formulas: Callable[[], Any]) -> list[Row]:
    """Those with any content, without the empty columns on the left."""
    rows = list(_listed(page))
    if blank := {row.number for row in rows if row.length and not row.cells}:
        # A formula that was never computed has no value, and a row of them must not pass for empty.
        written = {
            row.number: row for row in _listed(with_formulas()[page.title]) if row.number in blank
        }
        rows = [written.get(row.number, row) for row in rows]
    rows = [row for row in rows if row.cells]
    margin = min((next(k for k, c in enumerate(row.cells) if c != "") for row in rows), default=0)
    width = max((len(row.cells) for row in rows), default=0) - margin
    return [Row(row.number, row.cells[margin:], width) for row in rows]


def _listed(page: Any) -> Iterator[Row]:
    # Some programs record a wrong size, which would cut the sheet short.
    page.reset_dimensions()
    count = 0
    for number, values in enumerate(page.iter_rows(values_only=True), start=1):
        count += len(values)
        limits.require_cells(count + number)
        yield layout.row_of(number, list(map(_cell, values)))


def _cell(value: object) -> object:
    if type(value) in (int, float):
        return value
    return "" if value is None else str(value).strip()
