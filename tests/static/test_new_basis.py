"""A new basis is one class and one entry in the table."""

import pickle
from dataclasses import dataclass

import numpy as np
import pytest
from click.testing import CliRunner

import unbraid
from tests.helpers import cube
from unbraid import InputError, Samples, SplineBranch, decouple
from unbraid.cli.main import main
from unbraid.model.basis import BASES, Basis
from unbraid.model.tabulation import Tables


@dataclass(frozen=True)
class SineBasis(Basis):
    """The line, and sin(k pi t) for k from 1 to 10, where t runs from 0 to 1 over the span."""

    def tabulate(self, X, layout):
        (low, high), orders = layout.spans[:, :, None, None], np.arange(self.highest + 1)
        x, rate = X.T[:, :, None], np.pi * (orders - 1) / (high - low)
        angle = rate * (x - low)
        tables = np.array([np.sin(angle), rate * np.cos(angle), -(rate**2) * np.sin(angle)])
        tables[0, :, :, 1], tables[1, :, :, 1] = X.T, 1.0
        return Tables((tables * (orders <= layout.orders[:, None, None]))[..., self.lowest :])

    def variances(self, kernel):
        return np.r_[0, 0, np.zeros(10) if kernel == self.line else np.arange(1.0, 11) ** -4]

    def curves(self, X, C, layout):
        grids, found = np.linspace(*layout.spans, 200), []
        for x, y in zip(grids.T, self.tabulate(grids, layout).mixed(0, C).T, strict=True):
            zero = SplineBranch(np.zeros(43), low=x[0], high=x[-1])
            found.append(zero.plus_fitted_curve(x, y)[0])
        return tuple(found)


DIRECTION = np.array([2.0, -1.0, 2.0]) / 3


def ridge(U):
    return np.tanh(3 * U @ DIRECTION)[:, None]


@pytest.fixture
def samples(monkeypatch):
    monkeypatch.setitem(BASES, "sine", SineBasis)
    U = cube(400, 3)
    return Samples(U, ridge(U) + 0.02 * np.random.default_rng(1).standard_normal((400, 1)))


@pytest.mark.parametrize("linear", [False, True])
def test_a_new_basis_recovers_a_noisy_ridge(samples, linear, tmp_path):
    result, U = decouple(samples, basis="sine", linear=linear), 0.9 * cube(200, 3, seed=2)
    model = result.model
    assert [g.pieces for g in model.branches] == [40]
    assert abs(DIRECTION @ model.V[:, 0]) > 0.9995 * np.linalg.norm(model.V)
    assert np.std(model(U) - ridge(U)) < 0.01
    model.save(tmp_path / "model.json")
    assert np.array_equal(unbraid.load(tmp_path / "model.json")(U), model(U))
    assert np.array_equal(pickle.loads(pickle.dumps(result)).model(U), model(U))
    exec(unbraid.export(model, "numpy"), module := {})
    np.testing.assert_allclose(module["model"](U), model(U), atol=1e-12)


def test_the_regressor_and_the_command_follow_the_table(samples):
    pytest.importorskip("sklearn")
    regressor = unbraid.sklearn.DecoupledRegressor(basis="sine", rank=1)
    assert regressor.fit(samples.points, samples.values).model_.branches[0].pieces == 40
    made = CliRunner().invoke(main, ["decouple", "-", "--basis", "sine", "-r", "1"], "(x + y)^3")
    assert "40 pieces" in made.output


def test_methods_with_their_own_branches_refuse_a_new_basis(samples):
    with pytest.raises(InputError, match="its branches are polynomials"):
        decouple(unbraid.Polynomial.parse("(x + y)^3"), basis="sine", method="cpd")
    with pytest.raises(InputError, match='with basis="sine", leave it out'):
        decouple(samples, basis="sine", degree=3)
    with pytest.raises(InputError, match=r"basis of a dynamic model must be .*, not 'sine'"):
        unbraid.dynamics.fit_narx(samples.points[:, 0], samples.values[:, 0], basis="sine")
