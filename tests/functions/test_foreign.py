"""Each importer against the real package's own prediction."""

import numpy as np
import pytest

import unbraid
from tests.helpers import cube
from unbraid import InputError

X = cube(200, 3) * [1, 5, 0.1] + [2, -3, 0.5]
Y = np.column_stack([(X[:, 0] + X[:, 1]) ** 3 / 50 + X[:, 2], X[:, 0] * X[:, 2] + 4])
NEW = cube(20, 3, seed=1) * [1, 5, 0.1] + [2, -3, 0.5]


def assert_predicts(function, expected, points=NEW):
    expected = np.reshape(expected, (len(points), -1))
    np.testing.assert_allclose(function(points), expected, atol=1e-10 * np.abs(expected).max())


def test_sympy():
    sp = pytest.importorskip("sympy")
    u2, u10, gamma = sp.symbols("u2 u10 gamma")
    first, second = (u2 + u10 / 3) ** 3 - sp.pi * gamma, 0.1 * u2 * gamma + sp.sqrt(2)
    for source, kind in (
        (first, unbraid.Polynomial),
        ([first, second, 7], unbraid.Polynomial),
        (sp.Matrix([first, second]), unbraid.Polynomial),
        (sp.tanh(first / 99) + sp.exp(-(u2**2)) / gamma + sp.sqrt(sp.Abs(u10)), unbraid.Formula),
    ):
        f, own = unbraid.read(source), sp.lambdify([[gamma, u2, u10]], source)
        assert (type(f), f.inputs) == (kind, ("gamma", "u2", "u10"))
        assert_predicts(f, [own(point) for point in NEW])
    assert unbraid.read({"lift": first}, inputs=[u10, u2, gamma]).inputs == ("u10", "u2", "gamma")
    assert unbraid.read(sp.Eq(sp.Symbol("lift"), first)).outputs == ("lift",)
    assert unbraid.read(sp.Poly(u2 * u10, u10, u2)).inputs == ("u10", "u2")
    assert unbraid.decouple((u2 + 2 * u10) ** 3).model.V.tolist() == [[1], [2]]


def test_sympy_functions_with_more_arguments():
    sp = pytest.importorskip("sympy")
    a, b, c = sp.symbols("a b c")
    A, B, C = NEW.T
    for source, expected in (
        (sp.Max(a, -b, 4 * c), np.max([A, -B, 4 * C], axis=0)),
        (sp.Min(a, -b, 4 * c, 1.5), np.min([A, -B, 4 * C, 1.5 + 0 * A], axis=0)),
        (sp.log(a, c, evaluate=False) + b, np.log(A) / np.log(C) + B),
        (sp.log(a, 3, evaluate=False) * b * c, np.log(A) / np.log(3) * B * C),
    ):
        f = unbraid.read(source)
        assert_predicts(f, expected)
        slopes = unbraid.sample(f, points=NEW, jacobian="differences").jacobians
        np.testing.assert_allclose(f.jacobian(NEW), slopes, atol=1e-6)
    for source, name in ((sp.LambertW(a, -1), "LambertW"), (sp.Function("sin")(a, b), "sin")):
        with pytest.raises(InputError, match=f"{name} cannot be read"):
            unbraid.read(source)


def test_typed_functions_with_more_arguments():
    f = unbraid.Formula.parse("[max(a, b, c, 2), min(a, b + 1, c), hypot(a, b, c)]")
    assert f([3, -4, 12]).tolist() == [12, -3, 13]
    np.testing.assert_allclose(f.jacobian([3, -4, 12]) * 13, [[0, 0, 13], [0, 13, 0], [3, -4, 12]])
    for text, cause in (("log(a, 2)", r"write log\(x\)/log\(b\)"), ("max(a)", "max takes 2 or")):
        with pytest.raises(InputError, match=cause):
            unbraid.Formula.parse(text)


def test_sympy_refusals():
    sp = pytest.importorskip("sympy")
    x = sp.Symbol("x")
    for source, cause in (
        (sum(sp.symbols("a:g")) ** 200, "too large to expand"),
        (sp.I * x, "not a finite real"),
        (sp.oo * x, "not a finite real"),
        (x + sp.Symbol("x", real=True), "two different symbols"),
        (sp.besselj(1, x), "besselj"),
        ([x, "x + 1"], "expression 2"),
    ):
        with pytest.raises(InputError, match=cause):
            unbraid.read(source)


def pipelines():
    from sklearn import linear_model as lm
    from sklearn import preprocessing as pre
    from sklearn.model_selection import GridSearchCV
    from sklearn.pipeline import make_pipeline as of

    cubic = pre.PolynomialFeatures
    yield of(cubic(3), lm.LinearRegression()), Y
    yield of(cubic(3), lm.LinearRegression()), Y[:, :1]
    yield of(cubic(3, include_bias=False), lm.Ridge()), Y[:, :1]
    yield of(cubic(2), lm.Lasso(0.1, fit_intercept=False, max_iter=10**5)), Y[:, 1]
    yield of(pre.StandardScaler(), cubic(3), pre.MinMaxScaler((-2, 5)), lm.Ridge()), Y
    yield of(pre.MinMaxScaler(), pre.RobustScaler(), cubic((2, 3)), lm.BayesianRidge()), Y[:, 0]
    yield of(pre.StandardScaler(with_mean=False), "passthrough", cubic(2), lm.Ridge()), Y
    yield of(of(pre.MaxAbsScaler(), cubic(2)), pre.StandardScaler(with_std=False), lm.Ridge()), Y
    yield of(pre.StandardScaler(), lm.TweedieRegressor(power=0)), Y[:, 0]
    yield GridSearchCV(of(cubic(), lm.Ridge()), {"ridge__alpha": [0.1, 1]}, cv=2), Y


def test_scikit_learn():
    pytest.importorskip("sklearn")
    for model, y in pipelines():
        assert_predicts(unbraid.read(model.fit(X, y)), model.predict(NEW))
    frame = pytest.importorskip("pandas").DataFrame(X, columns=["c", "b", "a"])
    model = next(pipelines())[0].fit(frame, Y[:, 0] - X[:, 2])
    assert unbraid.read(model, outputs="lift").outputs == ("lift",)
    assert unbraid.decouple(model, tol=1e-6, bounds=(-1, 1)).model.inputs == ("c", "b", "a")


@pytest.mark.parametrize("name", ["StandardScaler", "MinMaxScaler", "MaxAbsScaler", "RobustScaler"])
def test_steps_that_overwrite_their_argument(name):
    pytest.importorskip("sklearn")
    from sklearn import linear_model, pipeline, preprocessing

    steps = getattr(preprocessing, name)(copy=False), preprocessing.PolynomialFeatures(2)
    model = pipeline.make_pipeline(*steps, linear_model.Ridge()).fit(X.copy(), Y)
    expected = model.predict(NEW.copy())
    assert_predicts(unbraid.read(model), expected)
    samples = unbraid.sample(model.predict, points=NEW)
    assert np.array_equal(samples.points, NEW)
    np.testing.assert_allclose(samples.values, expected, atol=1e-12)


def test_scikit_learn_refusals():
    pytest.importorskip("sklearn")
    from sklearn import linear_model as lm
    from sklearn import preprocessing as pre
    from sklearn.pipeline import make_pipeline as of
    from sklearn.tree import DecisionTreeRegressor

    class Doubled(lm.Ridge):
        def predict(self, X):
            return 2 * super().predict(X)

    y, scaler = Y[:, 1], pre.StandardScaler
    for model, cause in (
        (of(pre.PowerTransformer(), lm.Ridge()).fit(X, y), "PowerTransformer"),
        (of(pre.MinMaxScaler(clip=True), lm.Ridge()).fit(X, y), "clips"),
        (of(scaler(), lm.PoissonRegressor()).fit(X, y), "PoissonRegressor has a link"),
        (lm.LogisticRegression().fit(X, y > 5), "LogisticRegression"),
        (DecisionTreeRegressor().fit(X, y), "DecisionTreeRegressor"),
        (of(pre.PolynomialFeatures(), lm.Ridge()), "not fitted"),
        (Doubled().fit(X, y), "differs"),
        (of(scaler(), pre.PolynomialFeatures(5), lm.Ridge()).fit(X + 1e5, y), "too far from 0"),
    ):
        with pytest.raises(InputError, match=cause):
            unbraid.read(model)


@pytest.mark.filterwarnings("ignore")
def test_pysindy():
    ps = pytest.importorskip("pysindy")
    options = {"optimizer": ps.STLSQ(threshold=1e-9), "feature_library": ps.PolynomialLibrary(3)}
    model = ps.SINDy(**options).fit(X[:, :2], t=0.1, x_dot=1e-4 * Y, u=X[:, 2:])
    f = unbraid.read(model)
    assert (f.inputs, f.outputs) == (("x0", "x1", "u0"), ("x0_dot", "x1_dot"))
    assert_predicts(f, model.predict(NEW[:, :2], u=NEW[:, 2:]))
    model = ps.DiscreteSINDy(**options).fit(X, t=1, feature_names=["p", "q", "r"])
    assert unbraid.read(model).outputs == ("p_next", "q_next", "r_next")
    assert_predicts(unbraid.read(model), model.predict(NEW))
    with pytest.raises(InputError, match="FourierLibrary"):
        unbraid.read(ps.SINDy(feature_library=ps.FourierLibrary()).fit(X, t=0.1))
    with pytest.raises(InputError, match="not fitted"):
        unbraid.read(ps.SINDy())


@pytest.mark.filterwarnings("ignore")
def test_numpoly_and_chaospy():
    numpoly, cp = pytest.importorskip("numpoly"), pytest.importorskip("chaospy")
    q = numpoly.variable(11)
    wide, points = numpoly.polynomial([q[10] ** 3 - q[2], 2 * q[0] * q[10] + 1]), cube(5, 11)
    assert_predicts(unbraid.read(wide), wide(*points.T).T, points)
    basis = cp.generate_expansion(3, cp.J(cp.Uniform(1, 3), cp.Normal(-3, 2), cp.Uniform(0, 1)))
    for values in (Y, Y[:, 0]):
        expansion = cp.fit_regression(basis, X.T, values)
        assert_predicts(unbraid.read(expansion), expansion(*NEW.T).T)
    assert unbraid.decouple((q[0] - q[1]) ** 3, 1).status == "exact"
