"""Formulas as people paste them, and the limits on their size."""

import contextlib
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from unbraid import Formula, InputError, Polynomial, limits
from unbraid.functions.grammar import algebra

SAME = [
    ("f = 2*x.^3 - x.*y./4; % MATLAB", "f = 2*x^3 - x*y/4"),
    ("f = x^2 ... more below\n y + 2...\n * y;", "f = x^2*y + 2*y"),
    ("% head\nsyms x y\n%{\ng = y\n%}\nf = x*y % the product", "f = x*y"),
    ("f = @(u) u(1)^2 + u(:, 2);", "f = u(1)^2 + u(2)"),
    ("f = [x^2; ...\n -y];", "f1 = x^2; f2 = -y"),
    ("import numpy as np\nf = x**2 + \\\n np.float64(1.5)*y", "f = x^2 + 1.5*y"),
    ("def f(u):\n    return u[0]*u[1], 2*u[1]", "f1 = u[0]*u[1]; f2 = 2*u[1]"),
    ("g1 = lambda x, y: np.array([x**2, y + 1,\n])", "g1_1 = x^2; g1_2 = y + 1"),
    ("f = math.sqrt(4)*pow(x + 1, 2)", "f = 2*(x + 1)^2"),
    (r"$f = \frac{1}{2} x_1^{3} - \tfrac34 x_{1}x_{12}$.", "f = x_1^3/2 - 3/4*x_1*x_12"),
    (r"\[ f = 2 \times 10^{-3} \left( \alpha_1 + b \right)^2 \]", "f = 0.002*(alpha_1 + b)^2"),
    (r"\dot{x}_1 = {x_{1}}^3\,\mathrm{v} \cdot k_{\text{on}}", "xdot_1 = x_1^3*v*k_on"),
    (
        "\\begin{align*}\ny_1 &= a^2 \\\\\n &\\quad - b, \\label{one} \\\\\n"
        "y_2 &= a b.\n\\end{align*}",
        "y_1 = a^2 - b; y_2 = a*b",
    ),
    ("2x1³ \u2212 x1·x2", "2*x1^3 - x1*x2"),
    ("f = ½x¹² \u2013 1.5\u00d710⁻³y + 1e\u22122 + x\u02c62", "f = x^12/2 - 0.0015*y + 0.01 + x^2"),
    ("y = 54 u1^3 - 54 u1^2 u2,\nz = 8 u2.", "y = 54*u1^3 - 54*u1^2*u2; z = 8*u2"),
    ("function y = f(a, u)\n  y = a.*u(1,:);\nend", "y = a*u(1)"),
    (r"f = \left[\begin{matrix}a^{2}\\- b\end{matrix}\right]", "f1 = a^2; f2 = -b"),
    (r"f = \begin{bmatrix} a b & -b \end{bmatrix}", "f1 = a*b; f2 = -b"),
    ("Matrix([[a**2], [b + 1]])", "a^2; b + 1"),
    ("f = 2·10³x + 1e\u20133 + [a -b]^2", "f = 2000*x + 0.001 + (a - b)^2"),
    ("f(r) = pi*r^2", "f = 3.141592653589793*r^2"),
    ("y = f(a, b) = a*b", "y = a*b"),
]


@pytest.mark.parametrize(("pasted", "plain"), SAME)
def test_a_pasted_formula_is_the_plain_one(pasted, plain):
    assert Polynomial.parse(pasted) == Polynomial.parse(plain)


@pytest.mark.parametrize(
    ("text", "inputs"),
    [
        ("f(x2, x1) = x1 + x2^2", ("x2", "x1")),
        ("f(b, unused, a) = a*b", ("b", "unused", "a")),
        ("f(a) = a\ng(b, a) = b\nh = c", ("b", "a", "c")),
        ("f = @(y, x) x - y", ("y", "x")),
        ("f(v, u) = u10 + u2 + v", ("v", "u2", "u10")),
        ("f = xy + x1x2 + x + y", ("x", "x1x2", "xy", "y")),
        ("f(x, y, xy) = x² + y + xy", ("x", "y", "xy")),
        ("f = pi*e^2", ("e", "pi")),
        ("f = lambda*x + def", ("def", "lambda", "x")),
    ],
)
def test_the_inputs_and_their_order(text, inputs):
    assert Polynomial.parse(text).inputs == inputs


@pytest.mark.parametrize(
    ("text", "at", "cause"),
    [
        ("f = x % 2", "%", "starts a comment"),
        ("f = x + 5%", "%", "percentage"),
        ("f = x1 + x2 + ... + x9", "...", "write every term out"),
        ("f = x + y ...", "...", "nothing follows"),
        ("f = x.^y.^3", ".^3", "which power"),
        ("f = x + x(2)", "x(2)", "member or a product"),
        ("f = gamma(3)*x", "gamma", "not a known function"),
        ("f = np.inf*x", "np", "not a known function"),
        ("f = [1,5*x]", ",", "decimals with a point"),
        ("f = [a, b; c, d]", "[", "matrix"),
        ("f = [a; b\n-c]", "-", "starts an output"),
        ("[a.^2 a.*b]", "a.*b", "starts an output"),
        ("f = @(x) [x(1)^2\n-x(2)];", "-", "starts an output"),
        ("f = 1·5x²", "·", "decimals"),
        ("f = 1.5D-3*x", "D", "power of ten"),
        ("f = 1.5x10⁻³ y", "x10", "power of ten"),
        ("f = sind(30)*x", "sind", "not a known function"),
        ("$f = 2x_1x_2 + x_1^3$", "x_1x_2", "one name"),
        ("f(x) = x + y", "y", "not among the inputs"),
        ("f(x, y) = xy", "xy", "write x*y"),
        ("f(x, x) = x", "x)", "twice"),
        ("f(x, y) = x\ng(y, x) = y", "g", "different orders"),
        (r"f = x_1^{2} + 3x_1x_2", "x_1x_2", "one name"),
        ("f = x² + y² + 2xy", "xy", "write x*y"),
        ("f = x₁² + x1", "x1", "may be the same"),
        ("f = x² + x\u207f", "x\u207f", "holds a power"),
        (r"f = 2\frac{1}{2} x", r"\frac", "adds or multiplies"),
        (r"f = x^{2}_1", "_1", "subscript goes before"),
        (r"f = \sum x", r"\sum", "cannot be read"),
        (r"f = \begin{cases} a \\ -b \end{cases}", r"\begin", "cannot be read"),
        (r"f = g{\left(x\right)}", "g", "not a known function"),
        (r"f = \sin 2x", r"\sin", "round brackets"),
        (r"f = \sqrt[4]{x}", r"\sqrt", "round brackets"),
        ("f = sin^-1(x)", "-", "asin"),
        ("f = sin^2 x", "sin", "needs brackets"),
        ("f = sin(x, y)", "sin", "takes 1 argument"),
        ("f = log(-1)*x", "log", "not a finite real"),
        ("f = e*sin(x)", "e", "whether e is a variable"),
        ("f = x² + 1  (3)", "(3)", "equation's number"),
        ("x² + y\n\u2212 y³", "\u2212", "continues the line above"),
        ("f = 0·5x", "·", "decimals"),
        ("f = x & y", "&", "unexpected"),
    ],
)
def test_what_is_unclear_is_pointed_at(text, at, cause):
    with pytest.raises(InputError, match=re.escape(cause)) as caught:
        Formula.parse(text)
    _, shown, mark = str(caught.value).split("\n")
    assert shown[mark.index("^") :].startswith(at)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("(a+b+c+d+e+g+h)^200", "too large to expand"),
        ("*".join(f"(a{k} + b{k})" for k in range(40)), "too large to expand"),
        ("+".join(f"(a+b+c+d+e+g+{k})^17" for k in range(1, 99)), "30,000,000 products"),
        ("((x + 1)^1000)^1000", "too large|at most|digits"),
        ("(x + 1.234567891e-9)^1000", "too many digits"),
        ("(" * 99 + "sin(" * 99 + "x", "nest"),
    ],
    ids=range(6),
)
def test_a_refusal_of_size_comes_before_any_expansion(text, cause, monkeypatch):
    multiply = algebra.multiply

    def single_terms(left, right):
        assert len(left) * len(right) <= 1
        return multiply(left, right)

    monkeypatch.setattr(algebra, "multiply", single_terms)
    with pytest.raises(InputError, match=cause):
        Polynomial.parse(text)


def test_long_texts_and_wide_polynomials_are_refused(monkeypatch):
    with pytest.raises(InputError, match="20,000 terms in 20,000 inputs"):
        Polynomial.parse("+".join(f"x{k}" for k in range(20_000)))
    monkeypatch.setattr(limits, "FORMULA_CHARACTERS", 4)
    with pytest.raises(InputError, match="5 characters"):
        Polynomial.parse("x + y")


RAISED = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")
DIALECTS = {
    "MATLAB": (lambda i, k: f".*x_{i}.^{k}", " ...\n + ", "f = {};"),
    "Python": (lambda i, k: f" * x_{i}**{k}", " \\\n + ", "f = {}  # done"),
    "LaTeX": (lambda i, k: f"x_{{{i}}}^{{{k}}}", " \\\\\n &+ ", "$f &= {}$"),
    "print": (lambda i, k: f"·x_{i}{str(k).translate(RAISED)}", "\n+ ", "f = {}."),
}


@given(st.data(), st.sampled_from(sorted(DIALECTS)), st.integers(1, 5), st.integers(1, 3))
def test_printing_in_any_dialect_and_parsing_are_inverse(data, dialect, terms, m):
    exponents = data.draw(arrays(int, (terms, m), elements=st.integers(0, 30), unique=True))
    coefficients = data.draw(arrays(float, terms, elements=st.floats(-1e30, 1e30)))
    factor, joint, frame = DIALECTS[dialect]
    text = joint.join(
        repr(float(c)) + "".join(factor(*pair) for pair in enumerate(row))
        for c, row in zip(coefficients, exponents, strict=True)
    )
    inputs = [f"x_{i}" for i in range(m)]
    expected = Polynomial(exponents, coefficients, inputs=inputs, outputs=["f"])
    assert Polynomial.parse(frame.format(text)) == expected


PIECES = [
    *"xye12.+-*/^()[]{}=;,:@#%$&|_\n \\²⁻½√·",
    *("...", ".^", "sin", "max", "pi", "np.", "def ", "lambda ", "return ", "f(x)=", "9e99"),
    *(r"\frac", r"\sqrt", r"\left", r"\right", r"\sin", r"\dot", r"\text", "\\\\", "%{", "x(1)"),
]


@settings(max_examples=600)
@given(st.sampled_from(["", *(text for text, _ in SAME)]), st.data())
def test_any_damage_to_a_formula_is_parsed_or_refused(text, data):
    at = data.draw(st.integers(0, len(text)))
    inserted = "".join(data.draw(st.lists(st.sampled_from(PIECES), max_size=8)))
    text = text[:at] + inserted + text[at + data.draw(st.integers(0, 3)) :]
    with contextlib.suppress(InputError):
        f = Formula.parse(text)
        point = np.full(len(f.inputs), 0.5)
        assert f.jacobian(point).shape == (*f(point).shape, len(point))
        assert Polynomial.parse(text).inputs == f.inputs
