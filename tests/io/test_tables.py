import contextlib
import io
import warnings
import zipfile

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from tests.helpers import ROOT, cube
from unbraid import InputError, Polynomial, ReadWarning, Samples, limits, read

NAMES = ["speed", "Größe", "lift"]
DATA = np.array([[0.5, 1250.25, -3], [-1.125, 2000, 4e-7], [2, -0.75, 5.5], [7, 8, 9.25]])
CLEAN = Samples(DATA[:, :2], DATA[:, 2], inputs=NAMES[:2], outputs=NAMES[2:])
BARE = Samples(DATA[:, :2], DATA[:, 2])
CSV = "speed,Größe,lift\n0.5,1250.25,-3\n-1.125,2000,4e-7\n2,-0.75,5.5\n7,8,9.25\n"
HEAD, *BODY = CSV.splitlines()


@pytest.fixture(scope="module")
def opened(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.txt"

    def opened(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read(path, **options)

    return opened


def lines(*rows):
    return "\n".join(rows)


FORMS = {
    "tabs": CSV.replace(",", "\t"),
    "aligned": lines(*("".join(f"{cell:>12}" for cell in row.split(",")) for row in CSV.split())),
    "semicolons": CSV.replace(",", ";").replace(".", ","),
    "spaces and decimal commas": CSV.replace(",", " ").replace(".", ","),
    "quoted decimal commas": lines(
        *('"' + row.replace(",", '","').replace(".", ",") + '"' for row in CSV.split())
    ),
    "thousands": CSV.replace(",", ";")
    .replace(".", ",")
    .replace("1250", "1.250")
    .replace("2000", "2.000"),
    "declared": "sep=|\n" + CSV.replace(",", "|"),
    "Markdown": lines(*(f"| {r.replace(',', ' | ')} |" for r in [HEAD, "---,---,---", *BODY])),
    "trailing separator": CSV.replace("\n", ",\n") + "\n",
    "padded titles": "Wind tunnel,,\nRun 3 of 5,,\n,,\n" + CSV + ",,\n",
    "title as wide as the table": "Wind, tunnel, runs\n" + CSV,
    "units": lines(HEAD, "m/s,[mm],kN", *BODY),
    "empty rows": CSV.replace("\n", "\n\n \n"),
    "pandas index": lines("," + HEAD, *(f"{7 * k},{row}" for k, row in enumerate(BODY))),
    "named index": lines("Run," + HEAD, *(f"{k + 1},{row}" for k, row in enumerate(BODY))),
    "R index": lines(HEAD, *(f'"{k + 1}",{row}' for k, row in enumerate(BODY))),
    "R subset": lines(HEAD, *(f"{2 * k},{row}" for k, row in enumerate(BODY))),
    "joined frames": lines("," + HEAD, *(f"{k % 2},{row}" for k, row in enumerate(BODY))),
    "savetxt with commas": lines("# " + HEAD, "# made by us", *(r.replace(",", " ") for r in BODY)),
    "dates": lines("day," + HEAD, *(f"{k} Jan 2024,{row}" for k, row in enumerate(BODY))).replace(
        ",", "\t"
    ),
    "a note over two lines": lines("note," + HEAD, *(f'"a,\nb",{row}' for row in BODY)),
    "savetxt": "# made today\n# " + CSV.replace(",", " ") + "# end\n",
    "joined files": lines(HEAD, *BODY[:2], HEAD, *BODY[2:]),
    "Fortran and print": CSV.replace("4e-7", "4D-07").replace("-3", "\N{MINUS SIGN}3"),
    "ledger and full width": CSV.replace("-0.75", "0.75-").replace("5.5", "\uff15\uff0e\uff15"),
    "Mac": CSV.replace("\n", "\r"),
    "Windows": CSV.replace("\n", "\r\n").encode("utf-8-sig") + b"\x1a",
    "UTF-16": CSV.encode("utf-16"),
    "UTF-16 without a mark": CSV.encode("utf-16-be"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_is_the_clean_file(opened, form):
    assert opened(FORMS[form]) == CLEAN
    assert opened(FORMS[form], inputs="speed,Größe", outputs="lift") == CLEAN


@pytest.mark.parametrize("above", ["", "Wind tunnel runs\n", ",0,1,2\n"])
def test_no_header(opened, above):
    indexed = above.startswith(",")
    found = opened(above + lines(*(f"{k}," * indexed + row for k, row in enumerate(BODY))))
    assert (found.points.tolist(), found.values.tolist()) == (
        BARE.points.tolist(),
        BARE.values.tolist(),
    )


def test_the_notes_say_what_was_taken_as_what(opened):
    assert opened("Title\n" + FORMS["named index"]).notes == (
        *("Read 4 samples.", "Inputs: speed, Größe", "Outputs: lift", "Not used: Run"),
        "Skipped line 1, above the table.",
        "Read lines 3 to 6, under the header in line 2.",
    )


@pytest.mark.parametrize(
    ("content", "options", "expected", "said"),
    [
        (CSV.encode("cp1252"), {}, CLEAN, "Windows-1252"),
        (CSV + "#1.5,2,3\n", {}, CLEAN, "line 6, marked as a comment"),
        (lines(HEAD, "error,error,error", *BODY), {}, CLEAN, "line 2, below the header"),
        (CSV + "1,,3\nNA,2,3\n", {"drop_missing": True}, CLEAN, "2 rows .* lines 6, 7"),
    ],
)
def test_no_row_is_dropped_without_a_word(opened, content, options, expected, said):
    with pytest.warns(ReadWarning, match=said):
        assert opened(content, **options) == expected


@pytest.mark.parametrize(
    ("content", "cause", "remedy"),
    [
        (CSV.replace("2000", ""), "line 3, column Größe: the value is missing", None),
        (CSV.replace("0.5", "0.5x"), "line 2, column speed: '0.5x' is not a number", None),
        (lines(*BODY).replace("0.5", "oops"), "line 1, column 1: 'oops'", None),
        (CSV.replace("0.5", "#DIV/0!"), "line 2, column speed: '#DIV/0!'", None),
        (lines(HEAD, "1,NA,NA", *BODY), "line 2, column Größe: the value is missing", None),
        (lines(HEAD, "#DIV/0!,#REF!,#NUM!", *BODY), "line 2, column speed: '#DIV/0!'", None),
        (lines("n," + HEAD, "a,(0.5),(1),2.5-", *("b," + r for r in BODY)), "line 2, col", None),
        (lines("1,2,failed", *BODY), "line 1, column 3: 'failed'", None),
        ("a;y\n1,5;1\n2.125;2\n3,5;3", "whether 2.125 is in the thousands", {"decimal": ","}),
        (CSV.replace("-1.125", "(1.125)").replace("9.25", "(9.25)"), "write it with a minus", None),
        (CSV.replace("2000", "2_000"), "'2_000' is not a number", None),
        (CSV.replace("2000", "1e999"), "line 3, column Größe: .*infinite", None),
        (CSV.replace("-3\n", "\n"), "line 2, column lift: the value is missing", None),
        (CSV.replace(",-3\n", "\n"), "line 2 has 2 fields", None),
        (CSV.replace("5.5", "5,5"), "line 4 has 4 fields", None),
        ("x,y\n0,5,1,5\n2,5,3,5\n", "line 1 has 2 names, but the rows have 4", None),
        ("x;y\n0,5;1,5\n2.5;3,5\n0,1;2\n", "line 3, column x: .*decimal mark", None),
        ("x\ty\n1,250\t1\n2,500\t3\n", "whether 1,250 is in the thousands", {"decimal": ","}),
        ("0,1\n0.5,2.5\n1.5,3.5\n", "line 1: .*header or data", {"header": 0}),
        ("x,y,c\n2,0,1.5\n1,1,2.5\n", "samples or the terms", {"coefficients": "c"}),
        ("x,z,y\n0.5,1.5,\n1.5,2,\n", "the last column, y, is empty", {"outputs": "z"}),
        ('n,x,y\n"a,0.5,1\nb,1.5,2\n"c,2.5,3\n', "line 2: a quotation mark", None),
        ("n,x,y\na,0.5,1\nb,1.5,2\nTotal,2,3\n", "line 4: 'Total' is not a sample", None),
        ("ток,сила\n0.5,1\n1.5,2\n".encode("cp1251"), "not valid UTF-8", {"encoding": "cp1251"}),
        (b"\xd0\xcf\x11\xe0\0", "old or encrypted Excel", None),
        (b"\x80\x04K\x01.", "a pickle", None),
    ],
)
def test_what_is_faulty_or_unclear_is_named(opened, content, cause, remedy):
    with pytest.raises(InputError, match=f"table.txt: .*{cause}"):
        opened(content)
    if remedy:
        assert opened(content, **remedy).outputs


WIDE = "b,1,x1,x2,x [m],y\n0.1,0.2,0.3,0.4,0.5,0.6\n1.1,1.2,1.3,1.4,1.5,1.6\n"


@pytest.mark.parametrize(
    ("choice", "names"),
    [
        ("x?", ("x1", "x2")),
        ("x2, b", ("x2", "b")),
        ("x [m]", ("x [m]",)),
        ("*[m]", ("x [m]",)),
        ("x[21]", ("x1", "x2")),
        ("1", ("1",)),
        ("3-4,-2", ("x1", "x2", "x [m]")),
        ([0, 2], ("b", "x1")),
    ],
)
def test_columns_by_name_pattern_or_position(opened, choice, names):
    assert opened(WIDE, inputs=choice, outputs="y").inputs == names


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"outputs": "Y"}, "did you mean 'y'"),
        ({"outputs": "7"}, "from 1 to 6"),
        ({"outputs": 6}, "from 0 to 5"),
        ({"inputs": "*", "outputs": "y"}, "y is chosen in inputs and in outputs"),
        ({"inputs": "b", "outputs": "y", "jacobians": "x*"}, "3 columns, but .* need 1"),
        ({"outputs": "y", "coefficients": "b"}, "not both"),
        ({"outputs": 1.5}, "names, patterns or positions"),
        ({"decimal": ";"}, "decimal must be"),
        ({"encoding": "rot13"}, "'rot13' is not a text encoding"),
    ],
)
def test_bad_options(opened, options, cause):
    with pytest.raises(InputError, match=cause):
        opened(WIDE, **options)


def test_derivatives_follow_their_names(opened):
    text = "a,b,P,Q,dP/da,dQ/da,dP/db,dQ/db,w\n0.5,1,2,3,11,21,12,,2\n"
    found = opened(text * 1 + "1.5,1,2,3,0,0,0,0,1", outputs="P,Q", jacobians="d*", weights="w")
    np.testing.assert_array_equal(found.jacobians[0], [[11, 12], [21, np.nan]])
    assert (found.inputs, found.weights.tolist()) == (("a", "b"), [2, 1])
    with pytest.raises(InputError, match="dP/db stands where d P / d a should"):
        opened(text, inputs="a,b", outputs="P", jacobians="dP/db,w")


def test_tables_of_terms(opened):
    p = Polynomial.parse("f = 1.5*x^2 - x*y + 4; g = 2*x*y")
    assert opened("x,y,f,g\n2,0,1.5,0\n1,1,-1,2\n0,0,4,0\n", coefficients="f,g") == p
    assert str(opened("x;y;coef\n2;0;1,5\n2;0;1\n0;1;3")) == "coef = 2.5*x^2 + 3*y"
    square = Polynomial([[2, 0], [1, 1]], [[1, 2], [3, 4]])
    for q in (p, square):
        named = {"inputs": np.array(q.inputs), "outputs": np.array(q.outputs)}
        assert opened(npz(exponents=q.exponents, coefficients=q.coefficients, **named)) == q
    with pytest.raises(InputError, match="line 3, column y: an exponent must be a whole number"):
        opened("x,y,c\n2,0,1.5\n1,-1,2\n", coefficients="c")


@given(
    arrays(
        float, st.tuples(st.integers(2, 6), st.integers(2, 4)), elements=st.floats(-1e300, 1e300)
    ),
    st.sampled_from(",;\t| "),
    st.booleans(),
)
def test_any_numbers_read_back_bit_for_bit(opened, data, separator, comma):
    rows = [[f"c{k}" for k in range(data.shape[1])], *([f"{x:.17e}" for x in row] for row in data)]
    text = lines(*map(separator.join, rows))
    found = opened(
        text.replace(".", ",") if comma and separator != "," else text,
        inputs=rows[0][:-1],
        outputs=-1,
    )
    assert np.hstack([found.points, found.values]).tolist() == data.tolist()


@pytest.mark.parametrize(("separator", "mark"), [(",", "."), (";", ","), (" ", ".")])
def test_a_long_table_reads_as_a_short_one_does(opened, separator, mark):
    data = cube(2500, 3)
    rows = [separator.join(map(repr, row)).replace(".", mark) + separator for row in data.tolist()]
    assert opened(lines(*rows[:2000], "", *rows[2000:])) == Samples(data[:, :2], data[:, 2])
    for cell, cause in (("nan", "missing"), ("1_0", "not a number")):
        with pytest.raises(InputError, match=f"line 2502, column 3: .*{cause}"):
            opened(lines(*rows, "", separator.join(["1", "2", cell, ""])))


def npz(**content):
    np.savez(buffer := io.BytesIO(), **content)
    return buffer.getvalue()


def mat(**content):
    scipy.io.savemat(buffer := io.BytesIO(), content)
    return buffer.getvalue()


def mat73(tmp_path, **content):
    (tmp_path / "new.mat").unlink(missing_ok=True)
    pytest.importorskip("hdf5storage").savemat(str(tmp_path / "new.mat"), content, format="7.3")
    return (tmp_path / "new.mat").read_bytes()


def xlsx(**sheets):
    book = pytest.importorskip("openpyxl").Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_arrays(opened, tmp_path):
    U, Y, J = cube(6, 3), cube(6, 2, 1), cube(6, 6, 2).reshape(6, 2, 3)
    by_column = {"points": U.T, "values": Y.T, "jacobians": J.transpose(1, 2, 0), "rate": 5.0}
    for content in (
        npz(points=U, values=Y, jacobians=J),
        mat(**by_column),
        mat73(tmp_path, **by_column),
    ):
        assert opened(content) == Samples(U, Y, J)
    columns = dict(zip(NAMES[::2], DATA.T[::2], strict=True))
    for content in (npz(**columns), mat(**columns), mat73(tmp_path, **columns)):
        found = opened(content, outputs="lift")
        assert (found.inputs, found.points.tolist()) == (("speed",), DATA[:, :1].tolist())
    assert opened(mat(run={"X": U, "y": Y[:, 0]})).points.tolist() == U.tolist()
    assert opened(npz(table=DATA, columns=np.array(NAMES))) == CLEAN
    names = np.array(["a", "bc", "d"], dtype=object)
    assert opened(mat73(tmp_path, X=U, Y=Y, input_names=names)).inputs == ("a", "bc", "d")
    assert opened(mat(A=DATA)) == read(DATA) == BARE


def test_faulty_arrays(opened, monkeypatch):
    U = cube(6, 3)
    for content, options, cause in (
        (npz(x=U[:, 0], y=U[:, 1], z=U[:, 2]), {}, "choose the outputs"),
        (npz(a=U, b=U[:5, 0]), {"inputs": "a", "outputs": "b"}, "same number of samples"),
        (npz(a=U, b=np.array([{}] * 6)), {"outputs": "b"}, "b is pickled"),
        (mat(a=U, b=1j * U), {"outputs": "b"}, "b is complex"),
        (npz(X=U, Y=U[:, :2], J=np.ones((6, 3, 2))), {}, "2 outputs by 3 inputs"),
        (npz(a=U)[:-9], {}, "damaged"),
        (mat(a=U)[:-9], {}, "damaged"),
    ):
        with pytest.raises(InputError, match=cause):
            opened(content, **options)
    with (
        zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive,
        archive.open("a.npy", "w") as file,
    ):
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(InputError, match="which is the limit"):
        opened(buffer.getvalue())
    monkeypatch.setattr(limits, "FILE_BYTES", 100)
    with pytest.raises(InputError, match="unpacks to"):
        opened(npz(a=U))


def test_workbooks(opened):
    rows = [["", "Wind tunnel"], [], ["", *NAMES], *(["", *row] for row in DATA.tolist())]
    assert opened(xlsx(about=[["Notes"]], runs=rows)) == CLEAN
    two = xlsx(runs=rows, other=DATA.tolist())
    assert opened(two, sheet="other") == BARE
    with pytest.raises(InputError, match="several sheets hold numbers: runs, other"):
        opened(two)
    with pytest.raises(InputError, match=r"row 8, column lift: .*never computed"):
        opened(xlsx(runs=[*rows, ["", 1, 2, "=1+1"]]))
    with pytest.raises(InputError, match=r"row 8, column speed: .*never computed"):
        opened(xlsx(runs=[*rows, ["", "=1", "=2", "=3"]]))


def test_data_frames():
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame(DATA, columns=NAMES, index=[9, 7, 5, 3])
    assert read(frame) == read(frame.convert_dtypes()) == read(frame.astype(str)) == CLEAN
    assert (
        read(frame.assign(day=pd.Timestamp("2024-01-02"), span=pd.Timedelta(1)), outputs="lift")
        == CLEAN
    )
    assert (
        read(pd.DataFrame(DATA, columns=[2, 1, 0]), outputs=0).values.tolist()
        == BARE.values.tolist()
    )
    with pytest.raises(InputError, match="position 1, column lift: the value is missing"):
        read(frame.assign(lift=pd.array([1, None, 2, 3], dtype="Int64")))


@settings(max_examples=300)
@given(st.sampled_from([*FORMS.values(), npz(X=DATA, y=DATA[:, 0])]), st.data())
def test_any_damage_is_read_or_refused(opened, content, data):
    content = content.encode() if isinstance(content, str) else content
    at = data.draw(st.integers(0, len(content)))
    noise = st.binary(max_size=3) | st.text(',;\t "#\n.-1e|', max_size=5).map(str.encode)
    content = content[:at] + data.draw(noise) + content[at + data.draw(st.integers(0, 40)) :]
    with (
        contextlib.suppress(InputError),
        warnings.catch_warnings(action="ignore", category=ReadWarning),
    ):
        assert opened(content).outputs


def test_the_public_data_are_read_as_they_are():
    if not (folder := ROOT.parent / "shared/data").is_dir():
        pytest.skip("needs the public data")
    table = np.loadtxt(folder / "NACA0012.txt", delimiter=",", skiprows=1)
    found = read(
        folder / "NACA0012.txt", inputs="x*", outputs="Lift,Drag", jacobians="ddrag*,dlift*"
    )
    assert np.array_equal(
        np.c_[found.points, found.values, found.jacobians.reshape(-1, 36)], table[:, 1:]
    )
    found = read(folder / "SNLS80mV.csv")
    assert (found.inputs, found.outputs, len(found)) == (("V1",), ("V2",), 131072)
