import datetime
import io
import re
import zipfile

import numpy as np
import pytest

from unbraid import InputError, ReadWarning, Samples, read
from unbraid.io.tables.excel import CellFormula

openpyxl = pytest.importorskip("openpyxl")
xlsxwriter = pytest.importorskip("xlsxwriter")

A, B = np.random.default_rng(1).uniform(-1, 1, (2, 12)).round(3)
A[4], B[4] = 0.5, -0.25  # Here y is truly 0.
Y = ((A + 2 * B) ** 3).round(9)
DATA = np.c_[A, B, Y]
CLEAN = Samples(DATA[:, :2], Y, inputs=["a", "b"], outputs=["y"])
CUBES = [f"=(A{k}+2*B{k})^3" for k in range(2, 14)]


@pytest.fixture
def opened(tmp_path):
    def opened(content, **options):
        (tmp_path / "book.xlsx").write_bytes(content)
        return read(tmp_path / "book.xlsx", **options)

    return opened


def table(**columns):
    columns = {"a": A.tolist(), "b": B.tolist(), "y": Y.tolist()} | columns
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]


def by_xlsxwriter(rows, finish=lambda book, sheet: None):
    """A pair is a formula and its result."""
    with xlsxwriter.Workbook(buffer := io.BytesIO(), {"in_memory": True}) as book:
        sheet = book.add_worksheet()
        for r, row in enumerate(rows):
            for c, cell in enumerate(row):
                if isinstance(cell, tuple):
                    sheet.write_formula(r, c, cell[0], None, cell[1])
                else:
                    sheet.write(r, c, cell)
        finish(book, sheet)
    return buffer.getvalue()


def by_openpyxl(rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def edited(content, *changes):
    with (
        zipfile.ZipFile(io.BytesIO(content)) as old,
        zipfile.ZipFile(buffer := io.BytesIO(), "w") as new,
    ):
        for name in old.namelist():
            text = old.read(name).decode()
            for pattern, replacement in changes:
                text = re.sub(pattern, replacement, text)
            new.writestr(name, text)
    return buffer.getvalue()


def as_excel_saves(rows, *changes):
    return edited(by_xlsxwriter(rows), (' fullCalcOnLoad="1"', ""), *changes)


def in_manual_mode(rows):
    return by_xlsxwriter(rows, lambda book, _: book.set_calc_mode("manual"))


@pytest.mark.parametrize("write", [by_xlsxwriter, by_openpyxl, in_manual_mode, as_excel_saves])
def test_formulas_that_were_never_computed_are_refused(opened, write):
    one = [*Y[:2].tolist(), CUBES[2], *Y[3:].tolist()]
    squares = [f"=A{k}^2" for k in range(2, 14)]
    for rows, place in (
        (table(y=CUBES), "row 2, column y"),
        (table(y=one), "row 4, column y"),
        (table(b=squares), "row 2, column b"),
    ):
        with pytest.raises(InputError, match=f"{place}: .*never computed"):
            opened(write(rows), drop_missing=True)
    assert opened(write(table(z=squares)), inputs="a,b", outputs="y") == CLEAN


def test_other_formulas_without_results(opened):
    given = list(zip(CUBES, Y.tolist(), strict=True))
    columns = [{"header": "a"}, {"header": "b"}, {"header": "y", "formula": "=[@a]*[@b]"}]

    def as_table(_, sheet):
        sheet.add_table("A1:C13", {"columns": columns})

    def as_array(_, sheet):
        sheet.write_array_formula("C2:C13", "{=A2:A13*B2:B13}", None, 1.5)

    pairs = [row[:2] for row in table()[1:]]
    for content, row in (
        (by_xlsxwriter(table(y=[*given[:7], CUBES[7], *given[8:]])), 9),
        (by_xlsxwriter(table(y=[f"=BESSELJ(A{k},1)" for k in range(2, 14)])), 2),
        (by_xlsxwriter(table(y=[(cube, "") for cube in CUBES])), 2),
        (by_xlsxwriter([["a", "b", "y"], *pairs], as_table), 2),
        (by_xlsxwriter([["a", "b", "y"], *pairs], as_array), 3),
        (by_xlsxwriter(table(y=[f"=2*D{k}" for k in range(2, 14)], z=CUBES)), 2),
    ):
        with pytest.raises(InputError, match=f"row {row}, column y: .*never computed"):
            opened(content, inputs="a,b", outputs="y")


@pytest.mark.parametrize("write", [by_xlsxwriter, as_excel_saves])
def test_computed_formulas_are_read_even_if_they_give_zero(opened, write):
    assert opened(write(table(y=list(zip(CUBES, Y.tolist(), strict=True))))) == CLEAN
    unknown = [(f"=VLOOKUP(A{k},F:G,2)", y) for k, y in enumerate(Y.tolist(), start=2)]
    found = opened(write(table(y=unknown)))
    assert found == CLEAN
    assert any("formula in C6" in note for note in found.notes) == (write is by_xlsxwriter)
    assert opened(write(table(y=[*Y[:4].tolist(), (CUBES[4], 0), *Y[5:].tolist()]))) == CLEAN
    zeros = [(f"=MAX(A{k}-5,0)", 0) for k in range(2, 14)]
    assert not opened(write(table(z=zeros)), inputs="a,b", outputs="y,z").values[:, 1].any()


@pytest.mark.parametrize(
    ("text", "is_zero"),
    [
        ("-A1^2-4", True),
        ("2^3^2-64", True),
        ("SUM(A1:B1,-5)", True),
        ("IF(A1>=$B$1,1,0)", True),
        ("0.1+0.2-30%", True),
        ("sin(PI())", True),
        ("ROUND(-A1/4,0)+1", True),
        ("C9", True),
        ("A1*1E-20", False),
        ("LOG10(B1)", False),
        ("Other!A1", None),
        ("A1/0", None),
        ('A1&"x"', None),
        ("A1:B1*2", None),
    ],
)
def test_results_are_checked_by_the_rules_of_excel(text, is_zero):
    values = {(1, 1): 2, (1, 2): 3}
    assert CellFormula(text).is_zero(lambda *place: values.get(place, "")) is is_zero


def across(form):
    return [form.replace("#", letter) for letter in "ABC"]


@pytest.mark.parametrize("write", [by_xlsxwriter, by_openpyxl])
@pytest.mark.parametrize(
    ("closing", "said"),
    [
        ([across("=SUM(#2:#13)")], "row 14"),
        ([[None, None, "=SUBTOTAL(9,$C$2:$C$13)"]], "row 14"),
        ([[], ["Anything", "=MAX(B2:B13)-MIN(B2:B13)", "=COUNT(C2:C13)"]], "row 15"),
        ([across("=" + "+".join(f"#{k}" for k in range(2, 14)))], "row 14"),
        (
            [across("=AVERAGE(#2:#13)"), across("=STDEV.S(#2:#13)"), across("=#15/#14")],
            "rows 14 to 16",
        ),
    ],
)
def test_rows_that_aggregate_their_columns_are_no_samples(opened, write, closing, said):
    with pytest.warns(ReadWarning, match=f"Skipped {said}, whose formulas"):
        assert opened(write([*table(), *closing])) == CLEAN


def test_totals_as_excel_writes_them(opened):
    def with_totals(_, sheet):
        columns = [{"header": name, "total_function": "average"} for name in "aby"]
        sheet.add_table("A1:C14", {"columns": columns, "total_row": True})

    shared = (
        (r"<f>(SUM\(A2:A13\))</f>", r'<f t="shared" ref="A14:C14" si="0">\1</f>'),
        (r"<f>SUM\([BC]2:[BC]13\)</f>", '<f t="shared" si="0"/>'),
    )
    sums = [(text, 7.5) for text in across("=SUM(#2:#13)")]
    rows = table()
    for content, said in (
        (by_xlsxwriter(rows, with_totals), "row 14"),
        (as_excel_saves([*rows, sums], *shared), "row 14"),
        (by_openpyxl([*rows[:7], across("=SUBTOTAL(9,#2:#7)"), *rows[7:]]), "row 8"),
    ):
        with pytest.warns(ReadWarning, match=f"Skipped {said},"):
            assert opened(content) == CLEAN


def test_samples_may_refer_to_whole_columns(opened):
    values = Y.tolist()
    for y in (
        [values[0], *((f"=A{k}+SUM(C$2:C{k - 1})", values[k - 2]) for k in range(3, 14))],
        [(f"=A{k}/SUM(A$2:A$13)", values[k - 2]) for k in range(2, 14)],
        [*values[:-1], ("=AVERAGE(C2:C12)", values[-1])],
    ):
        y[4] = 0
        assert opened(as_excel_saves(table(y=y))) == CLEAN


def test_truths_errors_and_dates(opened):
    found = opened(by_openpyxl(table(b=(B > 0).tolist())))
    assert (found.inputs, found.points[:, 1].tolist()) == (("a", "b"), (B > 0).tolist())
    with pytest.raises(InputError, match=r"row 2, column y: .*error #DIV/0!"):
        opened(by_openpyxl(table(y=["#DIV/0!"] * 12)))
    with pytest.raises(InputError, match="row 3, column y: the value is missing"):
        opened(by_openpyxl(table(y=[1.5, "#N/A", *Y[2:].tolist()])))
    with pytest.raises(InputError, match="row 3, column y: the value is missing"):
        opened(as_excel_saves(table(y=[1.5, ('=""', "z"), *Y[2:].tolist()]), ("<v>z</v>", "<v/>")))
    days = [datetime.date(2024, 1, k + 1) for k in range(12)]
    assert opened(by_openpyxl(table(day=days))) == CLEAN
    with pytest.raises(InputError, match="row 2, column y: '2024-01-01"):
        opened(by_openpyxl(table(y=[days[0], *Y[1:].tolist()])))


def test_merged_headings_and_hidden_cells(opened):
    def finish(_, sheet):
        sheet.merge_range("A1:B1", "Inputs")
        sheet.merge_range("C1:C2", "y")
        sheet.set_row(4, options={"hidden": True})
        sheet.set_column("B:B", options={"hidden": True})

    found = opened(by_xlsxwriter([[], ["a", "b"], *DATA.tolist()], finish))
    assert found == CLEAN
    assert found.notes[-2:] == (
        "Read the hidden row 5 like the rest.",
        "Read the hidden column B like the rest.",
    )
