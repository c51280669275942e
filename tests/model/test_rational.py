import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.ranks import whole_numbered
from unbraid import Model, Polynomial, decouple
from unbraid.functions.precision import as_fractions
from unbraid.model.rational import prove_rational_model


def substituted(result):
    """The printed equations, multiplied out by the parser in its own exact arithmetic."""
    lines = [line.strip() for line in result.summary(full=True).split("Status")[0].splitlines()]
    pairs = [line.split(" = ") for line in lines if " = " in line]
    inner, outputs = pairs[: 2 * result.model.rank], pairs[2 * result.model.rank :]
    text = "\n".join(" = ".join(pair) for pair in outputs)
    for name, formula in reversed(inner):
        text = text.replace(name, f"({formula})")
    return Polynomial.parse(text, inputs=result.model.inputs)


@pytest.mark.parametrize("method", ["auto", "cpd"])
def test_the_papers_first_example_is_in_whole_numbers(cubics, method):
    model = decouple(cubics, method=method).model
    assert (model.V.tolist(), model.W.tolist()) == ([[1, 3], [1, -1]], [[1, 2], [-3, -1]])
    assert [g.coefficients.tolist() for g in model.branches] == [[0, 6, 8], [0, -1, 0, 1]]
    assert model.expand() == cubics


def test_every_known_polynomial_is_proved(known):
    for source, _ in known.values():
        result = decouple(source)
        assert result.proved
        assert substituted(result) == source


@settings(max_examples=40)
@given(st.integers(0, 4000), st.sampled_from([1, 7, 1000]), st.booleans())
def test_printed_equations_are_exact(seed, divisor, linear):
    whole = whole_numbered(seed)[0]
    source = Polynomial(whole.exponents, whole.coefficients / divisor)
    result = decouple(source, linear=linear)
    assert result.proved or result.uniqueness != "unique" or linear
    assert not result.proved or substituted(result) == source


@pytest.mark.parametrize("text", ["(x + y)^3 + 1e-12*x^3", "(x + 1.00000001*y)^2", "x^3 + 6*x*y^2"])
def test_nothing_is_rounded_without_a_proof(text):
    result = decouple(Polynomial.parse(text))
    assert (result.status, result.proved) == ("exact", False)
    assert not np.array_equal(result.model.V, result.model.V.round())
    assert "exact arithmetic" not in str(result)


def test_a_wrong_guess_is_not_proved():
    source = Polynomial.parse("x^3 + y^3")
    for V, right in ([[1, 0], [0, 1]], True), ([[1, 1], [0, 1]], False):
        guess = Model(V, [[1, 1]], [[0, 0, 0, 1]] * 2)
        assert (
            prove_rational_model(guess, source, as_fractions(source.coefficients)) is not None
        ) == right
