import contextlib
import gc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from unbraid import InputError, Polynomial


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("x + y*2", 8),
        ("x^3 - y**2", -1),
        ("-x^2", -4),
        ("(-x)^2", 4),
        ("2^3^2 * x", 1024),
        ("x - -y", 5),
        ("x - y - 1", -2),
        ("3/4*x + y/2/3", 2),
        ("x/(1/2 + 1/2)", 2),
        ("2^-1*x", 1),
        ("[(x + y)^2 - 1]^2", 576),
        ("(x + 1)(y - 1)", 6),
        ("2x^2y + 3 x y", 42),
        ("1e2*x + .5*y + 1.E-1*10", 202.5),
        ("x^0 + x^(1 + 1) + x^2.0", 9),
        ("f = x +\n  y", 5),
        ("f = x\n\n  - y  # a comment", -1),
        ("f = (x\n + y\n)^2;", 25),
        ("\ufefff\t=\u00a0x*y\r\n", 6),
    ],
)
def test_value_at_2_3(text, value):
    assert Polynomial.parse(text, inputs=["x", "y"])([2, 3]).tolist() == [value]


def test_inputs_are_in_natural_order_and_outputs_as_they_appear():
    p = Polynomial.parse("z = u10 + u2\na = u1; m = b")
    assert (p.inputs, p.outputs) == (("b", "u1", "u2", "u10"), ("z", "a", "m"))


@pytest.mark.parametrize("name", ["E", "I", "lambda", "sin", "nan", "inf", "θ", "x₁", "__import__"])
def test_any_name_is_a_variable(name):
    p = Polynomial.parse(f"f = 2*{name}^2")
    assert p.inputs == (name,)
    assert p([3]) == 18


def test_unnamed_lines_are_separate_outputs_whose_names_avoid_the_inputs():
    p = Polynomial.parse("y1 + y2\n-y1")
    assert p.outputs == ("f1", "f2")
    assert p([1, 2]).tolist() == [3, -1]


def test_arithmetic_is_exact_and_a_cancelled_variable_stays_an_input():
    p = Polynomial.parse("f = (0.1 + 0.2)*x - 0.3*x + y")
    assert (p.inputs, str(p)) == (("x", "y"), "f = y")


@pytest.mark.parametrize(
    ("text", "line", "column", "cause"),
    [
        ("f = x + * y", 1, 9, "expected a number"),
        ("f = x\n\ng = y $ 2", 3, 7, "unexpected character"),
        ("f = x +", 1, 8, "end of the line"),
        ("f = x +\ng = y", 1, 8, "end of the line"),
        ("f =", 1, 4, "end of the line"),
        ("f = 2*(x + y", 1, 7, "never closed"),
        ("f = (x + y\ng = x", 1, 5, "never closed"),
        ("f = (x + y]", 1, 11, "expected an operator"),
        ("f = x + y)", 1, 10, "closes no bracket"),
        ("f = 1/x", 1, 7, "divide by a variable"),
        ("f = x/(1 - 1)", 1, 7, "division by zero"),
        ("f = x^-1", 1, 7, "negative power"),
        ("f = x^0.5", 1, 7, "whole number"),
        ("f = x^y", 1, 7, "whole number"),
        ("f = sin(x)", 1, 5, "function"),
        ("f = sin x", 1, 5, "function sin"),
        ("f = x\u2028y", 2, 1, "name them all"),
        ("f(x + 1) = x", 1, 2, "a name and its inputs"),
        ("f = 1/2x", 1, 8, "unclear"),
        ("f = 2 3", 1, 7, "expected an operator"),
        ("f = 1_000*x", 1, 6, "expected an operator"),
        ("f = 1,5*x", 1, 6, "decimals with a point"),
        ("f = x = y", 1, 7, "single name"),
        ("f = x\nf = y", 2, 1, "already defined on line 1"),
        ("a = x\nf = a^2", 2, 5, "output of line 1"),
        ("f = x\ny^2", 2, 1, "name them all"),
        ("f = 1e999*x", 1, 1, "too large"),
        ("f = 1e-999*x", 1, 1, "too small"),
        ("f = 1e99999999999*x", 1, 5, "range"),
        ("f = (a+b+c+d+e+g+h)^200", 1, 21, "too large to expand"),
        ("f = 9^9^9^9", 1, 11, "at most 1000"),
        ("(" * 500 + "x" + ")" * 500, 1, 101, "nest"),
    ],
)
def test_an_error_names_its_cause_and_place(text, line, column, cause):
    with pytest.raises(InputError, match=f"line {line}, column {column}: .*{cause}"):
        Polynomial.parse(text)


def test_the_mark_stands_under_the_fault_in_a_long_line():
    with pytest.raises(InputError) as caught:
        Polynomial.parse("f = " + "x + " * 100 + "$" + " + y" * 100)
    _, shown, mark = str(caught.value).split("\n")
    assert shown[mark.index("^")] == "$"


@pytest.mark.parametrize("text", ["", " \n# nothing", ";", None, b"x"])
def test_no_formula(text):
    with pytest.raises(InputError, match="formula"):
        Polynomial.parse(text)


def test_listed_inputs_must_cover_the_variables():
    with pytest.raises(InputError, match="column 5: y is not among"):
        Polynomial.parse("x + y", inputs=["x"])


@given(st.data(), st.integers(1, 6), st.integers(1, 4), st.integers(1, 3))
def test_printing_and_parsing_are_inverse(data, terms, m, n):
    exponents = data.draw(arrays(int, (terms, m), elements=st.integers(0, 5)))
    coefficients = data.draw(arrays(float, (n, terms), elements=st.floats(-1e300, 1e300)))
    p = Polynomial(exponents, coefficients)
    assert Polynomial.parse(str(p), inputs=p.inputs) == p


def combined(parts):
    pairs = st.tuples(parts, parts)
    return st.one_of(
        pairs.map(lambda p: (f"{p[0][0]} + {p[1][0]}", p[0][1] + p[1][1])),
        pairs.map(lambda p: (f"{p[0][0]} - ({p[1][0]})", p[0][1] - p[1][1])),
        pairs.map(lambda p: (f"({p[0][0]})*({p[1][0]})", p[0][1] * p[1][1])),
        parts.map(lambda p: (f"-({p[0]})^2", -(p[1] ** 2))),
    )


@given(st.recursive(st.sampled_from([("x", 2), ("y", -1), ("3", 3)]), combined, max_leaves=6))
def test_expansion_keeps_the_value(expression):
    text, value = expression
    np.testing.assert_allclose(Polynomial.parse(text, inputs=["x", "y"])([2, -1]), [value], 1e-9)


@settings(max_examples=1000)
@given(st.text("xy12e.+-*/^()[]=;#\n ", max_size=14) | st.text(max_size=8))
def test_any_text_is_parsed_or_refused(text):
    with contextlib.suppress(InputError):
        assert np.isfinite(Polynomial.parse(text).coefficients).all()


@given(
    st.lists(
        st.sampled_from(["x", "y^2", "x**3", "y^2^2", "x^0", "2", "y\n^2", "x^100"]),
        min_size=1,
        max_size=6,
    )
)
def test_a_run_of_plain_factors_reads_as_it_does_in_brackets(factors):
    plain, bracketed = ("*".join(form.format(f) for f in factors) for form in ("{}", "({})"))
    assert Polynomial.parse(f"f = (3*{plain} + 1)") == Polynomial.parse(f"f = 3*{bracketed} + 1")
    assert gc.isenabled()
