import numpy as np
import pytest

from benchmarks import honesty, planted
from benchmarks.ranks import rounded
from benchmarks.recovery import as_polynomial, as_samples
from tests.helpers import cube, random_model, sampled
from unbraid import Freedom, Model, Polynomial, Samples, classical, decouple
from unbraid.varpro import identifiability


@pytest.mark.parametrize(
    ("text", "verdict", "free"),
    [
        ("5 + 0*x", "unique", Freedom()),
        ("(x + y)^2", "unique", Freedom()),
        ("x^3 + y^3", "unique", Freedom()),
        ("x^3 + y^2", "unique", Freedom()),
        ("x^8 + y^8 + (x + y)^8 + (x - y)^8", "locally unique", Freedom(0, (), 3, (1, 2))),
        ("x^2 + y^2 + z^2", "not unique", Freedom(3, (0, 1, 2))),
        ("x^2 + y", "not unique", Freedom(1, (1,))),
        ("a = x^2; b = x^3", "not unique", Freedom(2, (0, 1))),
        ("x*y*z", "not unique", Freedom(2, (0, 1, 2, 3), 1, (1,))),
    ],
)
def test_what_is_free(text, verdict, free):
    source = Polynomial.parse(text)
    for f in (source, sampled(source, cube(150, len(source.inputs)))):
        result = decouple(f)
        assert (result.uniqueness, result.freedom) == (verdict, free)
        assert tuple(np.flatnonzero(np.isinf(result.condition))) == free.branches


@pytest.mark.parametrize(
    ("family", "verdict", "words"),
    [
        ("bad-units", "unique", "proved from the Jacobians"),
        ("shared-output", "unique", "proved from the Hessians"),
        ("one-output-over", "locally unique", "directions V and W are unique"),
        ("shared-direction", "not unique", "2 directions are free"),
    ],
)
def test_planted_families(family, verdict, words):
    result = decouple(as_samples(planted.make(family, 0), 0))
    assert result.uniqueness == verdict
    assert words in str(result)


def test_rounding_does_not_make_free_directions_unique():
    result = decouple(rounded(as_polynomial(planted.make("shared-direction", 0), 0), 4))
    assert result.uniqueness != "unique"


def test_condition_numbers_are_those_of_the_explicit_derivatives():
    U = cube(300, 3)
    result = decouple(sampled(random_model(3, 2, 3, 3), U))
    model, U = result.model, result.provenance.points
    steps = U.std(axis=0)
    sizes = np.sqrt(model(U).var(axis=0) + ((model.jacobian(U) * steps) ** 2).sum(axis=2).mean(0))

    def signal(f):
        parts = (f(U) - f(U).mean(axis=0)) / sizes, f.jacobian(U) * steps / sizes[:, None]
        return np.concatenate([part.ravel() for part in parts])

    def term(x):
        return signal(Model(x[:3, None], x[3:5, None], [np.r_[0, x[5:]]]))

    spans, norms = [], []
    for v, w, g in zip(model.V.T, model.W.T, model.branches, strict=True):
        x = np.r_[v, w, g.coefficients[1:]]
        derivatives = np.transpose([term(x + h) - term(x - h) for h in 1e-5 * np.eye(8)])
        spans.append(np.linalg.svd(derivatives, full_matrices=False)[0][:, :6])
        norms.append(np.linalg.norm(term(x)))
    blocks = np.split(np.linalg.pinv(np.hstack(spans)), 3)
    expected = np.linalg.norm(blocks, 2, axis=(1, 2)) * np.linalg.norm(signal(model)) / norms
    np.testing.assert_allclose(result.condition, expected, rtol=1e-5)


def test_the_weak_branch_has_the_large_condition_number():
    problem = planted.make("weak-branch", 0)
    result = decouple(as_samples(problem, 0))
    weak = np.argmax(
        np.abs(problem.V[:, -1] @ result.model.V) / np.linalg.norm(result.model.V, axis=0)
    )
    assert result.condition[weak] > 1e3 * np.delete(result.condition, weak).max()


def test_a_model_too_large_for_its_gram_matrix(monkeypatch):
    monkeypatch.setattr(identifiability, "MAX_UNKNOWNS", 3)
    for text, verdict in [("x^3 + y^3", "unique"), ("x^2 + y^2", "unknown")]:
        result = decouple(Polynomial.parse(text))
        assert (result.uniqueness, np.isnan(result.condition).all()) == (verdict, True)
        assert "Condition" not in str(result)


def test_kruskal_ranks_are_bounds_where_subsets_are_too_many():
    small = decouple(as_samples(planted.make("shared-output", 0), 0))
    assert small.kruskal_ranks == {"V": (5, 5), "W": (1, 1), "H": (5, 5)}
    assert classical.kruskal_rank(small.model.W) == 1
    low, high = decouple(as_samples(planted.make("frontier-20x5", 0), 0)).kruskal_ranks["V"]
    assert 2 <= low < high == 20


@pytest.mark.parametrize("kind", honesty.KINDS)
def test_no_false_claims(kind):
    assert [honesty.outcome(kind, seed)[1:] for seed in range(4)] == [[]] * 4


@pytest.mark.parametrize(
    ("text", "free"),
    [
        ("(x + y)^3 + (x + 1.03*y)^3", ()),
        ("x^7 + y^7 + (x + y)^7 + (x + 1.03*y)^7", ()),
        ("x^6 + y^6 + (x + y)^6 + (x + 1.1*y)^6", (0, 1, 2, 3)),
    ],
)
def test_nearly_free_is_told_from_free(text, free):
    result = decouple(Polynomial.parse(text))
    assert result.freedom.branches == free
    assert free or 1e5 < result.condition.max() < np.inf


def test_the_verdict_does_not_depend_on_extreme_units():
    U = cube(120, 3)
    y = (
        np.tanh(2 * U[:, 0] + U[:, 1])
        + np.sin(2 * U[:, 2] - U[:, 1])
        + 0.03 * cube(120, 1, 1)[:, 0]
    )
    # In the second units, the curvature of a spline is beyond the range of a float.
    plain, *others = (
        decouple(Samples(U * inputs, y * output), rank=2, basis="spline")
        for inputs, output in [(1, 1), ([1e-100, 1e100, 3], 1e120), (1e100, 1e-120)]
    )
    for result in others:
        np.testing.assert_allclose(result.error, plain.error, rtol=1e-3)
        assert result.uniqueness == plain.uniqueness == "unique"
        assert "proved from the Hessians" in " ".join(result.summary().split())
        np.testing.assert_allclose(result.condition, plain.condition, rtol=1e-3)
