import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks import planted
from benchmarks.recovery import as_samples
from tests.helpers import cube, misfit, sampled
from unbraid import InputError, Model, Polynomial, Samples, decouple


def test_known_ranks(known):
    for name, (source, rank) in known.items():
        result = decouple(source)
        assert (name, result.status, result.model.rank) == (name, "exact", rank)
        assert misfit(result.model, source, cube(99, len(source.inputs))) < 1e-12


def test_a_linear_term_takes_the_place_of_a_linear_branch(known):
    result = decouple(known["paper-example-4"][0], linear=True)
    assert (result.status, result.model.rank) == ("exact", 3)


@pytest.mark.parametrize(
    ("text", "equations"),
    [
        ("f = 0*x", "f = 0"),
        ("f = 7 + 0*x", "f = 7"),
        ("f = 4*x + 4*y + 1", "x1 = x + y; g1(x1) = 4 x1; f = g1(x1) + 1"),
        (
            "a = x + y; b = x - y",
            "x1 = x; x2 = y; g1(x1) = x1; g2(x2) = x2; a = g1(x1) + g2(x2); b = g1(x1) - g2(x2)",
        ),
        ("a = (x - y)^3; b = 5", "x1 = x - y; g1(x1) = x1^3; a = g1(x1); b = 5"),
        ("f = (x + z)^2 + 0*y", "x1 = x + z; g1(x1) = x1^2; f = g1(x1)"),
        ("f = x^2 + y", "x1 = x; x2 = y; g1(x1) = x1^2; g2(x2) = x2; f = g1(x1) + g2(x2)"),
        ("f = x^5 - x", "x1 = x; g1(x1) = x1^5 - x1; f = g1(x1)"),
        (
            "a = x^2; b = x^3",
            "x1 = x; x2 = x; g1(x1) = x1^2; g2(x2) = x2^3; a = g1(x1); b = g2(x2)",
        ),
    ],
)
@pytest.mark.parametrize("rank", [None, 3, 1000])
def test_ordinary_special_cases(text, equations, rank):
    polynomial = Polynomial.parse(text)
    U, names = cube(60, len(polynomial.inputs)), vars(polynomial)
    names = {key: names[key] for key in ("inputs", "outputs")}
    samples = Samples(U, polynomial(U), polynomial.jacobian(U), **names)
    for source in (polynomial, samples):
        result = decouple(source, rank, degree=5)
        assert result.status == "exact"
        assert str(result.model).replace("\n\n", "\n").replace("\n", "; ") == equations


@pytest.mark.parametrize("linear", [False, True])
def test_a_constant_with_no_inputs(linear):
    result = decouple(Polynomial.parse("f = 3"), linear=linear)
    assert (result.status, str(result.model), result.error.tolist()) == ("exact", "f = 3", [0])


@pytest.mark.parametrize("text", ["x^20 + y^20", "1e12 + x^3", "1e200*x^2 + 1e-200*y^3"])
def test_extreme_polynomials_keep_their_terms(text):
    source = Polynomial.parse(text)
    expanded = decouple(source).model.expand()
    assert np.array_equal(expanded.exponents, source.exponents)
    np.testing.assert_allclose(expanded.coefficients, source.coefficients, rtol=1e-10)


@pytest.mark.parametrize("rank", [3, 6, 10**9])
def test_a_rank_higher_than_needed(cubics, rank):
    result = decouple(cubics, rank)
    assert str(result.model) == str(decouple(cubics, 2).model)
    assert "more than needed" in result.notes[0]


@pytest.mark.parametrize("family", ["bad-units", "off-centre", "mixed-degrees", "one-output-over"])
def test_seeds_print_the_same_model(family):
    problem = planted.make(family, 0)
    source = as_samples(problem, 0)
    assert len({str(decouple(source, problem.rank, seed=s).model) for s in range(4)}) == 1


def test_a_seed_gives_one_result_and_the_library_is_silent(known, capsys):
    source, seen = known["product"][0], []
    result = decouple(source, 4, seed=7, progress=seen.append)
    assert result == decouple(source, 4, seed=7) == pickle.loads(pickle.dumps(result))
    assert min(state.error for state in seen) < 1e-12
    assert capsys.readouterr() == ("", "")


@settings(max_examples=25)
@given(st.lists(st.integers(-12, 12), min_size=4, max_size=4))
def test_units_do_not_matter(cubics, logs):
    inputs, outputs = 10.0 ** np.reshape(logs, (2, 2))
    factors = np.outer(outputs, np.prod(inputs**-cubics.exponents, axis=1))
    result = decouple(Polynomial(cubics.exponents, cubics.coefficients * factors))
    assert (result.status, result.model.rank) == ("exact", 2)
    assert misfit(lambda U: result.model(U * inputs) / outputs, cubics, cube(99, 2)) < 1e-13


@settings(max_examples=60)
@given(st.integers(0, 10**6), *[st.integers(1, 4)] * 4, st.booleans())
def test_small_integer_models_are_recovered(seed, m, n, r, degree, from_samples):
    draw = np.random.default_rng(seed).integers
    model = Model(draw(-2, 3, (m, r)), draw(-2, 3, (n, r)), draw(-3, 4, (r, degree + 1)))
    polynomial = model.expand()
    result = decouple(sampled(polynomial, cube(100, m)) if from_samples else polynomial, r)
    assert result.status == "exact"
    assert misfit(result.model, polynomial, cube(99, m, seed=1)) < 1e-10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rank": 0}, "rank must be at least 1"),
        ({"rank": 2.5}, "whole number"),
        ({"rank": True}, "whole number"),
        ({"degree": 0}, "degree must be at least 1"),
        ({"degree": 31}, "at most 30"),
        ({"method": "als"}, "'auto' or 'cpd'"),
        ({"basis": "fourier"}, "basis"),
        ({"linear": "no"}, "True or False"),
        ({"seed": -1}, "seed"),
        ({"progress": "bar"}, "progress"),
        ({"tol": 0}, "tol must be finite and above 0"),
        ({"tol": np.nan}, "tol must be finite"),
        ({"tol": "1e-3"}, "tol must be a number"),
        ({"max_rank": 0}, "max_rank must be at least 1"),
        ({"rank": 3, "max_rank": 2}, "above max_rank"),
        ({"max_time": -1}, "max_time must be"),
        ({"bounds": 1}, r"\(low, high\)"),
        ({"bounds": ([0, 0, 0], 1)}, "array of 2"),
        ({"bounds": ([0, 1], 1)}, "u2 has 1 and 1"),
        ({"bounds": (0, np.inf)}, "infinite"),
        ({"bounds": (0, 1e200)}, "overflows"),
    ],
)
def test_bad_options(cubics, options, message):
    with pytest.raises(InputError, match=message):
        decouple(cubics, **options)


def test_bad_sources(cubics):
    with pytest.raises(InputError, match=r"Polynomial\.parse"):
        decouple("x^2")
    with pytest.raises(InputError, match="outside the bounds"):
        decouple(sampled(cubics, cube(50, 2)), bounds=(0, 1))
    assert decouple(sampled(cubics, cube(50, 2)), bounds=(-1, 1)).status == "exact"
    U = cube(50, 2)
    with pytest.raises(InputError, match=r"jacobians\[:, 0\] is all zero"):
        decouple(Samples(U, cubics(U), np.zeros((50, 2, 2))))
    with pytest.raises(InputError, match="limits of a float"):
        decouple(Samples(U * 1e308, cubics(U)))
    with pytest.raises(InputError, match="degree 50"):
        decouple(Polynomial.parse("x^50"))


def test_too_few_points_says_how_many_are_needed(cubics):
    with pytest.raises(InputError, match=r"too few points: 3 distinct points.* at least 4"):
        decouple(sampled(cubics, cube(3, 2)), 2, degree=3)
    with pytest.raises(InputError, match="1 distinct point among the 50 rows"):
        decouple(sampled(cubics, np.ones((50, 2))))
    assert decouple(sampled(cubics, cube(5, 2)), 2, degree=3).status == "exact"
