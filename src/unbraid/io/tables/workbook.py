"""Tables in xlsx workbooks."""

import importlib
import io
import re
import warnings
import zipfile
from datetime import timedelta
from typing import Any

from unbraid import limits
from unbraid.errors import InputError, missing_extra
from unbraid.functions.text import format_list
from unbraid.io.dialect import Dialect
from unbraid.io.tables import cells, excel, layout
from unbraid.io.tables.rows import Row, RowPattern, make_row, subsample
from unbraid.io.tables.sheet import UNCOMPUTED, Sheet
from unbraid.io.tables.table import Table

_REMARK = re.compile("#+ [^#]")
# The workbook asks to be recalculated when it is opened, or was not when it was saved.
_STALE = re.compile(
    rb"""calcPr\b[^>]*\b(?:fullCalcOnLoad=["'](?:1|true)|calcOnSave=["'](?:0|false))"""
)


def from_workbook(data: bytes, dialect: Dialect) -> Table:
    """Return the table in the chosen sheet, or else in the only sheet that holds numbers."""
    sheet = dialect.sheet
    try:
        import openpyxl
    except ImportError:
        raise missing_extra("openpyxl", "tables") from None
    with warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        pages = {page.title: page for page in book.worksheets}
        if sheet is not None and sheet not in pages:
            raise InputError(f"there is no sheet {sheet!r}; the sheets are {format_list(pages)}")
        sheets = {name: _parse_sheet(page) for name, page in pages.items() if sheet in (None, name)}
    stale = _is_stale(data)
    doubtful = {name: parsed.mark_uncomputed(stale=stale) for name, parsed in sheets.items()}
    summaries = {name: parsed.summary_rows() for name, parsed in sheets.items()}
    rows = {
        name: _sheet_rows(tab, {*summaries[name], *dialect.skipped_lines(max(tab.rows, default=0))})
        for name, tab in sheets.items()
    }
    filled = [name for name, kept in rows.items() if len(RowPattern(subsample(kept)).typical) > 1]
    if len(filled) > 1:
        raise InputError(
            f"several sheets hold numbers: {format_list(filled)}; choose one (--sheet, or sheet=)"
        )
    name = filled[0] if filled else max(rows, key=lambda name: len(rows[name]))
    try:
        table = layout.find_table(rows[name], dialect, "row")
    except InputError as error:
        raise InputError(f"sheet {name}: {error}") from None
    written = {row.number for row in rows[name]}
    table.pauses += [number for number in table.skipped_numbers() if number not in written]
    if len(pages) > 1:
        table.notes.insert(0, f"The sheet is {name}.")
    if skipped := summaries[name]:
        table.warnings.append(
            f"Skipped {table.describe_rows(skipped)}, whose formulas summarise the other rows."
        )
    if doubtful[name]:
        places = [f"{_column_letters(column)}{row}" for row, column in doubtful[name]]
        table.notes.append(
            f"Took the stored 0 as the result of the formula in {format_list(places, 8)}, though "
            "the workbook asks to be recalculated."
        )
    _note_hidden(table, sheets[name])
    return table


def _is_stale(data: bytes) -> bool:
    """Return whether the workbook asks to be recalculated, which openpyxl's defaults hide."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = (name for name in archive.namelist() if re.search(r"workbook\w*\.xml$", name))
        return any(_STALE.search(archive.read(name)) for name in parts)


def _parse_sheet(page: Any) -> Sheet:
    """Return a sheet with both values and formulas, of which openpyxl's rows give only one."""
    reader = importlib.import_module("openpyxl.worksheet._reader")
    sheet, shared = Sheet(page.title), dict[str, tuple[str, int, int]]()
    with page._get_source() as source:
        book = page.parent
        parser = reader.WorkSheetParser(source, page._shared_strings, True)
        parse_value = parser.parse_cell

        def parse_cell(element: Any) -> tuple[int, object]:
            cell_data = parse_value(element)
            row, column, value = cell_data["row"], cell_data["column"], cell_data["value"]
            if (formula := element.find(reader.FORMULA_TAG)) is not None:
                text, top, left = formula.text or "", row, column
                if formula.get("t") == "shared":
                    text, top, left = shared.setdefault(formula.get("si"), (text, row, column))
                elif ":" in formula.get("ref", ""):
                    sheet.arrays.append(area := excel.parse_area(formula.get("ref")))
                    limits.require_cells(len(area.rows) * len(area.columns))
                sheet.formulas[row, column] = excel.CellFormula(text, row - top, column - left)
                # Only a formula that gives text may have an empty result.
                if value is None and element.get("t") not in ("str", "inlineStr"):
                    return column, UNCOMPUTED
            if cell_data["style_id"] in book._date_formats and type(value) in (int, float):
                # Elapsed time is shown as a date soon after the epoch, which has a false leap day.
                is_date = 3660 < value < 2.9e6
                value = reader.from_excel(value, book.epoch) if is_date else _as_duration(value)
            return column, _as_cell(value, cell_data["data_type"])

        parser.parse_cell, count = parse_cell, 0
        for number, content in parser.parse():
            row: list[object] = [""] * max((column for column, _ in content), default=0)
            sheet.rows[number] = row
            limits.require_cells((count := count + len(row)) + number)
            for column, cell in content:
                row[column - 1] = cell
            if parser.row_dimensions.pop(str(number), {}).get("hidden") in ("1", "true"):
                sheet.hidden_rows.append(number)
    for span in parser.column_dimensions.values():
        if span.get("hidden") in ("1", "true"):
            sheet.hidden_columns.append(range(int(span["min"]), int(span["max"]) + 1))
    if parser.merged_cells is not None:
        sheet.merged = [excel.parse_area(merged.ref) for merged in parser.merged_cells.mergeCell]
    return sheet


def _as_duration(days: float) -> object:
    return timedelta(seconds=round(86400 * days, 3)) if abs(days) < 1e6 else "#VALUE!"


def _as_cell(value: object, kind: str) -> object:
    if type(value) in (int, float):
        return value
    if kind == "e" and value not in (None, "#N/A"):
        return cells.Unreadable(f"the cell holds the error {value}")
    return "" if value is None else str(value).strip()


def _sheet_rows(sheet: Sheet, skipped: set[int]) -> list[Row]:
    """Return the sheet's rows that have content, without the empty columns on the left."""
    sheet.lower_merged_headings()
    kept = sorted(sheet.rows.keys() - skipped)
    rows = [row for number in kept if (row := make_row(number, sheet.rows[number])).cells]
    margin = min((next(k for k, c in enumerate(row.cells) if c != "") for row in rows), default=0)
    width = max((len(row.cells) for row in rows), default=0) - margin
    return [
        Row(r.number, r.cells[margin:], width, bool(_REMARK.match(str(r.cells[margin]))))
        for r in rows
    ]


def _note_hidden(table: Table, sheet: Sheet) -> None:
    if rows := sorted(set(sheet.hidden_rows).intersection(table.rows)):
        table.notes.append(f"Read the hidden {table.describe_rows(rows)} like the rest.")
    first = sheet.rows[table.rows[0]]
    columns = [k for span in sheet.hidden_columns for k in span[: len(first)] if k <= len(first)]
    if letters := [_column_letters(k) for k in columns if first[k - 1] != ""]:
        noun = "columns" if len(letters) > 1 else "column"
        table.notes.append(f"Read the hidden {noun} {format_list(letters, 8)} like the rest.")


def _column_letters(column: int) -> str:
    before, last = divmod(column - 1, 26)
    return (_column_letters(before) if before else "") + chr(ord("A") + last)
