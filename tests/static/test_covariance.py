import numpy as np
import pytest
from scipy.optimize import least_squares

from benchmarks import planted
from benchmarks.real import regressed
from unbraid import InputError, Model, Polynomial, decouple


def test_weighting_beats_the_plain_fit_and_finds_the_rank():
    ratios = []
    for seed in range(5):
        truth = planted.make("small", seed)
        E, C, S = regressed(truth, np.random.default_rng(seed))
        weighted = decouple(Polynomial(E, C, covariance=S), bounds=(-1, 1))
        plain = decouple(Polynomial(E, C), 3, bounds=(-1, 1))
        assert weighted.model.rank == 3
        assert weighted.lower_bound <= 3
        ratios.append(truth.error(weighted.model) / truth.error(plain.model))
    assert np.median(ratios) < 0.7


def test_the_fit_is_the_least_chi_square():
    truth = planted.make(planted.Family(2, 2, 1, 3), 0)
    rng = np.random.default_rng(0)
    E, C = truth.expanded()
    root = 0.003 * rng.standard_normal((C.size, C.size))
    noise = (root @ rng.standard_normal(C.size)).reshape(C.shape)
    source = Polynomial(E, C + noise, covariance=root @ root.T)
    whitening = np.linalg.inv(np.linalg.cholesky(source.covariance))

    def residual(p):
        model = Model([[1], [p[0]]], [[1], [p[1]]], [[0, *p[2:5]]], offset=p[5:])
        return whitening @ (model.expand().coefficients - source.coefficients).ravel()

    found = decouple(source, 1, bounds=(2, 3)).model
    own = whitening @ (found.expand().coefficients - source.coefficients).ravel()
    (a, b), (c, d) = truth.V[:, 0], truth.W[:, 0]
    start = [b / a, d / c, *(c * truth.branches[0].coef * a ** np.arange(4))[1:], *C[:, 0]]
    assert own @ own == pytest.approx(2 * least_squares(residual, start).cost, rel=1e-4)


def test_the_covariance_follows_the_terms():
    p = Polynomial([[1], [2], [1], [0]], [1, 0, 3, 0], covariance=[1, 2, 4, 0])
    assert (p.exponents.tolist(), p.coefficients.tolist()) == ([[2], [1]], [[0, 4]])
    assert p.covariance.tolist() == [[2, 0], [0, 5]]


def test_terms_that_are_not_listed_stay_near_zero():
    p = Polynomial([[3, 0], [0, 3], [1, 1]], [1, 2, 0.01], covariance=[1e-4] * 3)
    model = decouple(p, bounds=(-1, 1)).model
    np.testing.assert_allclose(model.V, np.eye(2), atol=1e-3)


@pytest.mark.parametrize(
    ("covariance", "message"),
    [
        (np.eye(3), r"must be \(2, 2\)"),
        ([1, -1], r"coefficients\[0, 1\] a negative variance"),
        ([[1, 0.5], [0, 1]], "not symmetric"),
        ([[1, 2], [2, 1]], "not positive semidefinite"),
        ([0, 0], "all zero"),
    ],
)
def test_bad_covariances(covariance, message):
    with pytest.raises(InputError, match=message):
        Polynomial([[1], [2]], [1, 2], covariance=covariance)


@pytest.mark.parametrize("options", [{"points": [1, 2]}, {"basis": "spline"}, {"method": "cpd"}])
def test_what_cannot_use_a_covariance_says_so(options):
    with pytest.raises(InputError, match="covariance"):
        decouple(Polynomial([[1], [2]], [1, 2], covariance=[1, 1]), **options)


def test_too_small_a_covariance_is_noticed():
    E, C, S = regressed(planted.make("small", 0), np.random.default_rng(0))
    assert decouple(Polynomial(E, C, covariance=S), 3).notes == ()
    assert "chi-square is" in decouple(Polynomial(E, C, covariance=S / 100), 3).notes[0]
