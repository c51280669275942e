"""What is a sample, what is a name, and which column is the output."""

import csv
import io
import subprocess
import sys
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import cube
from unbraid import InputError, Polynomial, ReadWarning, Samples, limits, read
from unbraid.io import sources

U = cube(30, 2) + 1.5
A = np.c_[U, (U @ [1, 2]) ** 3]
CLEAN = Samples(U, A[:, 2], inputs=["a", "b"], outputs="y")
STATISTICS = {
    "Total": A.sum(0),
    "Mean": A.mean(0),
    "SD": A.std(0, ddof=1),
    "Std. Dev.": A.std(0),
    "Min": A.min(0),
    "Max": A.max(0),
    "Median": np.median(A, axis=0),
    "n": [30] * 3,
}


def table(*rows, **form):
    csv.writer(text := io.StringIO(), **form).writerows(rows)
    return text.getvalue()


@pytest.fixture(scope="module")
def opened(tmp_path_factory):
    folder = tmp_path_factory.mktemp("meaning")

    def opened(*contents, **options):
        paths = [folder / f"{name}.csv" for name in "ABC"[: len(contents)]]
        for path, content in zip(paths, contents, strict=True):
            path.write_bytes(content.encode())
        return read(paths if len(paths) > 1 else paths[0], **options)

    return opened


@given(
    st.lists(st.sampled_from(list(STATISTICS)), unique=True, min_size=1, max_size=5).filter(
        lambda names: set(names) & set(list(STATISTICS)[:4])
    ),
    st.booleans(),
    st.sampled_from(["{!r}", "{:.4f}", "{:.6g}"]),
)
def test_closing_statistics_are_no_samples(opened, names, labelled, form):
    rows = [*((f"r{k}", row) for k, row in enumerate(A)), *((n, STATISTICS[n]) for n in names)]
    text = [[name] * labelled + [form.format(float(x)) for x in row] for name, row in rows]
    with pytest.warns(ReadWarning, match="Skipped lines? 32.*statistics"):
        found = opened(table(["name"] * labelled + ["a", "b", "y"], *text))
    np.testing.assert_allclose(np.c_[found.points, found.values], A, atol=1e-3)


def test_sums_in_other_places(opened):
    long = np.tile(A, (90, 1))
    for rows, count in (
        ([A.sum(0), *A], 30),
        ([*A, ["", "", A[:, 2].sum()]], 30),
        ([*A, ["Total", *A.sum(0)[1:]]], 30),
        ([*long, long.sum(0)], 2700),
        ([*(100 * A).round(), (100 * A).round().sum(0)], 30),
    ):
        with pytest.warns(ReadWarning, match="statistics"):
            assert len(opened(table("aby", *rows))) == count


def test_statistics_in_frames():
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame(A, columns=list("aby"))
    for closing in (frame.describe(), frame.agg(["sum"]).reset_index(drop=True)):
        with pytest.warns(ReadWarning, match="Skipped positions? 30"):
            assert read(pd.concat([frame, closing])) == CLEAN


@pytest.mark.parametrize(("at", "label"), [(30, "Average"), (30, "SD:"), (12, "Subtotal")])
def test_a_label_alone_is_refused(opened, at, label):
    rows = [[f"r{k}", *row] for k, row in enumerate(A)]
    rows.insert(at, [label, 7.5, 8.5, 9.5])
    with pytest.raises(InputError, match=f"line {at + 2}: '{label}' is not a sample"):
        opened(table("naby", *rows))


def test_samples_that_resemble_statistics_stay(opened):
    corners = [[a, b, c, 1.5 + a + 2 * b - c] for a in (1.5, 2.5) for b in (5, 7) for c in (0, 1)]
    for rows in (
        [*corners, np.mean(corners, axis=0)],
        [*A, A.max(0)],
        [*A, A[-1]],
        [[0.5, 1, 2], [1.5, 0, 1], [1, 1, 0], [3, 2, 3]],
    ):
        assert len(opened(table("abcy"[-len(rows[0]) :], *rows))) == len(rows)
    cases = [[name, *row] for name, row in zip(["low", "nominal", "min", "max"], A, strict=False)]
    assert len(opened(table("naby", *cases))) == 4


@given(st.integers(0, 10_000), st.integers(4, 40), st.integers(0, 3))
def test_no_ordinary_row_is_taken_for_a_statistic(opened, seed, count, digits):
    rows = (10 * cube(count, 3, seed)).round(digits)
    assert len(opened(table("aby", *rows), inputs="a,b", outputs="y")) == count


def test_a_tiny_value_is_not_taken_for_the_variance_of_small_ones(opened):
    rows = [[x, 1, 2] for x in (7.6e-193, 1.4e-21, 1.4e-21, 2.2e-309)]
    assert len(opened(table("aby", *rows), inputs="a,b", outputs="y")) == 4


@pytest.mark.parametrize("data", [A, (100 * A).astype(int)])
@pytest.mark.parametrize("names", ["010", "012", "01y", [400, 410, 0.5]])
def test_a_header_of_numbers_over_an_index(opened, names, data):
    text = table(["", *names], *([k, *row] for k, row in enumerate(data)))
    found = opened(text, outputs=-1, header=1 if "y" in names else None)
    assert np.c_[found.points, found.values].tolist() == data.tolist()


@pytest.mark.parametrize("names", ["010", "012", "123", "000", [400, 410, 420]])
def test_a_header_of_numbers_without_one_is_unclear(opened, names):
    with pytest.raises(InputError, match="line 1: it is unclear whether this is the header"):
        opened(table(names, *(A + 500)))
    assert len(opened(table(names, *(A + 500)), header=0)) == 31
    assert len(opened(table("000", *(A - A.mean(0))))) == 31


@pytest.mark.parametrize(
    "units",
    [
        "m/s,degF,hp",
        "RPM,N.m,l/min",
        "%,K,W",
        "kg/m^3,furlongs,kWh",
        "m s-1,°C,-",
        "float,float,int",
    ],
)
@pytest.mark.parametrize("above", ["", "# "])
def test_units_do_not_replace_the_names(opened, units, above):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Skipped line 2, below the header")
        assert opened(f"{above}a,b,y\n{units}\n" + table(*A)) == CLEAN


def test_two_rows_of_names_are_pointed_out(opened):
    with pytest.warns(ReadWarning, match="Took line 2 as the header, but line 1 could"):
        assert opened("left,right,answer\n" + table("aby", *A)) == CLEAN


def test_a_per_cent_sign_in_the_first_name(opened):
    assert opened("%RH,b,y\n" + table(*A)).inputs == ("%RH", "b")
    assert opened("%time,b,y\n" + table(*A), inputs="time", outputs="y").points[0] == A[0, 0]
    assert opened("%a,b,y\n" + table(*A)) == opened("% a,b,y\n" + table(*A)) == CLEAN


@pytest.mark.parametrize("words", [("False", "True"), ("FALSE", "TRUE"), ("FALSCH", "WAHR")])
def test_true_and_false_are_one_and_zero(opened, words):
    on = (U[:, 1] > 1.5).astype(int)
    rows = [[a, y, words[k]] for (a, _, y), k in zip(A, on, strict=True)]
    assert opened(table(["a", "y", "on"], *rows)).points[:, 1].tolist() == on.tolist()
    with pytest.warns(ReadWarning, match="Took on, which is true or false, as the output"):
        assert opened(table(["a", "b", "on"], *rows)).values[:, 0].tolist() == on.tolist()


@pytest.mark.parametrize(
    ("cell", "cause"),
    [
        ("(1.5+2j)", "complex"),
        ("1e-3-2.5i", "complex"),
        ("=A2^2", "formula"),
        ("=SUM(A2:B2)", "formula"),
        ("#DIV/0!", "not a number"),
        ("1.5 ± 0.25", "uncertainty"),
        ("3/4", "fraction"),
    ],
)
def test_data_that_cannot_be_read_is_not_dropped(opened, cell, cause):
    text = table("abyz", *([*row, cell] for row in A))
    for options in ({}, {"outputs": "y"}):
        with pytest.raises(InputError, match=f"line 2, column z: .*{cause}"):
            opened(text, **options)
    assert opened(text, inputs="a,b", outputs="y") == CLEAN


def test_nor_is_it_in_a_frame():
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame(A, columns=list("aby"))
    for column in (frame.y + 1j, (frame.y + 1j).astype(object), list(U)):
        with pytest.raises(InputError, match=r"position 0, column y: .*(complex|several)"):
            read(frame.assign(y=column))


def test_a_column_that_is_passed_over_as_the_output_is_named(opened):
    rows = [[*row, "steel"] for row in A]
    with pytest.warns(ReadWarning, match="Took c as the output, since grade holds no numbers"):
        opened(table(["a", "b", "c", "grade"], *rows))
    with pytest.warns(ReadWarning, match="Took y1 as the output, since y2 holds no numbers"):
        opened(table(["a", "b", "y1", "y2"], *rows))
    assert "Took y as the output" in opened(table(["a", "b", "y", "grade"], *rows)).notes[-1]


def test_a_run_number_or_a_serial_date_is_no_quiet_signal(opened):
    assert opened(table([*"aby", "run"], *([*row, k] for k, row in enumerate(A)))) == CLEAN
    with pytest.warns(ReadWarning, match="Date is written as plain numbers"):
        opened(table(["Date", *"aby"], *([45360 + k, *row] for k, row in enumerate(A))))


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize(
    "remark", ["T=20", "see (a) + b^2", "repeated\nsee runs 3, 4", '5" pipe;\n\n1, 2\t3', "a*b"]
)
def test_a_remark_is_only_a_remark(opened, remark, separator):
    for step in (1, 29):
        rows = [[*row, "ok", "x" if k % step else remark] for k, row in enumerate(A)]
        text = table(["a", "b", "y", "note", "remark"], *rows, delimiter=separator)
        assert opened(text) == CLEAN
        assert sources.from_bytes(text.encode(), "-", {}, sources.Dialect(), False).source == CLEAN


def test_a_stray_quotation_mark_swallows_no_row(opened):
    rows = table(*A).split()
    rows = [row + (',"' if k in (3, 5) else ",ok") for k, row in enumerate(rows)]
    with pytest.raises(InputError, match=r"line 5: a quotation mark .* before line 6"):
        opened("\n".join(["a,b,y,remark", *rows]))


def test_formulas_are_still_formulas(opened):
    assert opened("f = max(a, 1)\ng = max(2, b)\n").outputs == ("f", "g")
    assert opened("f = 2 * a + 1\ng = 3 * b - 1\n") == Polynomial.parse("f = 2*a+1; g = 3*b-1")


@pytest.mark.parametrize(
    ("separator", "encoding"), [(",", "utf-8"), (" ", "utf-8"), (";", "utf-16")]
)
def test_a_table_past_the_limit_is_refused_before_it_is_decoded(monkeypatch, separator, encoding):
    data = (separator.join(["1.5", "2", "3"]) + "\n") * 1000
    monkeypatch.setattr(limits, "TABLE_NUMBERS", 2900)
    monkeypatch.setattr(sources.opening, "decode_text", None)
    with pytest.raises(InputError, match="the table has over 2,900 numbers"):
        sources.from_bytes(data.encode(encoding), "many.csv", {}, sources.Dialect(), False)


def indexed(names, labels, rows):
    return table(names, *([label, *row] for label, row in zip(labels, rows, strict=True)))


def test_two_files_stand_side_by_side(opened):
    assert opened(table("ab", *U), table("y", *A[:, 2:])) == CLEAN
    assert opened(table("ab", *U), table("aby", *A, delimiter=";")) == CLEAN
    for name, labels in (("", range(30)), ("sim_id", range(7, 97, 3)), ("k", range(100, 130))):
        both = indexed([name, *"ab"], labels, U), indexed([name, "y"], labels, A[:, 2:])
        assert opened(*both) == CLEAN
    two = table("ab", *U), table("yz", *A[:, [2, 0]])
    assert opened(*two).outputs == ("y", "z")
    assert opened(*two, outputs="y") == CLEAN
    slopes = table(["dy/db", "dy/da"], *U)
    assert (
        opened(two[0], table("y", *A[:, 2:]), slopes, jacobians="d*").jacobians[0, 0, 0] == U[0, 1]
    )
    bare = Samples(U, A[:, 2])
    assert read([U, A[:, 2]]) == opened(table(*U), table(*A[:, 2:])) == bare
    assert opened(indexed(["", 0, 1], range(30), U), indexed(["", 0], range(30), A[:, 2:])) == bare


def test_two_files_must_pair_up(opened):
    inputs, swapped = indexed(["id", *"ab"], range(30), U), [1, 0, *range(2, 30)]
    for outputs, cause in (
        (table("y", *A[1:, 2:]), r"A.csv has 30 rows of data, but .*B.csv has 29"),
        (indexed(["id", "y"], swapped, A[:, 2:]), r"has 0 in id at line 2, but .* has 1 in id"),
        (indexed(["", "y"], swapped, A[:, 2:]), "sort both alike"),
        (table("by", *A[:, [0, 2]]), "rename one"),
        (table("y", *A[:5, 2:], ["oops"], *A[6:, 2:]), "B.csv: line 7, column y: 'oops'"),
    ):
        with pytest.raises(InputError, match=cause):
            opened(inputs, outputs)


def test_so_must_two_frames():
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame(A, columns=list("aby"))
    assert read([frame[["a", "b"]], frame.y]) == CLEAN
    with pytest.raises(InputError, match="in its index at position 0"):
        read([frame[["a", "b"]], frame.y[::-1]])


def test_the_command_takes_two_files(tmp_path):
    (tmp_path / "in.csv").write_text(table("ab", *U))
    (tmp_path / "out.csv").write_text(table("y", *A[:, 2:]))
    command = [sys.executable, "-m", "unbraid", "decouple", "in.csv", "out.csv", "-r1", "-d3"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "Inputs: a, b\nOutputs: y\n" in done.stdout
    assert "Status: exact" in done.stdout


NAMED = [[f"r{k}", *row] for k, row in enumerate(A)]


@pytest.mark.parametrize("mean", [A.mean(0), A.mean(0) + 1], ids=["true", "stale"])
def test_an_unknown_statistic_does_not_hide_the_known_ones(opened, mean):
    with pytest.raises(InputError, match=r"line 32.*(statistic|not a sample)"):
        opened(table("naby", *NAMED, ["Mean", *mean], ["skew", 0.1, -0.2, 0.3]))


@pytest.mark.parametrize(
    "closing",
    [
        {"Min": A.min(0), "Max": A.max(0)},
        {"RMS": np.sqrt((A**2).mean(0)), "Pk-Pk": np.ptp(A, axis=0)},
    ],
)
def test_labelled_extremes_are_no_samples(opened, closing):
    with pytest.warns(ReadWarning, match="Skipped lines 32"):
        assert opened(table("naby", *NAMED, *([k, *row] for k, row in closing.items()))) == CLEAN


def test_a_subtotal_is_refused_and_a_state_is_kept(opened):
    rows = [["AB"[k >= 15], *row] for k, row in enumerate(A)]
    with pytest.raises(InputError, match="line 17: 'A Average' is a subtotal"):
        opened(table("naby", *rows[:15], ["A Average", *A[:15].mean(0)], *rows[15:]))
    with pytest.warns(ReadWarning, match=r"Took line 31 \(SD\) for data"):
        assert opened(table("naby", *NAMED[:-1], ["SD", *A[-1]])) == CLEAN


@pytest.mark.parametrize("form", ["S{}", "10{}"])
def test_ids_under_different_names_must_agree(opened, form):
    ids = [form.format(k) for k in range(30)]
    inputs = table(["sample_id", "a", "b"], *zip(ids, *U.T, strict=True))
    outputs = list(zip(ids, A[:, 2], strict=True))
    assert opened(inputs, table(["ID", "y"], *outputs)) == CLEAN
    with pytest.raises(InputError, match="sort both alike"):
        opened(inputs, table(["ID", "y"], *outputs[::-1]))


def test_a_gap_in_a_single_column_keeps_its_row(opened):
    outputs = table("y", *([""] if k == 3 else [y] for k, y in enumerate(A[:, 2])))
    with pytest.raises(InputError, match=r"B.csv: line 5.*missing"):
        opened(table("ab", *U), outputs)
    with pytest.warns(ReadWarning, match="Left out 1 row"):
        found = opened(table("ab", *U), outputs, drop_missing=True)
    np.testing.assert_array_equal(np.c_[found.points, found.values], np.delete(A, 3, 0))
    with pytest.raises(InputError, match=r"A.csv has no data in line 5"):
        opened(table("ab", *U[:3], ["", ""], *U[4:]), table("yz", *U[:9], ["", ""], *U[10:]))


def test_rows_of_numbers_that_may_be_headings(opened):
    with pytest.raises(InputError, match="line 1: it is unclear whether this is the header"):
        opened(table(["0", "1", "0.1"], *A))
    with pytest.warns(ReadWarning, match="Took line 2 for data"):
        opened(table("aby", "111", *A))
    assert opened(table(["Rig 4", "May", ""], "mgF", *A)).inputs == ("m", "g")


@pytest.mark.parametrize("form", ["np.float64({})", "tensor({})", "{} +39.9 i"])
def test_wrapped_numbers_are_data(opened, form):
    with pytest.raises(InputError, match="line 2, column y"):
        opened(table("aby", *([*row[:2], form.format(row[2])] for row in A)))


def test_columns_of_loggers(opened):
    with pytest.warns(ReadWarning, match="wet was not used"):
        opened(table(["wet", *"aby"], *(["TF"[k % 2], *row] for k, row in enumerate(A))))
    assert opened(table(["RECORD", *"aby"], *([k + 90, *row] for k, row in enumerate(A)))) == CLEAN
    assert opened(table([*"aby", "Comment"], *A)) == CLEAN


@pytest.mark.parametrize(
    "bars", ["yerr", "y_err(mm)", "Y error [m]", "err_y", "y uncertainty", "yerr_low"]
)
def test_error_bars_are_left_out_with_a_note(opened, bars):
    text = table(["a", "aerr", "b", "y", bars], *np.c_[A[:, 0], U[:, 1] / 9, A[:, 1:], U[:, 0] / 7])
    for options in ({}, {"outputs": "y"}, {"inputs": "a,b"}):
        assert (found := opened(text, **options)) == CLEAN
        assert f"Took {bars} for the error bars of y, and left it out" in " ".join(found.notes)
    assert opened(text, outputs=bars).outputs == (bars,)


@pytest.mark.parametrize(
    "bars", ["dy", "u(y)", "sigma_y", "y_std", "sigma", "error", "SD", "Standard Error", "stat_err"]
)
def test_what_may_be_error_bars_is_left_out_with_a_warning(opened, bars):
    with pytest.warns(ReadWarning, match="for the error bars of y"):
        assert opened(table(["a", "b", "y", bars], *np.c_[A, U[:, 0] / 7])) == CLEAN


def test_a_quantity_with_such_a_name_stays(opened):
    assert opened(table(["x", "y", "dy"], *-A)).outputs == ("dy",)
    assert opened(table(["strain", "sigma"], *U)).outputs == ("sigma",)
    for names in (
        ["a", "b", "ad"],
        ["N", "Sn", "y"],
        ["T", "dT", "y"],
        ["p", "q", "dp"],
        ["x", "y", "u(x,y)"],
    ):
        assert (found := opened(table(names, *A))).inputs + found.outputs == tuple(names)
    with pytest.warns(ReadWarning, match="Did not take error for the error bars of ki"):
        assert opened(table(["kp", "ki", "error"], *A)).outputs == ("error",)


def test_no_row_of_a_very_short_table_is_skipped_without_a_label(opened):
    with pytest.warns(ReadWarning, match="Took line 6 for data.*--skip 6-6"):
        assert len(opened(table("aby", *A[:4], A[:4].sum(0)))) == 5
    with pytest.warns(ReadWarning, match="Skipped line 6"):
        assert len(opened(table("naby", *NAMED[:4], ["Total", *A[:4].sum(0)]))) == 4
