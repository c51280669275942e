import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import unbraid
from benchmarks.sparse import CASES, chain, decimals, lorenz_96, rosenbrock
from tests.helpers import cube, misfit
from unbraid import Formula, Polynomial
from unbraid.search.budget import Budget
from unbraid.static.exact import recipe
from unbraid.static.sparse.exchange import input_groups, shortest_sum
from unbraid.static.sparse.fallback import is_likely_beaten
from unbraid.static.sparse.ridges import Ridges, merge_parallel
from unbraid.tensor import waring


@pytest.fixture
def hasty(monkeypatch):
    """Cuts short the search for fewer branches than the terms give, which finds none here."""
    monkeypatch.setattr(recipe, "_BRIEF_SHARE", 1e-3)


def written(polynomial):
    """The shortest sum of ridges, once it is checked against the polynomial."""
    varying = polynomial.exponents.any(axis=1)
    E, C = polynomial.exponents[varying], polynomial.coefficients[:, varying]
    ridges = shortest_sum([merge_parallel(Ridges.of_terms(E, C))], input_groups(E, C), Budget())
    model = unbraid.Model(ridges.V, ridges.W, ridges.C)
    assert misfit(model, Polynomial(E, C), cube(50, E.shape[1])) < 1e-10
    return ridges


@st.composite
def sparse_polynomials(draw):
    m, n = draw(st.integers(2, 5)), draw(st.integers(1, 3))
    factors = st.lists(st.integers(0, m - 1), min_size=1, max_size=4).map(sorted).map(tuple)
    terms = draw(st.lists(factors, min_size=1, max_size=5, unique=True))
    C = np.zeros((n, len(terms)))
    for column in C.T:
        for output in draw(st.sets(st.integers(0, n - 1), min_size=1)):
            column[output] = draw(st.sampled_from([1, -1, 2, 0.3, -np.pi, 100]))
    return Polynomial([np.bincount(term, minlength=m) for term in terms], C)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(sparse_polynomials())
def test_exchanges_keep_the_function_and_never_add_to_the_terms_own_branches(polynomial):
    assert written(polynomial).rank <= sum(map(waring.monomial_size, polynomial.exponents))


@pytest.mark.parametrize(
    ("text", "most"),
    [
        CASES["dixon-price-8"],
        CASES["triple-products-10"],
        (lorenz_96(6), 18),
        ("x^5*y^5", 10),
        ("(a + b + 2*c)^4 + c^2*d + (d - e)^3", 5),
        (chain("(x{i} + 2*x{j})^5 + (3*x{i} - x{j})^5", 2), 4),
        (chain("x{i}^4 + x{i}^2", 5) + " + (" + chain("x{i}", 5) + ")^2", 6),
    ],
)
def test_groups_of_terms_share_branches(text, most):
    assert written(Polynomial.parse(text)).rank <= most


@pytest.mark.parametrize("options", [{}, {"rank": 16}, {"max_rank": 30}, {"linear": True}])
def test_rosenbrock_takes_sixteen_branches_of_ones(hasty, options):
    result = unbraid.decouple(Polynomial.parse(rosenbrock(6)), **options)
    assert (result.status, result.proved, result.model.rank) == ("exact", True, 16)
    assert np.abs(result.model.V).sum() == np.count_nonzero(result.model.V) == 26
    assert result.lower_bound < 16


def test_a_formula_is_multiplied_out(hasty):
    formula = Formula.parse(rosenbrock(5))
    result = unbraid.decouple(formula, bounds=(-2, 2))
    assert (result.status, np.count_nonzero(result.model.V)) == ("exact", 21)
    assert misfit(result.model, formula, 5 * cube(50, 5)) < 1e-11


def test_decimals_that_hide_nothing_are_exact(hasty):
    result = unbraid.decouple(Polynomial.parse(decimals(5)))
    assert (result.status, result.model.rank) == ("exact", 13)


def test_directions_follow_very_unequal_units(hasty):
    result = unbraid.decouple(Polynomial.parse("a*b*c*d"), bounds=(0, [1e-3, 1, 1e3, 1]))
    assert (result.status, result.model.rank) == ("exact", 8)


def test_a_rank_below_that_of_the_terms_is_respected():
    result = unbraid.decouple(Polynomial.parse("x^2*y + y*z^2"), max_rank=1)
    assert (result.status, result.model.rank) == ("approximate", 1)


def test_an_interrupted_search_keeps_the_terms_branches():
    ranks = []

    def interrupt(progress):
        if 16 in ranks and progress.rank < 16:
            raise KeyboardInterrupt
        ranks.append(progress.rank)

    result = unbraid.decouple(Polynomial.parse(rosenbrock(6)), progress=interrupt)
    assert (result.status, result.model.rank) == ("stopped", 16)
    assert result.error.max() < 1e-12


@pytest.mark.parametrize(
    ("text", "likely"),
    [
        (rosenbrock(6), False),
        (chain("(x{i} - x{j})^4 + (x{i} - x{j})^3", 6) + " + x1*x7^2", False),
        (chain("(x{i} - 0.7*x{j})^4 + (x{i} - 0.7*x{j})^3", 6) + " + x1*x7^2", True),
        (lorenz_96(5), True),
    ],
)
def test_the_search_is_brief_only_where_it_has_little_to_gain(monkeypatch, text, likely):
    def below(fit, state, family):
        assert is_likely_beaten(fit, family.accuracy.setup) == likely
        raise LookupError

    monkeypatch.setattr(recipe, "algebraic_fit", lambda family: None)
    monkeypatch.setattr(recipe, "_search_below", below)
    with pytest.raises(LookupError):
        unbraid.decouple(Polynomial.parse(text))
