import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import unbraid
from tests.helpers import cube
from unbraid import InputError, simplify
from unbraid.cli.main import main
from unbraid.laws.rounding import Role, simplest


def noisy(y, level=0.01):
    return y + level * y.std(axis=0) * np.random.default_rng(9).standard_normal(y.shape)


def forms(result):
    return [
        getattr(g, "form", None) for g in getattr(result.model, "function", result.model).branches
    ]


def law(U):
    return 2 * np.tanh(2 * U[:, 0] - 3 * U[:, 1]) + np.exp(U[:, 1] + U[:, 2])


@pytest.fixture(scope="module")
def fitted():
    U = cube(600, 3)
    return unbraid.decouple(unbraid.Samples(U, noisy(law(U))), rank=2)


def test_a_toda_lattice_holds_far_beyond_its_box():
    def toda(q):
        return -np.diff(np.exp(-np.diff(q, prepend=0, append=0)))

    result = simplify(unbraid.decouple(toda, bounds=([-0.5] * 3, [0.5] * 3)))
    assert (result.status, forms(result)) == ("exact", ["exp"] * 4)
    assert "consistent with an exponential" in result.summary()
    U = 3 * cube(50, 3)
    np.testing.assert_allclose(result.model(U), [*map(toda, U)], rtol=1e-12, atol=1e-12)


def test_noisy_values_give_the_law_in_whole_numbers(fitted):
    result, U = simplify(fitted), 2 * cube(50, 3, seed=1)
    assert sorted(forms(result)) == ["exp", "tanh"]
    np.testing.assert_allclose(result.model(U)[:, 0], law(U), atol=1e-12)
    assert result.error == pytest.approx([0.01], rel=0.15)
    low, high = result.interval(U / 2)
    assert ((low[:, 0] < law(U / 2)) & (law(U / 2) < high[:, 0])).all()
    assert forms(fitted) == [None, None]


def test_its_report_has_the_formulas(fitted):
    pytest.importorskip("matplotlib")
    assert "tanh(" in unbraid.report(simplify(fitted))


def test_a_curve_outside_the_library_keeps_no_name():
    U = cube(400, 2)
    samples = unbraid.Samples(U, noisy(np.sinc(2 * (U[:, 0] + 0.5 * U[:, 1]))))
    result = simplify(unbraid.decouple(samples, rank=1))
    assert forms(result) == [None]
    assert result.model.V.ravel().tolist() == [2, 1]


def test_a_cubic_stays_a_polynomial_and_a_proved_model_stays_as_it_is():
    U = cube(300, 2)
    x = U[:, 0] - U[:, 1]
    result = simplify(unbraid.decouple(unbraid.Samples(U, noisy(x**3 - 2 * x)), rank=1))
    assert result.model.branches[0].formula() == "x^3 - 2 x"
    proved = unbraid.decouple(unbraid.Polynomial.parse("(a + b)^5"))
    assert (simplify(proved).model, simplify(proved).proved) == (proved.model, True)


def test_a_power_law_gets_its_exponents():
    U = np.exp(cube(200, 2))
    samples = unbraid.Samples(
        U, 3 * U[:, 0] ** 2 / U[:, 1] ** 0.5 * np.exp(noisy(U[:, 0]) - U[:, 0])
    )
    result = unbraid.decouple(samples, scales=dict.fromkeys(["u1", "u2", "y1"], "log"))
    ratios = simplify(result).model([[2, 1], [1, 4]]) / simplify(result).model([1, 1])
    np.testing.assert_allclose(ratios.ravel(), [4, 0.5], rtol=1e-12)


@pytest.mark.parametrize("kind", ["narx", "state_space"])
def test_a_dynamic_model_gets_its_saturation(kind, tmp_path):
    pytest.importorskip("numba")
    u, fresh = np.random.default_rng(0).standard_normal((2, 3200))

    def plant(u):
        return signal.lfilter([0, 1], [1, -0.7], np.tanh(2 * u))

    options = {"y_lags": 1, "u_lags": [1]} if kind == "narx" else {"order": 1}
    fit = getattr(unbraid.dynamics, f"fit_{kind}")
    result = simplify(fit(u, noisy(plant(u)), rank=1, **options))
    assert forms(result) in (["tanh"], ["logistic"])
    assert result.error == pytest.approx([0.01], rel=0.15)
    result.model.save(tmp_path / "m.json")
    y = plant(2 * fresh)
    assert np.std(unbraid.load(tmp_path / "m.json").simulate(2 * fresh, y_start=y[:9]) - y) < 0.005


def test_the_command(tmp_path):
    (tmp_path / "f.txt").write_text("y = 3*sin(2*a - b)")
    words = ["decouple", str(tmp_path / "f.txt"), "--bounds", "-1", "1", "--simplify"]
    assert "3 sin(x1)" in CliRunner().invoke(main, words).output
    assert "not for use with --blocks" in CliRunner().invoke(main, [*words, "--blocks"]).output


def test_a_time_limit_and_refusals(fitted):
    stopped = simplify(fitted, max_time=1e-9)
    assert (stopped.model, "ended early" in stopped.notes[-1]) == (fitted.model, True)
    with pytest.raises(InputError, match="only a result keeps"):
        simplify(fitted.model)


@given(st.floats(-200, 200), st.floats(1e-12, 1))
def test_a_rounded_number_is_within_its_errors(value, error):
    found = simplest(value, error, Role(angle=True))
    assert found is None or abs(found[0] - value) <= 3 * error
    assert simplest(2 / 3 + 1e-4, 1e-3, Role()) == (2 / 3, 3)


def test_a_ramp_is_an_absolute_value_and_no_sharp_softplus():
    U = cube(400, 2)
    samples = unbraid.Samples(U, noisy(2 * np.maximum(U[:, 0] + U[:, 1], 0)))
    (g,) = simplify(unbraid.decouple(samples, rank=1)).model.branches
    assert g.formula() == "abs(x) + x"


def test_a_logarithm_that_fails_in_a_corner_of_its_box():
    U = abs(cube(300, 2))
    U = U[U.sum(axis=1) > 0.6]
    samples = unbraid.Samples(U, noisy(np.log(U.sum(axis=1) - 0.5), 0.004))
    result = simplify(unbraid.decouple(samples, rank=1))
    assert "g1 is not defined for x1 < 0.5, and gives NaN there." in result.notes
    assert "u1 " in result.summary().partition("Mix the inputs")[0]
    assert simplify(result).model == result.model
    with pytest.raises(InputError, match="narrow the bounds"):
        unbraid.sensitivity(result)
