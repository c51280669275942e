import numpy as np
import pytest
import scipy.io

import unbraid
from tests.helpers import ROOT, cube, planted_narx, planted_state_space, pnlss_struct
from unbraid import InputError

_, COUPLED = planted_state_space()
U = 0.4 * cube(400, 2)


@pytest.fixture(params=["5", "7.3"])
def saved(request, tmp_path):
    def saved(**variables):
        (path := tmp_path / "m.mat").unlink(missing_ok=True)
        if request.param == "5":
            scipy.io.savemat(path, variables)
        else:
            storage = pytest.importorskip("hdf5storage")
            storage.savemat(str(path), variables, format="7.3", store_python_metadata=False)
        return path

    return saved


def cell(*members):
    array = np.empty((1, len(members)), dtype=object)
    array[0] = members
    return array


def test_the_model_is_found_or_the_models_are_listed(saved):
    full, empty = pnlss_struct(COUPLED), pnlss_struct(COUPLED, F=np.zeros((0, 0)))
    assert unbraid.read(saved(beam=full, rate=3.0)) == COUPLED
    path = saved(model=full, other=empty)
    assert unbraid.read(path) == COUPLED
    assert unbraid.read(path, model="other").n_nonlinear == np.count_nonzero(full["E"])
    path = saved(every=cell(empty, full))
    assert unbraid.read(path, model="every{2}") == COUPLED
    for name in (None, "model"):
        with pytest.raises(InputError, match=r"choose one .* of every\{1\}, every\{2\}"):
            unbraid.read(path, model=name)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"sat": 1.0}, "saturation"),
        ({"B": np.ones((1, 2))}, "C has shape"),
        ({"E": np.ones((2, 1))}, "E has shape"),
    ],
)
def test_faulty_structs(saved, change, cause):
    with pytest.raises(InputError, match=f"m.mat: model: .*{cause}"):
        unbraid.read(saved(model=pnlss_struct(COUPLED, **change)))


def test_the_public_models():
    if not (folder := ROOT.parent / "shared/data").is_dir():
        pytest.skip("needs the public data")
    workspace = scipy.io.loadmat(folder / "pnlss01.mat")
    run, theirs = (
        unbraid.read(folder / "pnlss01.mat").simulate(workspace["utest"]),
        workspace["ytest_nl"],
    )
    np.testing.assert_allclose(run, theirs, atol=1e-12 * np.abs(theirs).max(), rtol=0)
    assert unbraid.read(folder / "pnlss01.mat", model="models_pnlss(65)").n_nonlinear == 120
    assert unbraid.read(folder / "pnlssmodel_A0.25_F4096_nx35.mat").function.degree == 5
    assert unbraid.read(folder / "pnlssout_f150.mat").n_nonlinear == 0
    assert unbraid.read(folder / "seqpnlssmodels.mat", model="seqmodels{6}").n_nonlinear > 0


def frols(X, y, basis=None, **options):
    pytest.importorskip("sysidentpy")
    from sysidentpy.basis_function import Polynomial
    from sysidentpy.model_structure_selection import FROLS
    from sysidentpy.parameter_estimation import LeastSquares

    xlag = 3 if X is None or X.shape[1] == 1 else [[1, 2, 3]] * X.shape[1]
    model = FROLS(
        ylag=2,
        xlag=xlag,
        n_terms=8,
        order_selection=False,
        estimator=LeastSquares(),
        basis_function=basis or Polynomial(2),
        **options,
    )
    return model.fit(X=X, y=y) if y is not None else model


Y = planted_narx().simulate(U) + 0.2


@pytest.mark.parametrize(("columns", "kind"), [(1, "NARMAX"), (2, "NARMAX"), (1, "NFIR")])
def test_sysidentpy_predicts_the_same(columns, kind):
    X, y = U[:, :columns], Y[:, 1:]
    model = frols(X, y, model_type=kind)
    np.testing.assert_allclose(
        unbraid.read(model).simulate(X, y[:3]), model.predict(X=X, y=y[:3]), atol=1e-12
    )


def test_a_list_of_models_is_decoupled_jointly():
    pytest.importorskip("numba")
    from unbraid.dynamics.importing import from_sysidentpy

    models = [frols(U, Y[:, [j]]) for j in (0, 1)]
    theirs = np.hstack([m.predict(X=U, y=Y[:3, [j]]) for j, m in enumerate(models)])
    np.testing.assert_allclose(unbraid.read(models).simulate(U, Y[:3]), theirs, atol=1e-12)
    result = unbraid.dynamics.decouple_narx(models, U, rank=2, degree=2)
    assert result.model.function.W.shape == (2, 2)
    assert result.error.max() < 0.05
    models[1] = frols(np.c_[U[:, 1], Y[:, 0]], Y[:, 1:])
    run = from_sysidentpy(models, [["a", "b"], ["b", "y1"]]).simulate(U, Y[:3])
    np.testing.assert_allclose(
        run[:, 1:], models[1].predict(X=np.c_[U[:, 1], run[:, 0]], y=Y[:3, 1:]), atol=1e-12
    )


def test_other_models_of_sysidentpy_are_refused():
    unfitted = frols(U, None)
    from sklearn.linear_model import Ridge
    from sysidentpy.basis_function import Fourier
    from sysidentpy.general_estimators import NARX

    for model, cause in (
        (unfitted, "not fitted"),
        (frols(U[:, :1], Y[:, :1], Fourier(degree=2)), "Fourier basis"),
        (NARX(base_estimator=Ridge()), "no polynomial model"),
    ):
        with pytest.raises(InputError, match=cause):
            unbraid.read(model)
