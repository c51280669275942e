import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import unbraid
from tests.export import test_steps
from tests.export.test_targets import MODELS, assert_agrees, points_for
from tests.helpers import awkward_model, named_model, spring
from unbraid import InputError, Model, NamedBranch

casadi = pytest.importorskip("casadi")
BRANCHES = [*awkward_model().branches, *named_model().branches]


def derivatives_of(branch):
    """A function that gives the branch's value, slope and curvature."""
    x = casadi.SX.sym("x")
    y = unbraid.to_casadi(Model([[1]], [[1]], [branch]))(x)
    curvature, slope = casadi.hessian(y, x)
    return casadi.Function("g", [x], [casadi.vertcat(y, slope, curvature)])


@pytest.mark.parametrize("symbols", ["SX", "MX"])
@pytest.mark.parametrize("name", MODELS)
def test_values_and_jacobians(name, symbols):
    f = unbraid.to_casadi(MODELS[name])
    u = getattr(casadi, symbols).sym("u", len(MODELS[name].inputs))
    jacobian, points = casadi.Function("J", [u], [casadi.jacobian(f(u), u)]), points_for(name)
    assert_agrees(name, f(points.T).full().T, [jacobian(point).full() for point in points])


@given(st.sampled_from(BRANCHES), st.floats(-30, 3))
def test_second_derivatives_within_and_beyond_the_knots(branch, x):
    expected = [branch.evaluate(np.array(x), order) for order in range(3)]
    found = derivatives_of(branch)(x).full().ravel()
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    ("form", "exponent", "expected"),
    [
        ("softplus", None, [np.log(2), 1, 1]),
        ("abs", None, [0, 0, 0]),
        ("abs_power", 2, [0, 0, 8]),
        ("signed_power", 1, [0, 2, 0]),
        ("signed_power", 1.5, [0, 0, 0]),
    ],
)
def test_derivatives_at_the_joint_of_a_form(form, exponent, expected):
    g = NamedBranch(form, [1, 2, 0, 0], exponent=exponent)
    np.testing.assert_allclose(derivatives_of(g)(0).full().ravel(), expected)


@pytest.mark.parametrize("name", test_steps.SYSTEMS)
def test_a_dynamic_model_steps_as_it_simulates(name):
    step = unbraid.to_casadi(test_steps.SYSTEMS[name])
    assert (step.name_in(), step.name_out()) == (["state", "u"], ["next_state", "y"])
    state, outputs = test_steps.first_state(name), []
    for u in test_steps.drive(name):
        state, y = step(state, u)
        outputs.append(y.full().ravel())
    test_steps.assert_agrees(name, outputs)


def test_an_optimiser_finds_the_inputs_behind_a_response():
    system, inputs = spring(), 0.2 * np.sin(np.arange(8.0))
    step, u = unbraid.to_casadi(system), casadi.MX.sym("u", 8)
    _, y = step.mapaccum(9)(np.zeros(step.size_in(0)), casadi.horzcat(u.T, 0))
    problem = {"x": u, "f": casadi.sumsqr(y.T - system.simulate(np.r_[inputs, 0]))}
    quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-12}}
    found = casadi.nlpsol("fit", "ipopt", problem, quiet)(x0=0)["x"]
    np.testing.assert_allclose(found.full().ravel(), inputs, atol=1e-7)


def test_a_point_outside_the_domain_of_a_log_scale_gives_nan():
    assert np.isnan(unbraid.to_casadi(MODELS["log_in"])(np.array([[0, -1]])).full()).all()


def test_refusals(monkeypatch):
    with pytest.raises(InputError, match="decouple it first"):
        unbraid.to_casadi(unbraid.Polynomial.parse("x*y"))
    monkeypatch.setitem(sys.modules, "casadi", None)
    with pytest.raises(ImportError, match=r"pip install '.\[casadi\]'"):
        unbraid.to_casadi(MODELS["single"])
