"""The search for formulas finds planted laws as a scientist writes them, and invents none."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import unbraid
from unbraid.discovery.laws import find_laws
from unbraid.model.expression import Evaluation, Factor, Term, fitted_numbers, with_fitted_numbers
from unbraid.search.budget import Budget
from unbraid.search.context import Context


def laws_of(function, noise=0.0, rows=150, **ranges):
    rng = np.random.default_rng(0)
    U = rng.uniform(*np.transpose(list(ranges.values())), (rows, len(ranges)))
    y = function(*U.T) + noise * rng.standard_normal(rows)
    samples = unbraid.Samples(U, y, inputs=list(ranges), outputs=["y"])
    return find_laws(samples, Context(Budget(), rng))


def formula_of(laws, *inputs):
    model = unbraid.LayeredModel.from_expressions(laws.expressions, inputs=inputs, outputs=["y"])
    return model.formula()


@pytest.mark.parametrize(
    ("function", "ranges", "text"),
    [
        (lambda q, r: q / (4 * np.pi * r**2), {"q": (1e-9, 1e-8), "r": (1, 3)}, "q / (4 pi r^2)"),
        (
            lambda m, v, c: m / np.sqrt(1 - v**2 / c**2),
            {"m": (1, 5), "v": (1, 2), "c": (3, 9)},
            "m / sqrt(1 - v^2/c^2)",
        ),
        (
            lambda r, F, a: r * F * np.sin(a),
            {"r": (0.1, 2), "F": (-300, 300), "a": (-3, 3)},
            "r F sin(a)",
        ),
        (
            lambda k, hot, cold: k * (hot - cold),
            {"k": (1, 2), "hot": (1, 5), "cold": (1, 5)},
            "k * (hot - cold)",
        ),
    ],
)
def test_an_exact_law_comes_back_in_the_user_s_names(function, ranges, text):
    laws = laws_of(function, **ranges)
    assert laws.is_exact and formula_of(laws, *ranges) == f"y = {text}"


def test_two_decays_come_back_with_their_rates():
    laws = laws_of(lambda t: 3.1 * np.exp(-1.3 * t) + 2.2 * np.exp(-6.7 * t), t=(0, 3))
    far = np.array([[-1.0], [8.0]])
    with np.errstate(all="ignore"):
        values = Evaluation(laws.expressions[0], far).values
    assert values == pytest.approx((3.1 * np.exp(-1.3 * far) + 2.2 * np.exp(-6.7 * far)).ravel())


def test_noise_leaves_round_exponents_exact_and_an_odd_constant_fitted():
    laws = laws_of(lambda a, b: 0.0796 * a * b**-2, noise=1e-4, a=(1, 5), b=(1, 2))
    ((term,),) = laws.expressions
    assert not laws.is_exact and term.powers == (1, -2) and not term.fitted_powers
    # That is within the noise of 1 / (4 pi), but its digits prove no such thing.
    assert term.is_fitted and term.coefficient == pytest.approx(0.0796, rel=1e-3)


def test_a_function_without_a_name_gets_no_formula_but_its_group(monkeypatch):
    monkeypatch.setattr("unbraid.discovery.laws._MOST_PARTS", 1)
    rng = np.random.default_rng(0)
    U = rng.uniform(1, 2, (150, 3))
    samples = unbraid.Samples(U, U[:, 0] * special.k0(U[:, 1] / U[:, 2]), inputs=["a", "b", "c"])
    laws = find_laws(samples, Context(Budget(), rng))
    groups, no_law = laws.notes
    assert laws.expressions is None and "No short formula" in str(no_law)
    assert groups.prefactor == "a" and groups.groups[0].replace(" ", "") in ("b/c", "c/b")


@settings(max_examples=20, deadline=None)
@given(st.sampled_from(["", "exp", "log", "sin", "tanh", "arctan"]), st.integers(0, 100))
def test_the_derivatives_by_the_fitted_numbers_are_those_of_the_values(form, seed):
    rng = np.random.default_rng(seed)
    a, b, c, d = rng.uniform(0.2, 0.6, 4).tolist()
    inner = Term(1.2, (0.0, 0.0)), Term(a, (b, -1.0), (), True, (0,))
    terms = (Term(c, (1.0, d), (Factor(form, inner, 1.5, True),), True, (1,)),)
    U, numbers = rng.uniform(0.8, 1.3, (5, 2)), np.array([*fitted_numbers(terms)])
    step = 1e-7 * rng.standard_normal(len(numbers))
    here, moved = (with_fitted_numbers(terms, iter(x)) for x in (numbers, numbers + step))
    J = np.array([*Evaluation(here, U).number_derivatives(np.log(U), np.ones(5))])
    change = Evaluation(moved, U).values - Evaluation(here, U).values
    assert change == pytest.approx(step @ J, abs=1e-11)


@pytest.mark.parametrize(
    ("law", "low", "high"),
    [
        (lambda c: 5 + 40 * c**1.4 / (3.1 + c**1.4), [0.1], [9]),
        (lambda t, s: 1 - np.exp(-((t / s) ** 1.8)), [5, 200], [700, 600]),
        (lambda F, r: F / np.sqrt((1 - r**2) ** 2 + (0.4 * r) ** 2), [1, 0.1], [5, 2]),
        (lambda a, b, c: a**2 - a * b + 2.7 * b**2 + 3 * c**2 + c, [-2, -2, -2], [2, 2, 2]),
    ],
)
def test_direct_starts_reach_offsets_ratios_and_long_sums(law, low, high):
    U = np.random.default_rng(0).uniform(low, high, (300, len(low)))
    result = unbraid.fit(unbraid.Samples(U, law(*U.T)))
    assert result.status == "exact"
    np.testing.assert_allclose(result.model(1.5 * U)[:, 0], law(*1.5 * U.T), rtol=1e-7, atol=1e-9)


def test_a_law_is_written_without_fractions_in_its_sums():
    rng = np.random.default_rng(0)
    m, M, r, R = rng.uniform(1, 5, (4, 400))
    y = (m * r + M * R) / (m + M)
    table = unbraid.Samples(np.c_[m, M, r, R], y, inputs=["m", "M", "r", "R"], outputs=["c"])
    assert unbraid.fit(table).model.formula().count("/") == 1
