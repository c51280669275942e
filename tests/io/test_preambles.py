"""Tables amid settings and prose, as instruments and reference data sets write them."""

import re
import warnings

import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.helpers import cube
from unbraid import InputError, ReadWarning, read
from unbraid.cli.main import main

A = (10 * cube(14, 3)).round(3)
REPORT = """Reference fits, series B
Set:  uptake     (uptake.dat)
Layout:   plain text
          Table   (lines 21 to 34)

Data:     1 Response  (y = volume)
          1 Predictor (x = pressure)
          14 Observations

Model:    Exponential Class
          y = c1*(1-exp[-c2*x])  +  e

       First guesses     Best values
  c1 =   100    250      1.2034E+02    1.1E+00
  c2 =   0.001  0.005    2.0110E-03    3.0E-05

Residual Sum of Squares:     1.2455E-01
Degrees of Freedom:          12
Number of Observations:      14
"""
SETTINGS = "".join(f"Setting {k},{k / 4}\n" for k in range(60))


def rows(width, separator=",", data=A, end=""):
    return "".join(separator.join(map(str, row[:width])) + end + "\n" for row in data.tolist())


def numbers(samples):
    return np.c_[samples.points, samples.values].tolist()


@pytest.fixture(scope="module")
def opened(tmp_path_factory):
    path = tmp_path_factory.mktemp("preambles") / "log.dat"

    def opened(text, **options):
        path.write_text(text)
        return read(path, **options)

    return opened


@pytest.mark.parametrize(
    ("text", "names"),
    [
        (REPORT + "Data:   p     q\n" + rows(2, "  "), "pq"),
        (REPORT + "\np     q\n-----  -----\n" + rows(2, "  "), "pq"),
        (REPORT + rows(2, "  "), None),
        (re.sub("(?m)^", "# ", REPORT) + "Columns: p, q\n" + rows(2, " "), "pq"),
        (re.sub("(?m)^", "# ", REPORT) + "\n" + rows(2, " "), None),
        (SETTINGS + "\np,q\n" + rows(2), "pq"),
        ("Model,DPO\n" + SETTINGS + "\n[Data]\n" + rows(2), None),
        (SETTINGS + "p,q,r\ns,V,V\n" + rows(3) + "End of file\nChecksum = 12\n", "pqr"),
        ("Range,-10,10,V\nNames:,p,q,r\n" + rows(3) + "\nPoints,14\n", "pqr"),
        ("[Setup]\nrate=1000\ngain=2,5\n[Data]\np;q\n" + rows(2, ";").replace(".", ","), "pq"),
        ("Channels\t2\t\n***End***\t\t\np\tq\tr\tComment\n" + rows(3, "\t"), "pqr"),
        ("p,q,r,remark\n" + rows(3, data=A[:9]) + rows(3, data=A[9:], end=",late"), "pqr"),
        ("Rate,1\nt,q\n" + rows(2, data=A[:7]) + "Rate,2\nt,q\n" + rows(2, data=A[7:]), "tq"),
        ("# p q\n# Author: Ann Smith\n# Date: 2024-03-04 10:00\n" + rows(2, " "), "pq"),
        ("Operator: Ann Smith\n\n\n[Data]\n" + rows(2, " "), None),
        ("p:,q:\n" + rows(2), ["p:", "q:"]),
        ('VARIABLES = "p", "q", "r"\n' + rows(3, " "), "pqr"),
        ("% t (s)   p (K), probe 1\n" + rows(2, "  "), ["t (s)", "p (K), probe 1"]),
        ("Setting 123456.789\n" * 40 + "p,q\n" + rows(2), "pq"),
        ("Volt,Volt,Volt\n" + rows(3), ["Volt_1", "Volt_2", "Volt_3"]),
    ],
)
def test_the_table_and_its_names_are_found(opened, text, names):
    found = opened(text)
    assert numbers(found) == A[:, : len(names or "pq")].tolist()
    assert found.inputs + found.outputs == tuple(names or ["u1", "y1"])


def test_the_notes_say_which_lines_were_used(opened):
    found = opened(REPORT + "Data:   y     x\n" + rows(2, "  ") + "End of the data\n")
    assert (found.inputs, found.outputs) == (("x",), ("y",))
    assert found.notes[-2:] == (
        "Skipped line 35, below the table.",
        "Read lines 21 to 34, under the header in line 20.",
    )


def test_settings_beside_the_first_rows_are_no_columns(opened):
    lines, leads = rows(2, data=cube(40, 2)).split(), ["Length,40", "Source,CH1", "Scale,0.5"]
    text = "\n".join(f"{(leads[k:] or [','])[0]},,{line}," for k, line in enumerate(lines))
    assert numbers(opened(text)) == cube(40, 2).tolist()


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("a,b\n1.5,2\n3,4.5\n\np,q\n" + rows(2), "Skipped lines 2, 3, above the table"),
        ("p,q\n" + rows(2) + "\na,b\n1.5,2\n", "Skipped lines 17, 18, below the table"),
        ("p,q\n" + rows(2, data=A[:5]) + "Restarted\n" + rows(2, data=A[5:]), "line 7, amid"),
        ("Model,DPO\nGain,2\nRate,1000.5\n" + rows(2), "Skipped line 3, above the table"),
        ("Gain,2\nMode,Linear\n" + rows(2), "it could be a setting"),
        ("1.5,2\n3,4.5\np,q\n" + rows(2), "Skipped lines 1, 2, above the table"),
        ("p q\n" + rows(2, " ", A[:5]) + "\nRun B\n" + rows(2, " ", A[5:]), "line 8, amid"),
        ("day,p,q\n" + re.sub("(?m)^(?=.)", "3.4.2024,", rows(2)) + "Gain,1,2\n", "line 16, below"),
        ("14 2\nCalibration run\n" + rows(2, ","), None),
        ("p,q,Start,Step\nV,V,-2e-4,8e-6\n" + rows(2), "Left out the last of 4 names|line 2"),
        ("k,p,q\n" + rows(3, data=np.c_[range(14), A]), "k counts the rows, so it was left out"),
    ],
)
def test_what_may_be_data_or_names_is_not_skipped_quietly(opened, text, said):
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert numbers(opened(text)) == A[:, :2].tolist()
    assert bool(caught) == bool(said)
    assert all(w.category is ReadWarning and re.search(said, str(w.message)) for w in caught)


@pytest.mark.parametrize(
    "text",
    [
        "p,q,r\n" + rows(3) + "0.5,1",
        "p,q,r\n0.5,1\n" + rows(3, data=A[:5]) + "1,2,3,4\n" + rows(3, data=A[5:]),
        "p,q,r\ncontrol,1.5,2\n" + rows(3) + "control,2.5,1\n",
        "p,q,r\n" + rows(3, data=A[:5]) + "lost,the,signal\n" + rows(3, data=A[5:]),
        "n,p,q,r\n" + re.sub("(?m)^(?=.)", "a,", rows(3)) + "Mean,7.5,8.5,9.5\n",
        "p,q,r\n0.5,1\n1,2,oops\n" + rows(3),
    ],
)
def test_the_way_out_that_a_refusal_offers_works(opened, text):
    options = {}
    for _ in range(3):
        try:
            found = opened(text, **options)
            break
        except InputError as error:
            options = {"skip": re.findall(r"--skip (\S+)", str(error))[-1]}
    assert options
    assert numbers(found) == A.tolist()


@settings(max_examples=150, deadline=None, derandomize=True)
@given(
    st.lists(st.text('ab1.,;"\t #=-', max_size=12), max_size=30),
    st.lists(st.text('ab1.,;"\t #=-', max_size=12), max_size=5),
    st.sampled_from(",;\t "),
)
def test_skip_and_names_work_whatever_stands_around_the_table(opened, above, below, separator):
    text = "".join(f"{line}\n" for line in above) + rows(3, separator) + "\n".join(below)
    skip = [*range(1, len(above) + 1), *range(len(above) + 15, len(above) + 25)]
    found = opened(text, skip=skip, names="p,q,r")
    assert (numbers(found), found.inputs) == (A.tolist(), ("p", "q"))


def test_names_replace_a_header_and_settle_a_row_of_numbers(opened):
    assert opened("a,b\n" + rows(2), names=["p", "q"]).inputs == ("p",)
    assert len(opened("Title\n0,1\n" + rows(2), skip=1, names="p,q")) == 15
    assert len(opened("a,b\n1.5,2\n3,4.5\n\np,q\n" + rows(2), skip="4-")) == 2


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"names": "p,q,r"}, "there are 3 names for 2 columns"),
        ({"names": "p,p"}, "more than once"),
        ({"skip": "top"}, "skip must be a count, or lines"),
        ({"skip": -1}, "skip must be a count, or lines"),
        ({"skip": [0]}, "a line in skip must be at least 1"),
        ({"skip": 99}, "it is empty"),
    ],
)
def test_bad_overrides(opened, options, cause):
    with pytest.raises(InputError, match=cause):
        opened(rows(2), **options)
    with pytest.raises(InputError, match="skip and names are for a table in a text file"):
        read(A, skip=1)


def test_a_long_table_has_its_preamble_and_its_footer_too(opened):
    data = cube(5000, 3)
    found = opened(SETTINGS + "p,q,r\n" + rows(3, data=data) + "End\n", skip="3000-3001")
    assert numbers(found) == np.delete(data, [2938, 2939], axis=0).tolist()
    assert found.notes[-1] == "Read lines 62 to 5061, under the header in line 61."


def test_skipped_lines_need_not_be_text(tmp_path):
    (path := tmp_path / "log.dat").write_bytes(b"\x91\0\xce\n" + rows(2, end=",").encode())
    assert numbers(read(path, skip=1, names="p,q")) == A[:, :2].tolist()


def test_the_command_takes_the_overrides(tmp_path):
    (path := tmp_path / "log.dat").write_text("1 2\n" + rows(2, " ", np.c_[A[:, 0], A[:, 0] ** 2]))
    done = CliRunner().invoke(main, ["decouple", str(path), "--skip", "1", "--names", "p,q"])
    assert "Read 14 samples.\nInputs: p\nOutputs: q\n" in done.output
    assert "Status: exact" in done.output
