import contextlib
import json
import pickle
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import unbraid
from tests.helpers import ROOT, cube, planted_narx, planted_state_space
from unbraid import InputError
from unbraid.dynamics import DivergenceWarning, Narx, StateSpace, kernels
from unbraid.dynamics.data import signals

U = 0.3 * cube(200, 2)
DECOUPLED, COUPLED = planted_state_space()


def test_narx_follows_its_equation():
    model, y = planted_narx(), np.zeros((200, 2))
    y[:5] = start = 0.1 * cube(5, 2, seed=1)
    for t in range(5, 200):
        y[t] = model.function(
            [y[t - 1, 0], y[t - 2, 0], y[t - 1, 1], U[t, 0], U[t - 3, 0], U[t - 1, 1]]
        )
    coupled = Narx(model.function.expand(), y_lags=model.y_lags, u_lags=model.u_lags)
    for each in (model, coupled):
        np.testing.assert_allclose(each.simulate(U, start), y, atol=1e-14)
    assert coupled.function.inputs == (
        "y1(t-1)",
        "y1(t-2)",
        "y2(t-1)",
        "u1(t)",
        "u1(t-3)",
        "u2(t-1)",
    )


def test_state_space_follows_its_equations():
    draw = np.random.default_rng(0).uniform
    A, B, C, D, E, F = (
        draw(-0.3, 0.3, s) for s in ((3, 3), (3, 2), (2, 3), (2, 2), (3, 4), (2, 1))
    )
    xpowers, ypowers = np.random.default_rng(1).integers(0, 3, (4, 5)), [[1, 0, 0, 0, 2]]
    system = StateSpace(A, B, C, D, E=E, F=F, xpowers=xpowers, ypowers=ypowers)
    x, y = np.array([0.1, 0.2, 0.3]), []
    for u in U:
        z = np.r_[x, u]
        y.append(C @ x + D @ u + F @ np.prod(z**ypowers, axis=1))
        x = A @ x + B @ u + E @ np.prod(z**xpowers, axis=1)
    np.testing.assert_allclose(system.simulate(U, [0.1, 0.2, 0.3]), y, atol=1e-15)
    assert all(map(np.array_equal, (system.A, system.B, system.C, system.D), (A, B, C, D)))
    assert (system.n_states, system.n_nonlinear, system.rank) == (3, 14, None)


def test_splines_and_plain_python_give_the_same_run(monkeypatch):
    g = unbraid.SplineBranch([0.3, -0.2, 0.1, 0.4, 0, -0.3], low=-0.2, high=0.2)
    model, y = Narx(unbraid.Model([[0.5], [1]], [[1]], [g]), y_lags=1, u_lags=0), [0.0]
    for u in U[:, 0]:
        y.append(g(0.5 * y[-1] + u))
    compiled = [model.simulate(U[:, 0]), COUPLED.simulate(U[:, 0])]
    monkeypatch.setitem(sys.modules, "numba", None)
    monkeypatch.setattr(kernels, "compiled", kernels.compiled.__wrapped__)
    np.testing.assert_allclose(
        [model.simulate(U[:, 0]), COUPLED.simulate(U[:, 0])], compiled, atol=1e-14
    )
    np.testing.assert_allclose(compiled[0], y[1:], atol=1e-14)
    with pytest.raises(ImportError, match=r"pip install '.\[dynamics\]'"):
        unbraid.dynamics.fit_narx(U[:, 0], U[:, 1])


def test_shapes_records_and_the_steady_state():
    u = U[:20, 0]
    assert (COUPLED.simulate(u).shape, COUPLED.simulate(u[:, None]).shape) == ((20,), (20, 1))
    assert [len(y) for y in COUPLED.simulate([u, u[:5]])] == [20, 5]
    np.testing.assert_allclose(
        COUPLED.simulate(u, periodic=True), COUPLED.simulate(np.tile(u, 60))[-20:], atol=1e-11
    )
    with pytest.warns(DivergenceWarning, match="no steady state"):
        StateSpace([[1]], [[1]], [[1]], [[0]]).simulate(np.ones(5), periodic=True)


@pytest.mark.parametrize(("branch", "overflows"), [([0, 0, 1], True), ([0, 0.6], False)])
def test_a_divergence_says_when_and_keeps_the_finite_part(branch, overflows):
    f = unbraid.Model([[1], [0]], [[1]], [branch], linear=[[0.5, 1]], bounds=[[-1, -1], [1, 1]])
    u, y = np.r_[np.zeros(30), np.full(170, 0.5)], [0.0]
    with np.errstate(all="ignore"):
        while np.isfinite(y[-1]) and len(y) <= 200:
            y.append(f([y[-1], u[len(y) - 1]])[0])
    y = np.array(y[1:])
    with pytest.warns(DivergenceWarning, match="left the fitted range at sample") as caught:
        run = Narx(f, y_lags=1, u_lags=0).simulate(u)
    finite, warning = np.isfinite(y).sum(), caught[0].message
    assert warning.sample == (finite if overflows else np.argmax(y > 1e3))
    assert warning.left_range == np.argmax(y > 1) + 1
    np.testing.assert_allclose(run[:finite], y[:finite])
    assert (len(run), np.isnan(run[finite:]).all(), caught[0].filename) == (200, True, __file__)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: planted_narx().simulate(U, U[:2]), "at least the longest lag, 3"),
        (lambda: planted_narx().simulate(U, U), "copied, not simulated"),
        (lambda: planted_narx().simulate(U.T), "transpose"),
        (lambda: planted_narx().simulate([U, U], U[:5]), "one for each record"),
        (lambda: COUPLED.simulate(U), "pass a list"),
        (lambda: COUPLED.simulate([0, np.nan]), r"u\[1\] is NaN"),
        (lambda: Narx(DECOUPLED.function, y_lags=[0], u_lags=1), "at least 1"),
        (lambda: Narx(DECOUPLED.function, y_lags=2, u_lags=1), "regressors"),
        (lambda: StateSpace([[1]], [[1]], [[1]], [[0]], E=[[1]]), "xpowers"),
        (lambda: unbraid.decouple(COUPLED), "unbraid.dynamics"),
        (lambda: unbraid.export(COUPLED, "c"), "decouple it first"),
    ],
)
def test_refusals(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


def test_models_save_and_load(tmp_path):
    idle = StateSpace([[0]], [[0]], [[0]], [[0]])
    for model in (planted_narx(), DECOUPLED, COUPLED, idle):
        model.save(tmp_path / "m.json")
        assert unbraid.load(tmp_path / "m.json") == model == pickle.loads(pickle.dumps(model))


FIXTURES = {kind: ROOT / f"tests/data/{kind}-v1.json" for kind in ("narx", "state-space")}


def test_files_of_version_1_open():
    assert unbraid.load(FIXTURES["narx"]) == planted_narx()
    np.testing.assert_allclose(
        unbraid.load(FIXTURES["state-space"]).simulate(U[:, 0]), DECOUPLED.simulate(U[:, 0])
    )


JUNK = st.recursive(
    st.none() | st.integers(-2, 10**9) | st.floats() | st.text(max_size=2), st.lists, max_leaves=4
)


@given(st.sampled_from(sorted(FIXTURES)), st.sampled_from([1, 2]), st.data())
def test_any_entry_is_loaded_or_refused(tmp_path_factory, kind, version, data):
    content = json.loads((ROOT / f"tests/data/{kind}-v{version}.json").read_bytes())
    part = data.draw(st.sampled_from([content, content["function"], content.get("start", content)]))
    part[data.draw(st.sampled_from(sorted(part)))] = data.draw(JUNK)
    Path(path := tmp_path_factory.getbasetemp() / "junk.json").write_text(json.dumps(content))
    with contextlib.suppress(InputError):
        assert unbraid.load(path).outputs


@given(st.integers(20, 300), st.integers(2, 5), st.integers(0, 19))
def test_the_period_of_an_input_is_found(period, repeats, extra):
    u = cube(period, 2, seed=period)
    assert signals.period_of(np.vstack([*[u] * repeats, u[:extra]])) == period
    assert signals.period_of(np.cumsum(cube(period * repeats, 1, seed=extra), axis=0)) is None
